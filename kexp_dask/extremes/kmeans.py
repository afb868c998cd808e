"""K-means on patterns of extremes, and K-geometric-means on value-at-risk curves.

Both dissimilarities are weighted sums of squares. So once each coordinate is multiplied by the
root of its weight, both methods are plain k-means, and the engine runs them.
"""

import warnings
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kexp_dask.estimators.expectiles import KExpectiles
from kexp_dask.estimators.validation import finite, settings_from
from kexp_dask.extremes.base import Found, Profiles, SeriesClusterer
from kexp_dask.extremes.dissimilarity import (
    Centers,
    Dissimilarity,
    PatternDissimilarity,
    RiskDissimilarity,
)
from kexp_dask.extremes.features import Tails
from kexp_dask.extremes.settings import share
from kexp_dask.io.storage.atomic import check_output
from kexp_dask.io.storage.locations import Location


class _OnEngine(SeriesClusterer):
    init: str | ArrayLike
    checkpoint: Location | None

    @abstractmethod
    def _as_points(self, centers: np.ndarray) -> np.ndarray:
        """Points of the dissimilarity, from centres in the terms of `cluster_centers_`."""

    def _checked_measure(self) -> Dissimilarity:
        measure = super()._checked_measure()
        unseeded = self._engine(measure).get_params() | {"random_state": 0}
        settings_from(unseeded, len(measure.weights))
        if self.checkpoint is not None:
            check_output(self.checkpoint, overwrite=True)
        return measure

    def _engine(self, measure: Dissimilarity) -> KExpectiles:
        engine = KExpectiles(tau=0.5, feature_dim=-1)
        shared = engine.get_params().keys() - {"nodata"}
        engine.set_params(**{k: v for k, v in self.get_params().items() if k in shared})
        if isinstance(self.init, str):
            return engine
        centers = finite("init", self.init, "'k-means++', 'random' or an array of finite centres")
        if centers.shape != (shape := (self.n_clusters, len(measure.weights))):
            raise ValueError(
                f"init must have the shape of cluster_centers_, {shape}, got {centers.shape}"
            )
        return engine.set_params(init=self._as_points(centers) * np.sqrt(measure.weights))

    def _search(self, tails: Tails, measure: Dissimilarity, n_usable: int) -> Found:
        roots = np.sqrt(measure.weights)
        embedded = tails.per_series(partial(_embed, measure), np.float64, len(roots))
        engine = self._engine(measure).set_params(n_init=self._restarts(n_usable))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            engine.fit(embedded)  # Its warnings are given again, in terms of series.
        points = engine.cluster_centers_ / np.where(roots > 0, roots, 1)
        return Found(points, engine.n_iter_, engine.converged_)


def _embed(measure: Dissimilarity, table: np.ndarray) -> np.ndarray:
    points = measure.points(table)
    points *= np.sqrt(measure.weights)
    return points


class ExtremesKMeans(_OnEngine):
    """K-means on the timing (scedasis) and the size (extreme-value index) of extremes.

    The dissimilarity of two series is α·∫(c₁ − c₂)² + (1 − α)·(γ₁ − γ₂)².

    Parameters
    ----------
    n_clusters : int, default=8
    alpha : float, default=0.5
        From 0, for the index alone, to 1, for the scedasis alone.
    {tail parameters}
    init, sample_size, max_iter, tol, cache, checkpoint, random_state, verbose
        As for `KExpectiles`, which clusters the features. An array for `init` is laid out like
        `cluster_centers_`.
    n_init : int or "auto", default="auto"
        Restarts. "auto" is 500 for up to 200 series, and falls to 4 for 25,000.

    Attributes
    ----------
    scedasis_ : array of shape (K, grid)
    gamma_ : array of shape (K,)
    cluster_centers_ : array of shape (K, grid + 1)
        `scedasis_`, and then `gamma_`.
    scale_ : array of shape (K,)
        The geometric mean of the members' scales.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask.extremes import ExtremesKMeans, make_scenario
    >>> Y, _ = make_scenario("C", random_state=0)
    >>> ExtremesKMeans(3, random_state=0).fit(Y).counts_.tolist()
    [10, 10, 10]
    """

    alpha: float

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        alpha: float = 0.5,
        n_exceedances: int | str = "auto",
        bandwidth: float = 0.1,
        grid: int = 101,
        boundary: str = "reflect",
        tail: str = "upper",
        losses: bool = False,
        time_dim: str | int | None = None,
        nodata: float | None = None,
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        cache: bool | str = "auto",
        checkpoint: Location | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store_parameters(locals())

    @property
    def cluster_centers_(self) -> np.ndarray:
        return np.column_stack([self.scedasis_, self.gamma_])

    def _measure(self, grid: int) -> Dissimilarity:
        return PatternDissimilarity(grid, share("alpha", self.alpha))

    def _as_points(self, centers: np.ndarray) -> np.ndarray:
        return centers

    def _profiles(self, tails: Tails, centers: Centers, means: Profiles) -> Profiles:
        # A part without weight never reached the engine.
        return means._replace(
            scedasis=centers.points[:, :-1] if self.alpha > 0 else means.scedasis,
            gamma=centers.points[:, -1] if self.alpha < 1 else means.gamma,
        )


class VaRKMeans(_OnEngine):
    """K-geometric-means on value-at-risk curves, which also see the scale of a series.

    The dissimilarity of two series is ∫(log VaR₁ − log VaR₂)², with each scedasis at least 0.01.

    Parameters
    ----------
    n_clusters : int, default=8
    level : float, default=0.95
        The probability of the value-at-risk.
    {tail parameters}
    init, n_init, sample_size, max_iter, tol, cache, checkpoint, random_state, verbose
        As for `ExtremesKMeans`.

    Attributes
    ----------
    value_at_risk_, cluster_centers_ : array of shape (K, grid)
        The geometric mean of the members' curves.
    scedasis_, gamma_, scale_ : arrays of shape (K, grid), (K,) and (K,)
        The members' means; a geometric one for the scale.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask.extremes import VaRKMeans, make_scenario
    >>> Y, _ = make_scenario("C", random_state=0)
    >>> VaRKMeans(3, level=0.99, random_state=0).fit(Y).value_at_risk_.shape
    (3, 101)
    """

    level: float

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        level: float = 0.95,
        n_exceedances: int | str = "auto",
        bandwidth: float = 0.1,
        grid: int = 101,
        boundary: str = "reflect",
        tail: str = "upper",
        losses: bool = False,
        time_dim: str | int | None = None,
        nodata: float | None = None,
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        cache: bool | str = "auto",
        checkpoint: Location | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store_parameters(locals())

    @property
    def value_at_risk_(self) -> np.ndarray:
        return np.exp(self._centers.points)

    cluster_centers_ = value_at_risk_

    def _measure(self, grid: int) -> Dissimilarity:
        return RiskDissimilarity(grid, share("level", self.level, zero=False, one=False))

    def _as_points(self, centers: np.ndarray) -> np.ndarray:
        if not np.all(centers > 0):
            raise ValueError("init must hold value-at-risk curves, which are positive")
        return np.log(centers)

    def _profiles(self, tails: Tails, centers: Centers, means: Profiles) -> Profiles:
        return means
