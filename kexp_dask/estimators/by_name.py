"""Estimators by the name of their method."""

from typing import Any

from kexp_dask.estimators.catalogue import OF_ROWS, estimator_class
from kexp_dask.estimators.validation import choice
from kexp_dask.estimators.warm_start import with_defaults_of_init


def make_estimator(method: str, **params: Any) -> Any:
    return estimator_class(OF_ROWS[choice("method", method, OF_ROWS)])().set_params(**params)


def fit(
    X: Any,
    n_clusters: int = 8,
    method: str = "expectiles",
    *,
    sample_weight: Any = None,
    **params: Any,
) -> Any:
    """Fit one of the methods to an array, a table or a path, and return the estimator.

    Parameters
    ----------
    X : array, DataFrame, DataArray, Dataset, path, or a list of one raster per band
    n_clusters : int, default=8
    method : str, default="expectiles"
        Or "oriented", "scaled", "fuzzy", "quantiles" or "linex".
    sample_weight : array with one value for each row, optional
    **params
        The estimator's other parameters.

    Examples
    --------
    >>> import kexp_dask as kx
    >>> kx.fit([[0], [1], [9], [10]], n_clusters=2).counts_.tolist()
    [2, 2]
    """
    params = with_defaults_of_init(method, params | {"n_clusters": n_clusters})
    return make_estimator(method, **params).fit(X, sample_weight=sample_weight)
