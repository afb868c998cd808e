"""One map of clusters or classes, opened with all that it says of itself."""

import os
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.class_maps import as_classes, without_band
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.opening import open_data
from kexp_dask.inputs.overlays.class_names import OwnNames
from kexp_dask.inputs.rows import is_frame
from kexp_dask.io.storage.locations import redact

_CHUNK_PIXELS = 2**22


class ClassMap(NamedTuple):
    array: xr.DataArray  # lazy (y, x) int32, with -1 where it has no class
    grid: Grid

    @classmethod
    def of(cls, labels: Any, legend: OwnNames, named: Any = ()) -> "ClassMap":
        """What `legend` calls unclassified is missing, unless it is among the `named`."""
        array = _one_map(labels)
        grid = grid_of(array)
        array = array.transpose(*grid.dims)
        if blank := [value for value in legend.unclassified if value not in named]:
            data = da.where(da.isin(array.data, blank), -1, array.data)
            array = array.copy(deep=False, data=data)
        return cls(array, grid)


def _one_map(labels: Any) -> xr.DataArray:
    is_path = isinstance(labels, str | os.PathLike)
    name = redact(labels) if is_path else "labels"
    labels = without_band(open_data(labels) if is_path else labels)
    if hasattr(labels, "dims") and labels.ndim > 2:
        labels = labels.squeeze([dim for dim in labels.dims[:-2] if labels.sizes[dim] == 1])
    if np.ndim(labels) != 2 or is_frame(labels):
        shape = "is a table" if is_frame(labels) else f"has the shape {np.shape(labels)}"
        raise ValueError(
            f"{name} must be one map of clusters, such as kexp map's .tif or .zarr, but {shape}."
        )
    return as_classes(_in_small_chunks(labels), name=name)


def _in_small_chunks(labels: Any) -> Any:
    """A chunk of bytes grows a dozen times on its way to the merged map."""
    data = labels.data if hasattr(labels, "dims") else labels
    if not isinstance(data, da.Array) or np.prod(data.chunksize) <= _CHUNK_PIXELS:
        return labels
    # In whole tiles of a GeoTIFF.
    data = data.rechunk(
        {0: max(_CHUNK_PIXELS // data.chunksize[1] // 256, 1) * 256}, method="tasks"
    )
    return labels.copy(deep=False, data=data) if hasattr(labels, "dims") else data
