"""The choice of the number of clusters."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kexp_dask._messages import INPUT, ArgumentError
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.start.calibration import KEEP_GAPS, NoValidRowsError, auto_sample_size
from kexp_dask.engine.start.scaling import needs_moments, scaled_frame
from kexp_dask.engine.start.survey import survey
from kexp_dask.estimators.by_name import make_estimator
from kexp_dask.estimators.fitted import ready_to_fit
from kexp_dask.estimators.validation import integer
from kexp_dask.inputs import misreadings
from kexp_dask.inputs.rows import Input
from kexp_dask.metrics.separation import ClusterStatistics, silhouette_widths

__all__ = ["Selection", "extremes_elbow", "select_k"]

# The silhouette compares every pair of these rows, for each K.
_SILHOUETTE_ROWS = 4000
# 1 where more is better.
_DIRECTIONS = {"silhouette": 1, "davies_bouldin": -1, "calinski_harabasz": 1}


@dataclass(frozen=True, eq=False)
class Selection:
    """The scores of each number of clusters.

    Attributes
    ----------
    table : DataFrame, indexed by K
        `objective` is the method's `inertia_` on the sample. More is better for `silhouette` and
        `calinski_harabasz`, and less for `davies_bouldin`; these are NaN for a single cluster.
    recommended : int
        The K with the best mean rank on those three scores; among equals, the smallest.
    n_rows : int
        Rows in the sample.
    """

    table: pd.DataFrame
    recommended: int
    n_rows: int

    def __str__(self) -> str:
        return f"{self.table}\nRecommended: K = {self.recommended}"


def select_k(
    X: Any,
    ks: Iterable[int] = range(2, 13),
    method: str = "expectiles",
    *,
    sample_size: int | str = "auto",
    random_state: Any = None,
    **params: Any,
) -> Selection:
    """Read one sample of X, fit each number of clusters to it, and recommend one.

    Parameters
    ----------
    X : array, DataFrame, DataArray, Dataset, path, or a list of one raster per band
    ks : iterable of int, default=range(2, 13)
    method : str, default="expectiles"
        Any that `kexp_dask.fit` takes.
    sample_size : int or "auto", default="auto"
        "auto" is the sample that a fit of the largest K would take.
    random_state : int or NumPy generator, optional
    **params
        The estimator's other parameters. Scores are measured after any `scale`.

    Examples
    --------
    >>> X = [[0], [1], [2], [50], [51], [52], [100], [101], [102]]
    >>> select_k(X, ks=range(2, 6), random_state=0).recommended
    3
    """
    ks = _checked_ks(ks)
    _check_params(params)
    model = make_estimator(
        method, n_clusters=ks[-1], sample_size=sample_size, random_state=random_state, **params
    )
    data, settings = ready_to_fit(model, X, ks)

    try:
        rows = _read_sample(data, settings)
    except NoValidRowsError as error:
        rows = _read_sample(misreadings.without_empty_features(data, error, params), settings)
    model.set_params(scale=None, nodata=None, feature_dim=None, random_state=settings.seed % 2**32)
    with warnings.catch_warnings(action="ignore", category=misreadings.InputWarning):
        whole = rows
        if np.isnan(rows).any():  # every K is scored on the same rows, which the finest fills
            whole = np.where(np.isnan(rows), model.fit(rows).cluster_centers_[model.labels_], rows)
        scores = [_scores(model.set_params(n_clusters=k).fit(rows), whole) for k in ks]
    table = pd.DataFrame(scores, pd.Index(ks, name="K"), ["objective", *_DIRECTIONS])
    return Selection(table, _recommend(table), len(rows))


def extremes_elbow(
    Y: Any, ks: Iterable[int] = range(1, 11), alphas: Iterable[float] = (0.5,), **params: Any
) -> xr.DataArray:
    """The objective of `ExtremesKMeans` by (alpha, n_clusters), from one read of the series Y.

    `params` are that estimator's other parameters. A good K is one after which the objective
    falls slowly.
    """
    from kexp_dask.extremes.elbow import elbow_curve

    return elbow_curve(Y, ks, alphas, **params)


def _checked_ks(ks: Any) -> list[int]:
    values = list(ks) if isinstance(ks, Iterable) and not isinstance(ks, str) else []
    if not values:
        raise ValueError(f"ks must list numbers of clusters, such as range(2, 13), got {ks!r}")
    return sorted({integer("each of ks", k, 1) for k in values})


def _check_params(params: dict[str, Any]) -> None:
    if "n_clusters" in params:
        raise ValueError("n_clusters is what select_k varies: give the values to try as ks")
    if not isinstance(params.get("init", ""), str):
        raise ValueError("init must be 'k-means++' or 'random': given centres suit only one K")
    if params.get("smooth") is not None:
        raise ValueError("select_k takes no smooth, since it scores a sample of single rows")
    if params.get("checkpoint") is not None:
        raise ValueError("select_k takes no checkpoint, since it reads X only once")


def _read_sample(data: Input, settings: Settings) -> np.ndarray:
    """Valid rows in random order, scaled as a fit of all rows would scale them."""
    blocks = Blocks(data.source().measured())
    size = settings.sample_size or auto_sample_size(settings.n_clusters, blocks.source)
    found = survey(blocks, size, settings.seed, moments=needs_moments(settings.scale))
    if (n_valid := len(found.sample.values)) < settings.n_clusters:
        raise (ArgumentError if n_valid else NoValidRowsError)(
            f"ks goes up to {settings.n_clusters}, but {INPUT} has only {n_valid} valid rows: "
            "those with no NaN, infinity, masked or nodata value"
            + f". {KEEP_GAPS}"
            * (found.share_with_gaps > 0)
        )
    filled, gaps = found.without_gaps(data.encoding), data.encoding.gaps(found.sample.values)
    unseen = np.asarray(gaps.all(axis=0))
    misreadings.warn_of_fill(data, filled.sample.values, unseen)
    misreadings.warn_of_gaps(data, found.share_with_gaps, unseen)
    frame = scaled_frame(data.encoding, filled, settings.scale)
    return np.where(gaps, np.nan, frame.to_working(data.encoding.decode(filled.sample.values)))


def _scores(model: Any, rows: np.ndarray) -> dict[str, float]:
    scores = {"objective": model.inertia_}
    if np.count_nonzero(model.counts_) > 1:
        statistics = ClusterStatistics.of(rows, model.labels_)
        scores["davies_bouldin"] = statistics.davies_bouldin()
        scores["calinski_harabasz"] = statistics.calinski_harabasz()
    if np.ptp(labels := model.labels_[:_SILHOUETTE_ROWS]):
        widths = silhouette_widths(rows[:_SILHOUETTE_ROWS], labels, "euclidean")
        scores["silhouette"] = widths.mean()
    return scores


def _recommend(table: pd.DataFrame) -> int:
    merit = table[list(_DIRECTIONS)] * pd.Series(_DIRECTIONS)
    return int(merit.rank(ascending=False, na_option="bottom").mean(axis=1).idxmin())
