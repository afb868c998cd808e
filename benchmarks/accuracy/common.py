"""What the studies share: the public data, repeated fits, and Markdown."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.cluster import KMeans

from kexp_dask import KQuantiles
from kexp_dask.metrics import adjusted_rand

Labelled = tuple[np.ndarray, np.ndarray]


def data_file(name: str) -> Path:
    folder = os.environ.get("KEXP_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")
    if not (path := Path(folder) / name).exists():
        raise FileNotFoundError(f"there is no {path}; set KEXP_TEST_DATA to the folder of {name}")
    return path


def read_table(name: str, features: list[str] | None = None) -> Labelled:
    table = pd.read_csv(data_file(name))
    classes = table.pop("class").to_numpy()
    return table[features or table.columns].to_numpy(float), classes


def read_pixels(name: str, *, labelled_only: bool = True) -> Labelled:
    """Pixels and their classes, with -1 for an unlabelled pixel."""
    with np.load(data_file(name)) as scene:
        classes = scene["truth"].astype(int) - 1
        kept = (classes >= 0) | (not labelled_only)
        return scene["cube"][kept], classes[kept]


def k_means(n_clusters: int, **params: Any) -> KMeans:
    return KMeans(n_clusters, n_init=10, **params)


def k_quantiles(n_clusters: int, **params: Any) -> dict[str, KQuantiles]:
    return {
        f"`KQuantiles` {variant}": KQuantiles(n_clusters, variant=variant, **params)
        for variant in ("CU", "CS", "VU", "VS")
    }


def seeded(model: Any, seed: int) -> Any:
    model = clone(model)
    return model.set_params(random_state=seed) if "random_state" in model.get_params() else model


def repeated_ari(model: Any, draw: Callable[..., Labelled], repetitions: int) -> np.ndarray:
    """ARI on the data of each seed. A classifier is given the true labels, as a yardstick."""
    scores = []
    for seed in range(repetitions):
        X, y = draw(random_state=seed)
        fresh = seeded(model, seed)
        labels = fresh.fit(X, y).predict(X) if is_classifier(fresh) else fresh.fit_predict(X)
        scores.append(adjusted_rand(y, labels))
    return np.array(scores)


def estimate(values: ArrayLike, digits: int, paper: object = None) -> str:
    """Mean ± standard error, and the paper's figure in brackets."""
    values = np.asarray(values, float)
    error = values.std(ddof=1) / np.sqrt(len(values))
    return beside(f"{values.mean():z.{digits}f} ± {error:.{digits}f}", paper)


def beside(ours: object, paper: object) -> str:
    return f"{ours}" if paper is None else f"{ours} ({paper})"


def table(caption: str, header: Iterable[str], rows: Mapping[str, Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---", *["---:"] * (len(header) - 1)]]
    lines += [[name, *cells] for name, cells in rows.items()]
    return "\n".join([caption, "", *(f"| {' | '.join(line)} |" for line in lines)])
