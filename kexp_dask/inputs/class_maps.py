"""Labels and memberships that users hand back, perhaps masked, cut or read from a file."""

import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.inputs.metadata.attributes import MASK, per_band
from kexp_dask.inputs.metadata.missing import markers
from kexp_dask.inputs.rows import as_array, check_numeric, measured
from kexp_dask.inputs.template import template_of

MOST_CLASSES = 2**16  # in a map that does not say how many it has


def without_band(labels: Any) -> Any:
    """A class map that was read from a raster has a band dimension of length 1."""
    is_one_band = getattr(labels, "sizes", {}).get("band") == 1
    return labels.squeeze("band").drop_vars("band", errors="ignore") if is_one_band else labels


def declared_gaps(labels: Any) -> tuple[float, ...]:
    """The values by which the metadata of a map marks missing pixels."""
    is_labelled = isinstance(labels, xr.DataArray)
    attrs = per_band(labels, None)[0] if is_labelled else dict(getattr(labels, "attrs", {}))
    return markers(attrs, {}, labels.dtype if is_labelled else np.dtype(np.float64))


def as_lazy(given: Any, name: str) -> xr.DataArray:
    """Any array as a lazy DataArray of known shape, which keeps only what places it."""
    values = da.asarray(measured(as_array(given)), asarray=False)
    check_numeric(values.dtype, name)
    if not isinstance(given, xr.DataArray):
        return xr.DataArray(values, name=name)
    if math.isnan(given.size):
        given = xr.DataArray(values, dims=given.dims, attrs=given.attrs)
    array = template_of(given, ()).copy(deep=False, data=values).rename(name)
    return array.where(given[MASK].variable) if MASK in given.coords else array


def as_classes(labels: Any, n_clusters: int | None = None, name: str = "labels") -> xr.DataArray:
    """Lazy int32 labels, with -1 wherever they are missing. Other values raise when computed."""
    labels = without_band(labels)
    array = as_lazy(labels, "labels")
    # A marker that is a class was left on the labels by the scene that they came from.
    gaps = [gap for gap in declared_gaps(labels) if not 0 <= gap < (n_clusters or 0)]
    # rioxarray clips by way of NaN, which becomes the least integer.
    gaps += [np.iinfo(np.int32).min] if hasattr(labels, "dims") else []
    convert = partial(_checked_classes, name, gaps, n_clusters or MOST_CLASSES)
    meta = np.empty((0,) * array.ndim, np.int32)
    return array.copy(deep=False, data=array.data.map_blocks(convert, meta=meta))


def _checked_classes(
    name: str, gaps: list[float], n_clusters: int, block: np.ndarray
) -> np.ndarray:
    values = np.ma.getdata(block)
    is_whole = values.dtype.kind != "f"
    has_gaps = np.ma.is_masked(block) or any(0 <= gap < n_clusters for gap in gaps)
    is_plain = is_whole and not has_gaps and _are_classes(values, n_clusters)
    if not is_plain:
        is_missing = np.ma.getmaskarray(block) | np.isnan(values) | np.isin(values, gaps)
        values = np.where(is_missing, np.int32(-1), values)
    if not (is_plain or (_are_classes(values, n_clusters) and np.all(values == np.rint(values)))):
        wrong = values[(values < -1) | (values >= n_clusters) | (values != np.rint(values))][0]
        raise ValueError(
            f"{name} must be whole numbers from 0 to {n_clusters - 1}, or -1 or NaN where "
            f"missing, but one is {wrong}"
        )
    return values.astype(np.int32, copy=False)


def _are_classes(values: np.ndarray, n_clusters: int) -> bool:
    return not values.size or bool(values.min() >= -1 and values.max() < n_clusters)
