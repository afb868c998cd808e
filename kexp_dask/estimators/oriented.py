"""The oriented K-expectiles estimator."""

from typing import Any

from numpy.typing import ArrayLike

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.probabilistic import ProbabilisticClusterer
from kexp_dask.estimators.validation import MOST_CENTER_VALUES, integer, tau_levels
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.oriented import OrientedExpectiles


class OrientedKExpectiles(ProbabilisticClusterer):
    """K-expectiles for classes whose features rise and fall together, as bands do.

    Each cluster has a covariance, a heavy tail, and an expectile level along each of its axes.

    Parameters
    ----------
    n_clusters : int, default=8
    tau : "adaptive", float or array, default=0.5
        The expectile level, strictly between 0 and 1; "adaptive" follows each cluster's skewness.
        An array is (r,) per component, (K, 1) per cluster or (K, r).
    n_components : int, default=10
        Data with more features is reduced to this many principal components, inside the model.
        So r is the lesser of this and p.
    {shared parameters}

    Attributes
    ----------
    components_ : array of shape (r, p)
        Rows that take a residual, after any `scale`, to the coordinates of `covariances_`.
        Without a reduction, each divides one feature by its standard deviation.
    covariances_ : array of shape (K, r, r)
    tau_ : array of shape (K, r)
    proportions_ : array of shape (K,)
        The prior of each cluster: its share of the rows, drawn towards equal shares.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import OrientedKExpectiles
    >>> X = [[0, 0], [1, 1], [2, 2], [20, 2], [21, 1], [22, 0]]
    >>> model = OrientedKExpectiles(n_clusters=2, random_state=0).fit(X)
    >>> (model.covariances_[:, 0, 1] > 0).tolist()
    [True, False]
    """

    tau: str | ArrayLike
    n_components: int

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        tau: str | ArrayLike = 0.5,
        n_components: int = 10,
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

    def _method(self, n_clusters: int, n_features: int) -> OrientedExpectiles:
        n_axes = min(integer("n_components", self.n_components, 1), n_features)
        if n_clusters * n_axes**2 > MOST_CENTER_VALUES:
            raise ArgumentError(
                f"{arg('n_components', self.n_components)} with {arg('n_clusters', n_clusters)} is "
                f"above the limit of {MOST_CENTER_VALUES:,} clusters × components²"
            )
        return OrientedExpectiles(n_axes, tau_levels(self.tau, n_clusters, n_axes))

    def _publish(self, predictor: Predictor) -> None:
        self.components_ = predictor.params["axes"].copy()
        self.covariances_ = predictor.params["covariances"].copy()
        self.tau_ = predictor.params["tau"].copy()
        self.proportions_ = predictor.params["proportions"].copy()
