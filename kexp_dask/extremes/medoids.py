"""K-medoids on patterns of extremes: every centre is one of the series."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.engine.data.source import Array
from kexp_dask.estimators.validation import choice, integer_or_auto, seed_from
from kexp_dask.extremes.base import Found, Profiles, SeriesClusterer
from kexp_dask.extremes.dissimilarity import Centers, Dissimilarity, PatternDissimilarity
from kexp_dask.extremes.features import Tails
from kexp_dask.extremes.pam import pam
from kexp_dask.extremes.peaks import decode
from kexp_dask.extremes.series import Series
from kexp_dask.extremes.settings import share
from kexp_dask.io.storage.documents import finite_array
from kexp_dask.kernels.tails import GAMMA, SCALE, SCEDASIS

_METRICS = {"l2": "sqeuclidean", "l1": "cityblock"}
# A sample's matrix of dissimilarities takes 8 bytes for each pair of series.
_SAMPLE_SERIES, _MOST_SAMPLE_SERIES = 1000, 10_000
_AUTO_SAMPLES = 5


class ExtremesKMedoids(SeriesClusterer):
    """K-medoids on the timing (scedasis) and the size (extreme-value index) of extremes.

    Up to `sample_size` series, the method is PAM. With more it is CLARA: PAM on several samples,
    whose medoids are then judged on all series.

    Parameters
    ----------
    n_clusters : int, default=8
    alpha : float, default=0.5
        From 0, for the index alone, to 1, for the scedasis alone.
    dissimilarity : {"convex", "max"}, default="convex"
        The sum, or the larger, of α·D(c₁, c₂) and (1 − α)·D(γ₁, γ₂).
    norm : {"l2", "l1"}, default="l2"
        Whether D is of squared or of absolute differences.
    {tail parameters}
    n_init : int or "auto", default="auto"
        Restarts, or samples. "auto" is 500 restarts for up to 200 series, or 5 samples.
    sample_size : int or "auto", default="auto"
        Series in a sample, at most 10,000. "auto" is 1000, or twice `n_clusters` if that is more.
    max_iter : int, default=300
        Limit on the swaps of one restart.
    random_state : int or NumPy generator, optional
    verbose : bool, default=False

    Attributes
    ----------
    medoids_ : DataArray of (cluster, time), lazy for lazy input
        The medoid series as they were given, with their names or coordinates. Not saved.
    medoid_indices_ : int64 array of shape (K,)
        Their places in the flattened `labels_`.
    scedasis_, gamma_, scale_ : arrays of shape (K, grid), (K,) and (K,)
        Their features. Clusters are numbered by rising index.
    cluster_centers_ : array of shape (K, grid + 1)
        `scedasis_`, and then `gamma_`.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask.extremes import ExtremesKMedoids, make_scenario
    >>> Y, _ = make_scenario("C", random_state=0)
    >>> ExtremesKMedoids(3, dissimilarity="max", random_state=0).fit(Y).medoids_.shape
    (3, 5000)
    """

    alpha: float
    dissimilarity: str
    norm: str

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        alpha: float = 0.5,
        dissimilarity: str = "convex",
        norm: str = "l2",
        n_exceedances: int | str = "auto",
        bandwidth: float = 0.1,
        grid: int = 101,
        boundary: str = "reflect",
        tail: str = "upper",
        losses: bool = False,
        time_dim: str | int | None = None,
        nodata: float | None = None,
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_iter: int = 300,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store_parameters(locals())

    @property
    def cluster_centers_(self) -> np.ndarray:
        return self._centers.points.copy()

    def _measure(self, grid: int) -> Dissimilarity:
        is_convex = choice("dissimilarity", self.dissimilarity, ("convex", "max")) == "convex"
        metric = _METRICS[choice("norm", self.norm, _METRICS)]
        return PatternDissimilarity(grid, share("alpha", self.alpha), is_convex, metric)

    def _checked_measure(self) -> Dissimilarity:
        measure = super()._checked_measure()
        if (size := self._sample_size()) > _MOST_SAMPLE_SERIES:
            raise ArgumentError(
                f"{arg('sample_size')} must be at most {_MOST_SAMPLE_SERIES:,}, since every pair "
                f"in a sample is compared, got {size:,}"
            )
        return measure

    def _sample_size(self) -> int:
        given = integer_or_auto("sample_size", self.sample_size, self.n_clusters)
        return given or max(_SAMPLE_SERIES, 2 * self.n_clusters)

    def _search(self, tails: Tails, measure: Dissimilarity, n_usable: int) -> Found:
        rng = np.random.default_rng(seed_from(self.random_state))
        usable = np.flatnonzero(~np.isnan(np.asarray(tails.table[..., GAMMA])))
        if n_usable <= (size := self._sample_size()):
            # A restart costs the square of the number of series.
            samples, n_restarts = [usable], self._restarts(max(n_usable, n_usable**2 // 200))
        else:
            n_samples = integer_or_auto("n_init", self.n_init, 1) or _AUTO_SAMPLES
            samples = [rng.choice(usable, size, replace=False) for _ in range(n_samples)]
            n_restarts = 1

        candidates, places = [], []
        for number, sample in enumerate(samples, start=1):
            self._report(f"searching on sample {number} of {len(samples)}")
            table = np.asarray(_take(tails.table, sample))
            points = measure.points(table)
            matrix = measure.between(points, points)
            runs = (pam(matrix, self.n_clusters, self.max_iter, rng) for _ in range(n_restarts))
            best = min(runs, key=lambda run: run.objective)
            rows = best.rows[np.argsort(table[best.rows, GAMMA], kind="stable")]
            candidates.append(Found(points[rows], best.n_iter, best.converged))
            places.append(sample[rows])

        rivals = [Centers(measure, found.points) for found in candidates]
        winner = tails.sum_over_blocks(partial(_objectives, rivals)).argmin()
        self.medoid_indices_ = places[winner].astype(np.int64)
        self.medoids_ = _series_at(tails.series, self.medoid_indices_)
        return candidates[winner]

    def _profiles(self, tails: Tails, centers: Centers, means: Profiles) -> Profiles:
        table = np.asarray(_take(tails.table, self.medoid_indices_))
        return Profiles(table[:, SCEDASIS:], table[:, GAMMA], table[:, SCALE])

    def _document(self) -> dict[str, Any]:
        return super()._document() | {"medoid_indices": self.medoid_indices_}

    def _restore(self, document: dict[str, Any]) -> None:
        super()._restore(document)
        indices = finite_array(document["medoid_indices"], (self.n_clusters,), "medoid_indices")
        self.medoid_indices_ = indices.astype(np.int64)


def _objectives(rivals: list[Centers], table: np.ndarray) -> np.ndarray:
    return np.array([np.nansum(centers.distances(table).min(axis=1)) for centers in rivals])


def _take(array: Array, places: np.ndarray) -> Any:
    """Rows of (..., columns), by their places among the flattened leading axes."""
    index = np.unravel_index(places, array.shape[:-1])
    return array.vindex[index] if isinstance(array, da.Array) else array[index]


def _series_at(series: Series, places: np.ndarray) -> xr.DataArray:
    stored = _take(series.values, places).rechunk(-1)
    usable = None if series.usable is None else _take(series.usable, places).rechunk(-1)
    decoded = partial(decode, encoding=series.encoding, dtype=np.dtype(np.float64))
    values = da.map_blocks(decoded, stored, usable, meta=np.empty((0, 0)))
    template = series.template
    index = np.unravel_index(places, template.shape)
    points = {dim: xr.Variable("cluster", at) for dim, at in zip(template.dims, index, strict=True)}
    coords = dict(template.isel(points).coords) | {"cluster": np.arange(len(places))}
    if series.times is not None:
        coords["time"] = series.times
    medoids = xr.DataArray(values, coords, ("cluster", "time"), "medoids")
    return medoids if series.is_lazy else medoids.compute()
