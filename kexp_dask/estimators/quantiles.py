"""The K-quantiles estimator."""

from typing import Any

from numpy.typing import ArrayLike

from kexp_dask.engine.predictor import Predictor
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.validation import choice
from kexp_dask.io.storage.locations import Location
from kexp_dask.methods.quantiles import Quantiles


class KQuantiles(Clusterer):
    """Clusters around quantiles, under an absolute loss that suits heavy tails.

    Parameters
    ----------
    n_clusters : int, default=8
    variant : {"CU", "CS", "VU", "VS"}, default="VS"
        The level θ is Common to all features or per Variable; features are Unscaled, or Scaled
        by a fitted λ, which makes their units irrelevant.
    {shared parameters}

    Attributes
    ----------
    theta_ : array of shape (p,)
    lambda_ : array of shape (p,)
        Per unit of the input if fitted, and otherwise 1.
    {shared attributes}

    Examples
    --------
    >>> from kexp_dask import KQuantiles
    >>> X = [[0.0], [1.0], [5.0], [100.0], [102.0], [110.0]]
    >>> KQuantiles(n_clusters=2, random_state=0).fit_predict(X).tolist()
    [0, 0, 0, 1, 1, 1]
    """

    variant: str

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        variant: str = "VS",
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

    def _method(self, n_clusters: int, n_features: int) -> Quantiles:
        variant = choice("variant", self.variant, ("CU", "CS", "VU", "VS"))
        return Quantiles(common_theta=variant[0] == "C", scaled=variant[1] == "S")

    def _publish(self, predictor: Predictor) -> None:
        self.theta_ = predictor.params["theta"].copy()
        unit = predictor.frame.unit if predictor.method.scale_free else 1
        self.lambda_ = predictor.params["lambda"] / unit
