"""Pictures repainted by cluster, and how far they are from the original (Wang et al. 2021).

Results are floats in the units of `cluster_centers_`, that is after any scale and offset in the
metadata, with NaN for a missing pixel. They are lazy for lazy input.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.units import Encoding
from kexp_dask.estimators.fitted import FittedClusters
from kexp_dask.estimators.validation import integer, number
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.matching import Expected
from kexp_dask.inputs.metadata.missing import is_present
from kexp_dask.inputs.opening import is_paths, open_data
from kexp_dask.inputs.rows import Input

__all__ = ["isolate", "mse", "psnr", "repaint"]


def repaint(model: Any, X: Any) -> Any:
    """X with each pixel replaced by the centre of its cluster.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataArray, Dataset or path
        The result has its dimensions, in its order.

    Examples
    --------
    >>> import kexp_dask as kx
    >>> X = [[0], [2], [250], [254]]
    >>> repaint(kx.fit(X, 2, tau=0.5), X).tolist()
    [[1.0], [1.0], [252.0], [252.0]]
    """
    fitted = FittedClusters(model)
    data = fitted.read(X)
    labels = fitted.labels(data)
    # Label -1 picks the last row.
    palette = np.vstack([fitted.where_seen(fitted.centres), np.full(data.n_features, np.nan)])
    palette = palette.astype(natural_precision(data.values.dtype))
    pixels = labels.map_blocks(
        partial(np.take, palette, axis=0),
        new_axis=labels.ndim,
        chunks=(*labels.chunks, (data.n_features,)),
        meta=np.empty((0,) * (labels.ndim + 1), palette.dtype),
    )
    return _laid_out_like(X, pixels, data)


def isolate(model: Any, X: Any, cluster: int) -> Any:
    """X with the pixels of one cluster as they are, and all others NaN.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataArray, Dataset or path
        The result has its dimensions, in its order.
    cluster : int
        From 0, as in the labels.
    """
    fitted = FittedClusters(model)
    data = fitted.read(X)
    if integer("cluster", cluster, 0) >= fitted.n_clusters:
        raise ValueError(f"cluster must be from 0 to {fitted.n_clusters - 1}, got {cluster}")
    source = data.source()
    members = replace(source, usable=fitted.labels(data) == cluster)
    pixels = physical_values(members, natural_precision(data.values.dtype))
    return _laid_out_like(X, pixels, data)


def mse(X: Any, Y: Any, *, feature_dim: str | int | None = None) -> Any:
    """The mean squared difference of two images, over all bands.

    Values missing from either are left out; with none left, the result is NaN.

    Parameters
    ----------
    X, Y : array, DataArray, Dataset or path
        Two of xarray's objects are matched by their dimensions and bands, others by position.
    feature_dim : str or int, optional
        The bands of a DataArray, where that is not `band`.

    Returns
    -------
    A float, or a 0-d Dask array if either image is lazy.

    Examples
    --------
    >>> mse(np.uint8([[0, 255]]), np.uint8([[4, 253]]))
    10.0
    """
    return _mse(_image(X, feature_dim), _image(Y, feature_dim))


def psnr(X: Any, Y: Any, *, peak: float | None = None, feature_dim: str | int | None = None) -> Any:
    """The peak signal-to-noise ratio of Y against the original X, in decibels.

    It is 10·log10(peak² / mse), and infinite for equal images.

    Parameters
    ----------
    X, Y, feature_dim
        As for `mse`.
    peak : float, optional
        The range of possible values. By default that of X's integer type, times any scale in its
        metadata: 255 for 8-bit data. Floats have no default.

    Examples
    --------
    >>> round(psnr(np.uint8([[0, 255]]), np.uint8([[4, 253]])), 2)
    38.13
    """
    original = _image(X, feature_dim)
    peak = _default_peak(original) if peak is None else number("peak", peak, 0, inclusive=False)
    error = _mse(original, _image(Y, feature_dim))
    if isinstance(error, da.Array):
        return error.map_blocks(_decibels, peak, dtype=np.float64)
    return float(_decibels(error, peak))


def physical_values(source: Source, dtype: Any = np.float64) -> da.Array:
    """The source's (..., features) values after scale and offset, and NaN where missing."""
    axes = tuple(range(source.values.ndim))
    usable = (None, None) if source.usable is None else (source.usable, axes[:-1])
    decode, meta = partial(_decode, source.encoding, dtype), np.empty((0,) * len(axes), dtype)
    return da.blockwise(decode, axes, source.values, axes, *usable, meta=meta, align_arrays=False)


