"""The dimensions and coordinates of an input's rows, which its results take."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from kexp_dask.engine.data.source import Array
from kexp_dask.inputs.metadata.attributes import METADATA_COORDS
from kexp_dask.inputs.metadata.placement import PLACING_ATTRS


def template_of(array: xr.DataArray, without: tuple[Hashable, ...]) -> xr.DataArray:
    """All that places the rows of `array`, over values that take no memory."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim not in without}
    stale = [
        name
        for name, coord in array.coords.items()
        if not set(coord.dims) <= sizes.keys() or name in METADATA_COORDS
    ]
    nothing = np.broadcast_to(np.int8(0), tuple(sizes.values()))
    template = xr.DataArray(nothing, coords=array.drop_vars(stale).coords, dims=tuple(sizes))
    if grid_mapping := array.encoding.get("grid_mapping", array.attrs.get("grid_mapping")):
        template.encoding["grid_mapping"] = grid_mapping
    template.attrs = {name: array.attrs[name] for name in PLACING_ATTRS if name in array.attrs}
    return template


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
