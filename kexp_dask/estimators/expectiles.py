"""The K-expectiles estimator."""

from typing import Any

from numpy.typing import ArrayLike

from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.validation import tau_levels
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.expectiles import Expectiles


class KExpectiles(Clusterer):
    """K-means with a squared loss that weighs the two sides of a centre differently.

    With adaptive τ, each cluster learns the skew of each feature, and its centre is the median of
    its members. With `tau=0.5` the method is k-means.

    Parameters
    ----------
    n_clusters : int, default=8
    tau : "adaptive", float or array, default="adaptive"
        The expectile level, strictly between 0 and 1. An array is (p,) per feature, (K, 1) per
        cluster or (K, p); its row k belongs to the k-th starting centre, by the sum of coordinates.
    {shared parameters}

    Attributes
    ----------
    tau_ : array of shape (K, p)
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import KExpectiles
    >>> X = [[0.0], [1.0], [5.0], [100.0], [102.0], [110.0]]
    >>> model = KExpectiles(n_clusters=2, random_state=0).fit(X)
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    >>> model.cluster_centers_.round().tolist()
    [[1.0], [102.0]]
    """

    tau: str | ArrayLike

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        tau: str | ArrayLike = "adaptive",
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

    def _method(self, n_clusters: int, n_features: int) -> Expectiles:
        return Expectiles(tau_levels(self.tau, n_clusters, n_features))

    def _publish(self, predictor: Predictor) -> None:
        self.tau_ = predictor.params["tau"].copy()
