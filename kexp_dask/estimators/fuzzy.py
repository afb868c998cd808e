"""The fuzzy K-expectiles estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.probabilistic import ProbabilisticClusterer
from kexp_dask.estimators.validation import number, tau_levels
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.fuzzy import FuzzyExpectiles

# Centres coincide when their squared distance is below this share of the mean loss of a row.
_COINCIDENT = 0.02


class FuzzyKExpectiles(ProbabilisticClusterer):
    """K-expectiles in which each row belongs to every cluster to some degree.

    With `tau=0.5` the method is fuzzy c-means.

    Parameters
    ----------
    n_clusters : int, default=8
    tau : "adaptive", float or array, default="adaptive"
        The expectile level, strictly between 0 and 1. An array is (p,) per feature, (K, 1) per
        cluster or (K, p); its row k belongs to the k-th starting centre, by the sum of coordinates.
    m : float, default=1.5
        Fuzziness, above 1. Memberships harden as it nears 1.
    {shared parameters}

    Attributes
    ----------
    tau_ : array of shape (K, p)
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import FuzzyKExpectiles
    >>> X = [[0.0], [1.0], [5.0], [100.0], [102.0], [110.0]]
    >>> model = FuzzyKExpectiles(n_clusters=2, random_state=0).fit(X)
    >>> model.predict_proba([[2.0], [101.0]]).round(2).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    tau: str | ArrayLike
    m: float

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        tau: str | ArrayLike = "adaptive",
        m: float = 1.5,
        init: str | ArrayLike | Clusterer = "k-means++",
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        quick: bool = False,
        scale: str | None = None,
        smooth: int | None = None,
        nodata: ArrayLike | None = None,
        missing: str = "skip",
        feature_dim: str | int | None = None,
        cache: bool | str = "auto",
        checkpoint: Location | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store_parameters(locals())

    def _method(self, n_clusters: int, n_features: int) -> FuzzyExpectiles:
        m = number("m", self.m, 1, inclusive=False)
        if m * np.log(n_clusters) > 600:
            raise ValueError(f"m={m} is too large: membership**m would underflow")
        return FuzzyExpectiles(tau_levels(self.tau, n_clusters, n_features), m)

    def _publish(self, predictor: Predictor) -> None:
        self.tau_ = predictor.params["tau"].copy()

    def _problems(self) -> list[str]:
        gaps = pdist(self._fit.predictor.params["centers"], "sqeuclidean")
        mean_loss = self._fit.objective / (self._fit.counts.sum() * self._fit.mean_weight)
        if np.any(gaps <= _COINCIDENT * mean_loss):
            advice = "lower m towards 1, or ask for fewer clusters"
            return [*super()._problems(), f"Some centres coincide: {advice}"]
        return super()._problems()
