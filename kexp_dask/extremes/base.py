"""What the estimators of extremes share."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self

import dask
import numpy as np
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from kexp_dask._messages import SERIES, arg, warn
from kexp_dask.estimators.persistence import Storable
from kexp_dask.estimators.validation import cluster_count, integer, integer_or_auto, seed_from
from kexp_dask.extremes.dissimilarity import Centers, Dissimilarity
from kexp_dask.extremes.features import Tails
from kexp_dask.extremes.settings import TailSettings, with_tail_parameters
from kexp_dask.inputs.request import Request
from kexp_dask.io.storage.documents import finite_array

# n_init="auto" gives the paper's 500 restarts to 200 series or fewer, and fewer to more series.
_MOST_RESTARTS, _RESTART_BUDGET, _LEAST_RESTARTS = 500, 100_000, 4

_SHARED_ATTRIBUTES = """labels_ : int32 array, lazy for lazy input and xarray for xarray
        -1 for a series that is too short, constant, or has no positive threshold.
    features_ : Dataset
        The `tail_features` of the fitted series, held in memory or on the cluster. Not saved.
    counts_ : int64 array of shape (K,)
    inertia_ : float
        The sum of the dissimilarities between the series and their centres.
    n_iter_ : int
    converged_ : bool
    n_skipped_ : int
        Series labelled -1."""


class Found(NamedTuple):
    points: np.ndarray  # the centres, as points of the estimator's dissimilarity
    n_iter: int
    converged: bool


class Profiles(NamedTuple):
    """The tail features that stand for each cluster."""

    scedasis: np.ndarray
    gamma: np.ndarray
    scale: np.ndarray


class SeriesClusterer(ClusterMixin, Storable):
    """A subclass lists its parameters, names its dissimilarity, and finds the centres."""

    n_clusters: int
    n_init: int | str
    sample_size: int | str
    max_iter: int
    random_state: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        with_tail_parameters(cls)
        cls.__doc__ = (cls.__doc__ or "").replace("{shared attributes}", _SHARED_ATTRIBUTES)

    @abstractmethod
    def _measure(self, grid: int) -> Dissimilarity:
        """The dissimilarity for the estimator's own parameters, which this checks."""

    @abstractmethod
    def _search(self, tails: Tails, measure: Dissimilarity, n_usable: int) -> Found:
        """Find the centres."""

    @abstractmethod
    def _profiles(self, tails: Tails, centers: Centers, means: Profiles) -> Profiles:
        """What stands for each cluster, given its centre and the means of its members."""

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Find the clusters. The series are read for their features alone.

        Parameters
        ----------
        Y : array, DataFrame, DataArray, Dataset or path
            A plain array has a series in each row, and a DataFrame has one in each column.
        y : ignored
        """
        self._checked_measure()
        self._report("extracting tail features")
        tails = Tails.of(Y, self.get_params()).kept()
        return self._fit_tails(tails, tails.count_usable(self.n_clusters, stacklevel=3))

    def predict(self, Y: Any) -> Any:
        """The cluster of each series, or -1: lazy for lazy input, and xarray for xarray.

        The series may have another length than those of the fit: both periods run from 0 to 1.
        """
        tails = self._tails_of(Y).settled()
        return tails.series.wrap(tails.per_series(self._centers.labels, np.int32), "labels")

    def transform(self, Y: Any) -> Any:
        """The dissimilarity of each series to each centre, along a last axis."""
        tails = self._tails_of(Y).settled()
        distances = tails.per_series(self._centers.distances, np.float64, len(self.counts_))
        return tails.series.wrap(distances, "dissimilarity")

    def score(self, Y: Any, y: Any = None) -> float:
        """Minus the objective on Y, so that more is better."""
        return -float(self._tails_of(Y).sum_over_blocks(self._centers.totals)[:, 1].sum())

    def _tails_of(self, Y: Any) -> Tails:
        check_is_fitted(self)
        request = Request().preferring_variables_of(self._recipe)
        return Tails.of(Y, self._current_parameters(), request)

    def _current_parameters(self) -> dict[str, Any]:
        """Those of the fit, but for the ones that say how to read an input."""
        now = self._plain_parameters()
        return self._fit_parameters | {name: now[name] for name in ("time_dim", "nodata")}

    def _checked_measure(self) -> Dissimilarity:
        """Check every parameter, so that none fails after the long read."""
        measure = self._measure(TailSettings.of(self.get_params()).grid)
        n_clusters = cluster_count(self.n_clusters, len(measure.weights))
        integer_or_auto("n_init", self.n_init, 1)
        integer_or_auto("sample_size", self.sample_size, n_clusters)
        integer("max_iter", self.max_iter, 1)
        if not isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            seed_from(self.random_state)
        return measure

    def _restarts(self, n_series: int) -> int:
        auto = min(max(_RESTART_BUDGET // n_series, _LEAST_RESTARTS), _MOST_RESTARTS)
        return integer_or_auto("n_init", self.n_init, 1) or auto

    def _fit_tails(self, tails: Tails, n_usable: int) -> Self:
        measure = self._checked_measure()
        found = self._search(tails, measure, n_usable)
        centers = Centers(measure, found.points)
        totals = tails.sum_over_blocks(centers.totals)
        counts = totals[:, 0].astype(np.int64)
        # A cluster without members takes the means of all series.
        sums = np.where(counts[:, None] > 0, totals, totals.sum(axis=0))
        means = sums / sums[:, :1]
        of_members = Profiles(means[:, 4:], means[:, 3], np.exp(means[:, 2]))
        results = {
            "counts": counts,
            "inertia": totals[:, 1].sum(),
            "n_iter": found.n_iter,
            "converged": found.converged,
            "n_skipped": math.prod(tails.table.shape[:-1]) - n_usable,
        }
        profiles = self._profiles(tails, centers, of_members)
        self._adopt(self._plain_parameters(), centers, profiles, results)
        self._recipe = tails.series.recipe
        self.features_ = tails.dataset()
        (labels,) = dask.persist(tails.per_series(centers.labels, np.int32))
        self.labels_ = tails.series.wrap(labels, "labels")
        self._warn_of_problems()
        return self

    def _warn_of_problems(self) -> None:
        if not self.converged_:
            message = f"did not converge in {arg('max_iter', self.max_iter)} steps"
            warn(f"{type(self).__name__} {message}; raise {arg('max_iter')}", ConvergenceWarning, 4)
        if not self.counts_.all():
            message = f"{np.sum(self.counts_ == 0)} of {len(self.counts_)} clusters have no members"
            advice = f"{SERIES} may have fewer distinct series than {arg('n_clusters')}"
            warn(f"{message}: {advice}", ConvergenceWarning, 4)

    def _adopt(
        self,
        parameters: dict[str, Any],
        centers: Centers,
        profiles: Profiles,
        results: dict[str, Any],
    ) -> None:
        self._fit_parameters, self._centers = parameters, centers
        self.scedasis_, self.gamma_, self.scale_ = profiles
        shape = (len(centers.points),)
        self.counts_ = finite_array(results["counts"], shape, "counts").astype(np.int64)
        self.inertia_, self.n_skipped_ = float(results["inertia"]), int(results["n_skipped"])
        self.n_iter_, self.converged_ = int(results["n_iter"]), bool(results["converged"])

    def _document(self) -> dict[str, Any]:
        profiles = Profiles(self.scedasis_, self.gamma_, self.scale_)
        results = "counts", "inertia", "n_iter", "converged", "n_skipped"
        return {
            "parameters": self._current_parameters(),
            "model": {"centers": self._centers.points, **profiles._asdict()},
            "results": {name: getattr(self, f"{name}_") for name in results},
        }

    def _restore(self, document: dict[str, Any]) -> None:
        measure, model, K = self._checked_measure(), document["model"], self.n_clusters
        points = finite_array(model["centers"], (K, len(measure.weights)), "centers")
        shapes = {"scedasis": (K, measure.grid), "gamma": (K,), "scale": (K,)}
        profiles = Profiles(*(finite_array(model[name], shapes[name], name) for name in shapes))
        parameters = self._plain_parameters()
        self._adopt(parameters, Centers(measure, points), profiles, document["results"])
