"""Every method on three sets of labelled pixels."""

from typing import Any

from sklearn.mixture import GaussianMixture

from benchmarks.accuracy.common import (
    estimate,
    k_means,
    k_quantiles,
    read_pixels,
    read_table,
    seeded,
    table,
)
from kexp_dask import (
    FuzzyKExpectiles,
    KExpectiles,
    LinexKMeans,
    OrientedKExpectiles,
    ScaledKExpectiles,
)
from kexp_dask.metrics import adjusted_rand

SEEDS, QUANTILE_STARTS = 3, 4


def report() -> str:
    data_sets = {
        "Landsat 5": read_pixels("landsat5_labelled.npz"),
        "Landsat 5, whole scene": read_pixels("landsat5_labelled.npz", labelled_only=False),
        "Salinas-A": read_pixels("salinas_a.npz"),
        "Statlog": read_table("statlog_landsat.csv.gz"),
    }
    header, rows = ["method"], dict[str, list[str]]()
    for data_set, (X, y) in data_sets.items():
        n_classes = len(set(y) - {-1})
        header.append(f"{data_set}: {len(X):,} × {X.shape[1]}, K = {n_classes}")
        for name, model in _models(n_classes).items():
            runs = (seeded(model, seed).fit_predict(X.astype(float)) for seed in range(SEEDS))
            scores = [adjusted_rand(y, labels) for labels in runs]
            rows.setdefault(name, []).append(estimate(scores, 3))
    caption = f"**ARI** over {SEEDS} seeds. `KQuantiles` has {QUANTILE_STARTS} starts."
    return table(caption, header, rows)


def _models(n_clusters: int) -> dict[str, Any]:
    return {
        "`KExpectiles`": KExpectiles(n_clusters),
        '`KExpectiles`, `scale="minmax"`': KExpectiles(n_clusters, scale="minmax"),
        "`OrientedKExpectiles`": OrientedKExpectiles(n_clusters),
        '`OrientedKExpectiles`, `scale="log"`': OrientedKExpectiles(n_clusters, scale="log"),
        "`ScaledKExpectiles`": ScaledKExpectiles(n_clusters),
        "`FuzzyKExpectiles`": FuzzyKExpectiles(n_clusters),
        **k_quantiles(n_clusters, n_init=QUANTILE_STARTS),
        "`LinexKMeans`": LinexKMeans(n_clusters),
        "`LinexKMeans`, power weights": LinexKMeans(n_clusters, weighting="power"),
        "k-means": k_means(n_clusters),
        "k-means, scaled to [0, 1]": KExpectiles(n_clusters, tau=0.5, scale="minmax"),
        "Gaussian mixture, full": GaussianMixture(n_clusters),
        "Gaussian mixture, diagonal": GaussianMixture(n_clusters, covariance_type="diag"),
    }
