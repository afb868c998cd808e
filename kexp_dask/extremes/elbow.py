"""The elbow curve of ExtremesKMeans, over the number of clusters and α."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask.extremes.features import Tails
from kexp_dask.extremes.kmeans import ExtremesKMeans


def elbow_curve(
    Y: Any, ks: Iterable[int] = range(1, 11), alphas: Iterable[float] = (0.5,), **params: Any
) -> xr.DataArray:
    """The objective of `ExtremesKMeans` for each α and number of clusters, from one read of Y.

    Parameters
    ----------
    Y : array, DataFrame, DataArray, Dataset or path
    ks : numbers of clusters, default=1 to 10
    alphas : weights of the scedasis, default=(0.5,)
    **params
        The other parameters of `ExtremesKMeans`, except `checkpoint`.

    Returns
    -------
    DataArray of (alpha, n_clusters). A good K is one after which the curve falls slowly.
    """
    ks, alphas = _listed("ks", ks), _listed("alphas", alphas)
    if params.get("checkpoint") is not None:
        raise ValueError("checkpoint holds one fit, but an elbow curve makes many: leave it out")
    models = [ExtremesKMeans(k, alpha=alpha, **params) for alpha in alphas for k in ks]
    for model in models:
        model._checked_measure()
    tails = Tails.of(Y, models[0].get_params()).kept()
    n_usable = tails.count_usable(max(ks), stacklevel=3)
    # Popping lets go of each model, and of its labels, once it is fitted.
    inertias = [models.pop(0)._fit_tails(tails, n_usable).inertia_ for _ in range(len(models))]
    coords = [("alpha", np.array(alphas, float)), ("n_clusters", ks)]
    return xr.DataArray(np.reshape(inertias, (len(alphas), len(ks))), coords, name="inertia")


def _listed(name: str, values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed:
        raise ValueError(f"{name} is empty: give at least one value")
    return listed
