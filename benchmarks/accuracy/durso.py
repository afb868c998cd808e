"""The three simulations and three data sets of D'Urso et al. (2025)."""

from typing import Any

import numpy as np
from sklearn.preprocessing import scale

from benchmarks.accuracy.common import beside, estimate, read_table, seeded, table
from kexp_dask import FuzzyKExpectiles, KExpectiles
from kexp_dask.datasets import make_durso
from kexp_dask.metrics import adjusted_rand, fuzzy_silhouette, matched_accuracy

REPETITIONS = 50
MODELS = {
    "adaptive τ": FuzzyKExpectiles(3),
    "τ = ½": FuzzyKExpectiles(3, tau=0.5),
    "crisp": KExpectiles(3),
}
# The paper's ARI and fuzzy silhouette, for the models that it ran.
PAPER = {
    "mixed_beta": {"adaptive τ": (0.952, 0.813), "τ = ½": (0.944, 0.803)},
    "beta_6": {"adaptive τ": (0.649, 0.688), "τ = ½": (0.648, 0.678)},
    "beta_12": {"adaptive τ": (0.898, 0.830), "τ = ½": (0.897, 0.814)},
    "beta_18": {"adaptive τ": (0.966, 0.902), "τ = ½": (0.966, 0.892)},
    "skew_normal": {"adaptive τ": (0.938, 0.822), "crisp": (0.936, 0.801)},
}
WINE_FEATURES = ["alcohol", "phenols", "flavanoids", "colour", "hue", "OD_dw", "OD_fl", "proline"]
# Table 20, standardised, in order of the sum of coordinates.
WINE_CENTERS = [
    [0.1270, -1.0819, -1.3433, 0.9517, -1.2581, -1.3872, -1.1906, -0.4026],
    [-1.0442, -0.1320, 0.0640, -1.0129, 0.3714, 0.4932, 0.7097, -0.8912],
    [1.0059, 0.9360, 1.0025, 0.2290, 0.4786, 0.7890, 0.4867, 1.1986],
]
# Features; then the paper's rows right, sizes, centres and fuzzy silhouette.
DATA_SETS: dict[str, tuple[Any, ...]] = {
    "wines": (WINE_FEATURES, 166, "55, 63, 60", WINE_CENTERS, 0.686),
    "banknote": (["Top", "Diagonal"], 199, "101, 99", [[11.149, 139.52], [10.221, 141.609]], None),
    "ais": (["BMI", "Bfat"], None, "127, 75", [[22.518, 8.831], [23.026, 19.899]], 0.784),
}


def report() -> str:
    simulations = table(
        f"**Simulations**: {REPETITIONS} data sets of 300 rows from `make_durso`, m = 1.5.",
        ["design and model", "ARI", "fuzzy silhouette"],
        {
            f"`{design}`, {name}": _simulate(design, MODELS[name], figures)
            for design, models in PAPER.items()
            for name, figures in models.items()
        },
    )
    data_sets = table(
        "**Data sets**: one fit of `FuzzyKExpectiles`. The wines are standardised.",
        ["data", "rows right", "sizes", "largest gap to the paper's centres", "fuzzy silhouette"],
        {name: _reproduce(name, *settings) for name, settings in DATA_SETS.items()},
    )
    return f"{simulations}\n\n{data_sets}"


def _simulate(design: str, model: Any, paper: tuple[float, float]) -> list[str]:
    scores = []
    for seed in range(REPETITIONS):
        X, y = make_durso(design, random_state=seed)
        fit = seeded(model, seed).fit(X)
        scores.append([adjusted_rand(y, fit.labels_), _silhouette(fit, X)])
    printed = (f"{figure:.3f}" for figure in paper)
    return list(map(estimate, np.transpose(scores), [3, 3], printed))


def _reproduce(
    name: str, features: list[str], right: Any, sizes: str, centers: Any, silhouette: Any
) -> list[str]:
    X, y = read_table(f"{name}.csv", features)
    X = scale(X) if name == "wines" else X
    fit = FuzzyKExpectiles(len(centers), random_state=0).fit(X)
    return [
        beside(f"{round(matched_accuracy(y, fit.labels_) * len(y))} of {len(y)}", right),
        beside(", ".join(map(str, fit.counts_)), sizes),
        f"{np.abs(fit.cluster_centers_ - centers).max():.2f}",
        beside(f"{_silhouette(fit, X):.3f}", silhouette),
    ]


def _silhouette(fit: Any, X: np.ndarray) -> float:
    is_fuzzy = hasattr(fit, "predict_proba")
    memberships = fit.predict_proba(X) if is_fuzzy else np.eye(fit.n_clusters)[fit.labels_]
    return fuzzy_silhouette(X, memberships, metric="sqeuclidean")
