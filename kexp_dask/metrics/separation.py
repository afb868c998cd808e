"""How compact and how far apart the clusters are, judged from the data alone."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.metrics import silhouette_samples

from kexp_dask.estimators.validation import integer, number, seed_from
from kexp_dask.inputs.convert import as_input
from kexp_dask.metrics.pairing import PairedRows, check_memberships, sums_by_label

_DISTANCES_MIB = 64  # of pairwise distances at a time; scikit-learn's default is 1024


def davies_bouldin(X: Any, labels: Any, *, nodata: Any = None, feature_dim: Any = None) -> float:
    """The mean ratio of spread to distance from each cluster's most similar one: less is better.

    It takes two passes. `X`, `nodata` and `feature_dim` are as for the estimators.

    Examples
    --------
    >>> davies_bouldin([[0], [2], [10], [12], [99]], [0, 0, 1, 1, -1])
    0.2
    """
    return ClusterStatistics.of(X, labels, nodata, feature_dim).davies_bouldin()


def calinski_harabasz(X: Any, labels: Any, *, nodata: Any = None, feature_dim: Any = None) -> float:
    """The variance between clusters over that within them, in two passes: more is better."""
    return ClusterStatistics.of(X, labels, nodata, feature_dim).calinski_harabasz()


def silhouette(
    X: Any,
    labels: Any,
    *,
    metric: str = "euclidean",
    sample_size: int = 10_000,
    nodata: Any = None,
    feature_dim: Any = None,
    random_state: Any = 0,
) -> float:
    """The mean silhouette width, from -1 to 1, of a uniform sample of rows: more is better.

    `metric` is one of scikit-learn's. The time grows with the square of `sample_size`.
    """
    size, seed = integer("sample_size", sample_size, 2), seed_from(random_state)
    data = as_input(X, feature_dim).with_nodata(nodata)
    rows, clusters = PairedRows.with_labels(data, labels).sample(size, seed)
    return float(silhouette_widths(rows, clusters[:, 0], metric).mean())


def fuzzy_silhouette(
    X: Any,
    memberships: Any,
    *,
    alpha: float = 1.0,
    metric: str = "euclidean",
    sample_size: int = 10_000,
    nodata: Any = None,
    feature_dim: Any = None,
    random_state: Any = 0,
) -> float:
    """The silhouette with each row weighted by (its top membership − its second)**alpha.

    `memberships` is what `predict_proba` returns; the other parameters are as for `silhouette`.
    """
    size, seed = integer("sample_size", sample_size, 2), seed_from(random_state)
    alpha = number("alpha", alpha, 0)
    data = as_input(X, feature_dim).with_nodata(nodata)
    rows, shares = PairedRows.with_memberships(data, memberships, "memberships").sample(size, seed)
    check_memberships(shares, "memberships")
    widths = silhouette_widths(rows, shares.argmax(axis=1), metric)
    second, top = np.sort(shares, axis=1)[:, -2:].T
    weights = (top - second) ** alpha
    return float(np.average(widths, weights=weights)) if weights.any() else 0.0


def silhouette_widths(rows: np.ndarray, labels: np.ndarray, metric: str) -> np.ndarray:
    n_clusters = len(np.unique(labels))
    _check_several(n_clusters, "the sampled rows")
    if n_clusters == len(rows):
        return np.zeros(len(rows))
    if metric == "euclidean":
        # scikit-learn expands the squares, which loses digits far from the origin.
        rows = rows - rows.mean(axis=0)
    with config_context(working_memory=_DISTANCES_MIB):
        return silhouette_samples(rows, labels, metric=metric)


class ClusterStatistics(NamedTuple):
    counts: np.ndarray
    means: np.ndarray
    distances: np.ndarray  # from the members to their mean, summed
    squares: np.ndarray  # the same, squared

    @classmethod
    def of(
        cls, X: Any, labels: Any, nodata: Any = None, feature_dim: Any = None
    ) -> "ClusterStatistics":
        rows = PairedRows.with_labels(as_input(X, feature_dim).with_nodata(nodata), labels)
        sums = rows.total(sums_by_label).sort_index()
        _check_several(len(sums), "the valid rows")
        means = sums.to_numpy()[:, :-1] / sums.to_numpy()[:, -1:]
        scatter = rows.total(partial(_scatter, sums.index.to_numpy(), means)).sort_index()
        distances, squares, counts = scatter.to_numpy().T
        return cls(counts, means, distances, squares)

    def davies_bouldin(self) -> float:
        spread, gaps = self.distances / self.counts, cdist(self.means, self.means)
        # Clusters with the same mean are not compared, as in scikit-learn.
        gaps[gaps == 0] = np.inf
        return float((np.add.outer(spread, spread) / gaps).max(axis=1).mean())

    def calinski_harabasz(self) -> float:
        overall = np.average(self.means, axis=0, weights=self.counts)
        between = self.counts @ ((self.means - overall) ** 2).sum(axis=1)
        within, n_rows, n_clusters = self.squares.sum(), self.counts.sum(), len(self.counts)
        if not within:
            return np.inf if between else 0.0
        return float(between * (n_rows - n_clusters) / (within * (n_clusters - 1)))


def _scatter(
    clusters: np.ndarray, means: np.ndarray, rows: np.ndarray, labels: np.ndarray
) -> pd.DataFrame:
    squares = ((rows - means[np.searchsorted(clusters, labels[:, 0])]) ** 2).sum(axis=1)
    return sums_by_label(np.column_stack([np.sqrt(squares), squares]), labels)


def _check_several(n_clusters: int, where: str) -> None:
    if n_clusters < 2:
        raise ValueError(f"The score needs at least 2 clusters, but {where} are all in one")
