"""An area of interest: what lies outside it is missing, and blocks that do are never read."""

import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task

from kexp_dask._messages import INPUT, ArgumentError
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import MASK
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.overlays.overlay import RasterOverlay, overlay_of
from kexp_dask.io.lazy import lazy_array
from kexp_dask.io.spill import Spill


@dataclass(frozen=True)
class Area:
    """Where on a grid the mask allows pixels."""

    inside: da.Array  # (y, x)
    is_occupied: np.ndarray  # for each of its blocks


def masked(cube: Cube, mask: Any) -> tuple[Cube, Area]:
    array = cube.array if cube.array.chunks else cube.array.chunk("auto")
    rows = array.isel({cube.band_dim: 0}, drop=True) if cube.band_dim else array
    if rows.ndim < 2:
        raise ArgumentError(f"mask needs an image, but {INPUT} is a list of rows")
    grid = cube.grid or grid_of(rows)
    overlay = overlay_of(mask, grid, "array")
    is_drawn = not isinstance(overlay, RasterOverlay)
    overlay = overlay.polygons() if is_drawn else overlay
    chunks = [array.chunksizes[dim] for dim in grid.dims]
    read = partial(Spill().read, "", overlay.covered, grid.shape, list(map(max, chunks)))
    inside = lazy_array(read, grid.shape, np.dtype(bool), chunks)
    meta = np.empty((0, 0), bool)
    is_occupied = inside.map_blocks(_any, chunks=(1, 1), meta=meta).compute()
    if not is_occupied.any():
        cause = "it covers no pixel's centre" if is_drawn else "it is zero or nodata all over it"
        if not overlay.meets(tuple(slice(0, size) for size in grid.shape)):
            cause = "it lies elsewhere. Check its CRS"
        raise ValueError(f"The mask {overlay.name} misses the scene: {cause}.")

    def only_occupied(variable: xr.Variable) -> Any:
        return _blanked(variable.data, variable.get_axis_num(grid.dims), is_occupied)

    valid = xr.Variable(grid.dims, inside)
    if MASK in array.coords:
        valid = (array[MASK].variable & valid).chunk(dict(zip(grid.dims, chunks, strict=True)))
    valid = valid.copy(data=only_occupied(valid))
    array = array.copy(deep=False, data=only_occupied(array.variable)).assign_coords({MASK: valid})
    return replace(cube, array=array, grid=grid), Area(inside, is_occupied)


def _any(block: np.ndarray) -> np.ndarray:
    return np.full((1, 1), (block if any(block.strides) else block[0, 0]).any())


def _blanked(values: Any, axes: tuple[int, ...], is_occupied: np.ndarray) -> da.Array:
    """`values` with zeros, which take no memory and no read, in the blocks that are not wanted."""
    name = f"masked-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {}
    for index in np.ndindex(values.numblocks):
        key = (name, *index)
        if is_occupied[tuple(index[axis] for axis in axes)]:
            layer[key] = Alias(key, (values.name, *index))
        else:
            shape = tuple(sizes[i] for sizes, i in zip(values.chunks, index, strict=True))
            layer[key] = Task(key, np.broadcast_to, values.dtype.type(0), shape)
    graph = HighLevelGraph.from_collections(name, layer, [values])
    return da.Array(graph, name, values.chunks, meta=values._meta)
