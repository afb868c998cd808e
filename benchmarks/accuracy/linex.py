"""Tables 3 and 4 of Ahmadzadehgoli, Mohammadpour & Behzadi (2019)."""

from typing import Any

import numpy as np
from sklearn.preprocessing import minmax_scale

from benchmarks.accuracy.common import beside, estimate, read_table, table
from kexp_dask import LinexKMeans
from kexp_dask.metrics import davies_bouldin, matched_accuracy
from kexp_dask.metrics import normalized_variation_of_information as nvi

STARTS = 20
# The file, its noise features, and the paper's choices of `a` and of Wk-means' `beta`.
DATA_SETS = {
    "Haberman": ("haberman.csv", 3, 0.2, 1),
    "MAGIC": ("magic.csv.gz", 11, 0.1, 2),
    "seismic": ("seismic.csv", 19, 0.1, 1),
}
# By data set and noise, for each model: mean accuracy, best accuracy, Davies–Bouldin and NVI.
PAPER = {
    ("Haberman", False): ["81.4 95.8 3.98 0.82", "100 100 4.43 0.00", "75.3 76.1 1.36 0.96"],
    ("MAGIC", False): ["64.9 66.4 1.44 0.99", "70.8 71.3 1.34 0.95", "70.2 71.3 – 0.96"],
    ("seismic", False): ["92.2 93.4 0.81 1.00", "93.4 93.4 0.79 1.00", "93.4 93.4 0.79 1.00"],
    ("Haberman", True): ["90.9 95.8 11.00 0.41", "100 100 9.78 0.00", "66.1 68.3 2.34 0.99"],
    ("MAGIC", True): ["64.8 64.9 2.18 0.99", "70.6 71.3 1.96 0.94", "70.3 71.3 1.97 0.94"],
    ("seismic", True): ["91.1 93.4 0.83 1.00", "93.4 93.4 0.79 1.00", "93.4 93.4 0.79 1.00"],
}


def report() -> str:
    return f"{_table('**Table 3**', False)}\n\n{_table('**Table 4**, with uniform noise', True)}"


def _table(title: str, is_noisy: bool) -> str:
    rows = {}
    for data_set, (file, n_noise, a, beta) in DATA_SETS.items():
        X, y = read_table(file)
        noise = np.random.default_rng(0).random((len(X), n_noise if is_noisy else 0))
        X = np.hstack([minmax_scale(X), noise])
        majority = f"{100 * np.unique(y, return_counts=True)[1].max() / len(y):.1f}"
        models: dict[str, dict[str, Any]] = {
            f"Wk-means, β = {beta}": {"a": 0, "weighting": "power", "beta": beta},
            f"power, a = {a}, β = 1": {"a": a, "weighting": "power", "beta": 1},
            f"exponential, a = {a}": {"a": a, "weighting": "exponential"},
        }
        for (name, params), paper in zip(models.items(), PAPER[data_set, is_noisy], strict=True):
            rows[f"{data_set}: {name}"] = [majority, *_scores(X, y, params, paper.split())]
    header = ["data and model", "largest class, %", "accuracy, %", "best, %", "Davies–Bouldin"]
    return table(f"{title}: {STARTS} single random starts.", [*header, "NVI"], rows)


def _scores(X: np.ndarray, y: np.ndarray, params: dict[str, Any], paper: list[str]) -> list[str]:
    runs = [
        LinexKMeans(2, init="random", n_init=1, random_state=seed, **params).fit_predict(X)
        for seed in range(STARTS)
    ]
    accuracy = [100 * matched_accuracy(y, labels) for labels in runs]
    return [
        estimate(accuracy, 1, paper[0]),
        beside(f"{max(accuracy):.1f}", paper[1]),
        estimate([davies_bouldin(X, labels) for labels in runs], 2, paper[2]),
        estimate([nvi(y, labels) for labels in runs], 2, paper[3]),
    ]