def _decode(encoding: Encoding, dtype: Any, block: np.ndarray, usable: Any) -> np.ndarray:
    stored, missing = np.ma.getdata(block), ~is_present(block, encoding.nodata)
    if usable is not None:
        missing |= ~np.asarray(usable, bool)[..., None]
    return np.where(missing, np.nan, encoding.decode(stored)).astype(dtype, copy=False)


def _laid_out_like(X: Any, pixels: da.Array, data: Input) -> Any:
    """(..., the model's features) pixels in the layout of X, without its stale metadata."""
    order = sorted(range(data.n_features), key=lambda n: data.features[n].place)
    pixels = pixels if order == sorted(order) else pixels[..., order]
    pixels = da.moveaxis(pixels, -1, data.feature_axis)
    values = pixels if data.is_lazy else pixels.compute()
    if (template := data.template) is None:
        return values

    dims = list(template.dims)
    dims.insert(data.feature_axis, data.feature_dim)
    array = xr.DataArray(values, template.coords, dims, attrs=template.attrs)
    array.encoding.update(template.encoding)
    if data.names:
        array = array.assign_coords({data.feature_dim: [data.features[n].name for n in order]})
    if not isinstance(X, xr.Dataset):
        return array.rename(getattr(X, "name", None) if hasattr(X, "dims") else None)
    # A Dataset has its bands in one variable, or a variable for each.
    if data.feature_dim in X.dims:
        return array.to_dataset(name="_".join(data.recipe.variables))
    names = [data.features[n].name for n in order]
    return xr.Dataset({name: array[n].drop_vars("band") for n, name in enumerate(names)})


def _image(X: Any, feature_dim: str | int | None) -> Input:
    X = open_data(X) if is_paths(X) else X
    # A plain array's bands are all stored alike, so any axis will do.
    return as_input(X, feature_dim if hasattr(X, "dims") else -1)


def _mse(first: Input, second: Input) -> Any:
    if first.names and second.names:
        second = second.take(Expected(first.n_features, first.names).positions(second))
    x, y = (physical_values(each.source().measured()) for each in (first, second))
    if first.template is None or second.template is None:
        x, y = da.moveaxis(x, -1, first.feature_axis), da.moveaxis(y, -1, second.feature_axis)
    else:
        y = y.transpose(*_matching_axes(first.template, second.template), y.ndim - 1)
    if x.shape != y.shape:
        raise ValueError(f"X and Y must have the same shape, got {x.shape} and {y.shape}")
    squares = (x - y) ** 2
    count = (~da.isnan(squares)).sum()
    error = da.nansum(squares) / da.where(count > 0, count, np.nan)
    return error if first.is_lazy or second.is_lazy else float(error)


def _matching_axes(first: xr.DataArray, second: xr.DataArray) -> tuple[int, ...]:
    """The axes of the second that correspond to those of the first."""
    if set(first.dims) != set(second.dims):
        raise ValueError(f"X and Y must have the same dimensions, got {first.dims}, {second.dims}")
    try:
        xr.align(first, second, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"X and Y must lie on the same grid: {error}") from error
    return second.get_axis_num(first.dims)


def _default_peak(data: Input) -> float:
    dtype, gains = data.values.dtype, np.unique(np.abs(data.encoding.gain))
    if dtype.kind not in "iu" or len(gains) > 1:
        cause = f"is {dtype}" if len(gains) == 1 else "has bands of different scales"
        raise ValueError(
            f"X {cause}, so its range of possible values is unknown. Give it as peak: "
            "255 for values from an 8-bit image, or 1 for values from 0 to 1"
        )
    return float((2 ** (8 * dtype.itemsize) - 1) * gains[0])


def _decibels(error: Any, peak: float) -> Any:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(peak) - 10 * np.log10(error)
