"""The LINEX k-means estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.validation import choice, finite, number
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.linex import Linex


class LinexKMeans(Clusterer):
    """K-means under a loss that is exponential on one side of a centre and linear on the other.

    Unlike the other estimators, it scales features to [0, 1] by default.

    Parameters
    ----------
    n_clusters : int, default=8
    a : float or array of shape (p,), default=0.5
        The loss is exp(a·d) − a·d − 1 for d = x − centre, after `scale`; it is d² where a = 0.
    weighting : {None, "power", "exponential"}, default=None
        Learn a weight w for each feature, which multiplies its loss by w**beta or by exp(w).
    beta : float, default=2.0
        The power, at least 1. At 1, a single feature takes all the weight.
    {shared parameters}

    Attributes
    ----------
    feature_weights_ : array of shape (p,)
        They sum to 1, and exponential ones may be negative. With no weighting, all are 1.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import LinexKMeans
    >>> X = [[0.0], [1.0], [5.0], [100.0], [102.0], [110.0]]
    >>> LinexKMeans(n_clusters=2, random_state=0).fit_predict(X).tolist()
    [0, 0, 0, 1, 1, 1]
    """

    a: ArrayLike
    weighting: str | None
    beta: float

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        a: ArrayLike = 0.5,
        weighting: str | None = None,
        beta: float = 2.0,
        init: str | ArrayLike | Clusterer = "k-means++",
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        quick: bool = False,
        scale: str | None = "minmax",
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

    def _method(self, n_clusters: int, n_features: int) -> Linex:
        expected = f"a finite number, or one for each of the {n_features} features"
        a = finite("a", self.a, expected)
        if a.shape not in ((), (n_features,)):
            raise ArgumentError(f"{arg('a')} must be {expected}, got shape {a.shape}")
        weighting = choice("weighting", self.weighting, (None, "power", "exponential"))
        return Linex(np.full(n_features, a), weighting, number("beta", self.beta, 1))

    def _publish(self, predictor: Predictor) -> None:
        self.feature_weights_ = predictor.params["weights"].copy()
