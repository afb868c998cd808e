"""xarray in, xarray out."""

import numbers
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._messages import listing
from kexp_dask.engine.source import Array
from kexp_dask.inputs.data import Input
from kexp_dask.inputs.metadata import (
    ENCODING_NAMES,
    encoding_from,
    join_encodings,
    with_declared_sign,
)

_USUAL_FEATURE_DIMS = ("band", "bands", "feature", "features", "variable", "channel")
_MASK = "valid_mask"


def from_xarray(data: xr.DataArray | xr.Dataset, feature_dim: Any) -> Input:
    if isinstance(data, xr.Dataset):
        variables = _feature_variables(data)
        dim = feature_dim if feature_dim is not None else "band"
        if len(variables) > 1 or dim not in variables[0].dims:
            return _from_variables(variables)
        data = variables[0]

    dim = _find_feature_dim(data, feature_dim)
    per_band = {name: data[name].values for name in ENCODING_NAMES if name in data.coords}
    values = _array_of(data)
    encoding = encoding_from(data.attrs | per_band, data.sizes[dim], values.dtype)
    names = tuple(map(str, data[dim].values)) if dim in data.coords else None
    template = _template(data, without=dim)
    axis = data.dims.index(dim)
    return Input(values, axis, encoding, names, _mask(data, template), template)


def _find_feature_dim(data: xr.DataArray, feature_dim: Any) -> Hashable:
    if data.ndim < 2:
        raise ValueError(f"X must have rows and features, but has only the dimensions {data.dims}")
    if isinstance(feature_dim, numbers.Integral) and -data.ndim <= int(feature_dim) < data.ndim:
        return data.dims[int(feature_dim)]
    for dim in _USUAL_FEATURE_DIMS if feature_dim is None else [feature_dim]:
        if dim in data.dims:
            return dim
    raise ValueError(
        f"X has no dimension {'band' if feature_dim is None else feature_dim!r}. Set feature_dim "
        f"to the one that holds its features: {listing(data.dims)}. "
        "For a single band, pass X.expand_dims('band')"
    )


def _feature_variables(dataset: xr.Dataset) -> list[xr.DataArray]:
    """The data variables, less the CRS and cell bounds, which files often leave among them."""
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    helpers = [name for name, each in dataset.data_vars.items() if not each.ndim or name in bounds]
    variables = list(dataset.set_coords(helpers).data_vars.values())
    if not variables or any(set(each.dims) != set(variables[0].dims) for each in variables):
        found = listing([f"{each.name} {each.dims}" for each in variables]) or "none"
        raise ValueError(
            f"The variables of a Dataset are its features, and must have the same dimensions. "
            f"Select some of: {found}"
        )
    return variables


def _from_variables(variables: list[xr.DataArray]) -> Input:
    first = variables[0]
    if wrong := [f"{v.name} ({v.dtype})" for v in variables if v.dtype.kind not in "biuf"]:
        raise ValueError(f"X must hold real numbers, unlike its variables {listing(wrong)}")
    arrays = [_array_of(each.transpose(*first.dims)) for each in variables]
    stack: Any = da.stack if any(isinstance(each, da.Array) for each in arrays) else np.stack
    dtypes = tuple(each.dtype for each in arrays)
    pairs = zip(variables, dtypes, strict=True)
    encoding = join_encodings([encoding_from(each.attrs, 1, dtype) for each, dtype in pairs])
    names = tuple(str(each.name) for each in variables)
    template = _template(first, without=None)
    return Input(stack(arrays), 0, encoding, names, _mask(first, template), template, dtypes)


def _array_of(data: xr.DataArray) -> Array:
    # A file opened without chunks is not loaded yet, and may well not fit.
    if data.chunks is None and not data.variable._in_memory:
        data = data.chunk("auto")
    return with_declared_sign(data.to_numpy() if data.chunks is None else data.data, data.attrs)


def _template(data: xr.DataArray, without: Hashable | None) -> xr.DataArray:
    """The dimensions and coordinates of the rows, over an array that takes no memory."""
    sizes = {dim: size for dim, size in data.sizes.items() if dim != without}
    stale = [
        name
        for name, coord in data.coords.items()
        if not set(coord.dims) <= sizes.keys() or name in (_MASK, *ENCODING_NAMES)
    ]
    nothing = np.broadcast_to(np.int8(0), tuple(sizes.values()))
    template = xr.DataArray(nothing, coords=data.drop_vars(stale).coords, dims=tuple(sizes))
    if grid_mapping := data.encoding.get("grid_mapping", data.attrs.get("grid_mapping")):
        template.encoding["grid_mapping"] = grid_mapping
    if "crs" in data.attrs:
        template.attrs["crs"] = data.attrs["crs"]
    return template


def _mask(data: xr.DataArray, template: xr.DataArray) -> Array | None:
    return aligned_to_template(data[_MASK], template, _MASK) if _MASK in data.coords else None


def aligned_to_template(per_row: xr.DataArray, template: xr.DataArray, name: str) -> Array:
    try:
        per_row, _ = xr.align(per_row, template, join="exact", copy=False)
        return per_row.variable.set_dims(dict(template.sizes)).data
    except ValueError as error:
        raise ValueError(f"{name} does not lie on the rows of X: {error}") from error


def like_template(values: Array, template: xr.DataArray, name: str) -> xr.DataArray:
    cluster = "cluster"
    while cluster in template.dims or cluster in template.coords:
        cluster += "_"
    dims = (*template.dims, cluster)[: values.ndim]
    result = xr.DataArray(values, template.coords, dims, name, template.attrs)
    if values.ndim > template.ndim:
        result = result.assign_coords({cluster: np.arange(values.shape[-1])})
    result.encoding.update(template.encoding)
    return result
