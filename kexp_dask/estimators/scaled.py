"""The scaled K-expectiles estimator."""

from typing import Any

from numpy.typing import ArrayLike

from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.probabilistic import ProbabilisticClusterer
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.scaled import ScaledExpectiles, tau_of


class ScaledKExpectiles(ProbabilisticClusterer):
    """K-expectiles for classes of unequal spread and size.

    Each cluster has a scale below and a scale above its centre for each feature, so a tight class
    beside a broad one is cut in the right place.

    Parameters
    ----------
    n_clusters : int, default=8
    {shared parameters}

    Attributes
    ----------
    tau_ : array of shape (K, p)
    scales_ : array of shape (K, p, 2)
        The scales below and above the centre, in the input's units, or with `scale="log"` in
        those of the logarithm; 0 for a constant feature.
    proportions_ : array of shape (K,)
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import ScaledKExpectiles
    >>> X = [[0.0], [1.0], [5.0], [100.0], [102.0], [110.0]]
    >>> ScaledKExpectiles(n_clusters=2, random_state=0).fit(X).proportions_.tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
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

    def _method(self, n_clusters: int, n_features: int) -> ScaledExpectiles:
        return ScaledExpectiles()

    def _publish(self, predictor: Predictor) -> None:
        self.tau_ = tau_of(predictor.params["scales"])
        self.scales_ = predictor.params["scales"] * predictor.frame.unit[:, None]
        self.proportions_ = predictor.params["proportions"].copy()
