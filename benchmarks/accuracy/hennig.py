"""The five scenarios and the leukemia data of Hennig, Viroli & Anderlucci (2019)."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from benchmarks.accuracy.common import (
    beside,
    estimate,
    k_means,
    k_quantiles,
    read_table,
    repeated_ari,
    seeded,
    table,
)
from kexp_dask import KExpectiles, ScaledKExpectiles
from kexp_dask.datasets import make_hennig
from kexp_dask.metrics import adjusted_rand

DESIGNS = "student_t", "lognormal", "mixed", "beta", "skewed_beta"
REPETITIONS, QUANTILE_STARTS, LEUKEMIA_SEEDS = 10, 6, 3
MODELS = {
    **k_quantiles(3, n_init=QUANTILE_STARTS),
    "`KExpectiles`": KExpectiles(3),
    "`ScaledKExpectiles`": ScaledKExpectiles(3),
    "k-means": k_means(3),
    "k-means, random starts": k_means(3, init="random"),
    "Gaussian mixture, diagonal": GaussianMixture(3, covariance_type="diag", n_init=3),
}
# Table 1: 100 × ARI on the data as it is and, where that matters, standardised.
LEUKEMIA = {
    "`KQuantiles` CU": ("3.28", "-4.87"),
    "`KQuantiles` CS": ("-2.61",),
    "`KQuantiles` VU": ("100.00", "69.92"),
    "`KQuantiles` VS": ("89.13",),
    "k-means": ("79.27", "11.45"),
}


def report() -> str:
    draws = [partial(make_hennig, design, 501, 50, 3) for design in DESIGNS]
    scenarios = table(
        f"**Scenarios** of `make_hennig`: 100 × ARI over {REPETITIONS} data sets with K = 3, "
        f"n = 501 and p = 50, all relevant. `KQuantiles` has {QUANTILE_STARTS} starts.",
        ["method", *(f"`{design}`" for design in DESIGNS)],
        {
            name: [estimate(100 * repeated_ari(model, draw, REPETITIONS), 1) for draw in draws]
            for name, model in MODELS.items()
        },
    )
    return f"{scenarios}\n\n{_leukemia()}"


def _leukemia() -> str:
    X, y = read_table("leukemia.csv.gz")
    versions = {"": X, ", standardised": scale(X)}
    rows = {
        name + version: _best_and_range(model, versions[version], y, paper)
        for name, model in (k_quantiles(2) | {"k-means": k_means(2)}).items()
        for version, paper in zip(versions, LEUKEMIA[name], strict=False)
    }
    caption = f"**Leukemia** (Table 1): {LEUKEMIA_SEEDS} seeds, each with the default starts."
    return table(caption, ["method", "lowest objective", "its 100 × ARI", "range over seeds"], rows)


def _best_and_range(model: Any, X: np.ndarray, y: np.ndarray, paper: str) -> list[str]:
    fits = [seeded(model, seed).fit(X) for seed in range(LEUKEMIA_SEEDS)]
    scores = [100 * adjusted_rand(y, fit.labels_) for fit in fits]
    objective, score = min(zip((fit.inertia_ for fit in fits), scores, strict=True))
    spread = f"{min(scores):.0f} to {max(scores):.0f}"
    return [f"{objective:.0f}", beside(f"{score:.2f}", paper), spread]
