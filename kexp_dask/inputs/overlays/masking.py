"""An area of interest: what lies outside it is missing, and blocks that do are never read."""

import uuid
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task

from kexp_dask._messages import INPUT, ArgumentError, listing
from kexp_dask.geo.georeference import georeferenced
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.longitudes import columns_holding
from kexp_dask.geo.window import Window, by_block
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import MASK
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.overlays.overlay import RasterOverlay, overlay_of
from kexp_dask.io.lazy import array_of_blocks
from kexp_dask.io.origins import Origin
from kexp_dask.io.spill import Spill


@dataclass(frozen=True)
class Area:
    """Where on a grid the masks allow pixels."""

    inside: da.Array  # (y, x)
    is_occupied: np.ndarray  # for each of its blocks


@dataclass(frozen=True)
class _Masks:
    kept: list[Any]
    excluded: list[Any]

    def near(self, window: Window) -> "_Masks":
        groups = self.kept, self.excluded
        return _Masks(*([each.near(window) for each in group] for group in groups))


def masked(cube: Cube, mask: Any, exclude: Any) -> tuple[Cube, Area]:
    """Within every `mask`, and outside all that `exclude` covers."""
    array = cube.array if cube.array.chunks else cube.array.chunk("auto")
    rows = array.isel({cube.band_dim: 0}, drop=True) if cube.band_dim else array
    if rows.ndim < 2:
        raise ArgumentError(f"mask needs an image, but {INPUT} is a list of rows")
    grid = cube.grid or grid_of(rows)
    kept, excluded = _overlays(mask, grid), _overlays(exclude, grid)
    chunks = [array.chunksizes[dim] for dim in grid.dims]
    spill, meta = Spill(), np.empty((0, 0), bool)
    readers = {
        index: partial(_made_once, spill, part)
        for index, _, part in by_block(_Masks(kept, excluded), chunks)
    }
    # Polygons have been read whole, but a raster may be read again for any block.
    rasters = [each for each in (*kept, *excluded) if isinstance(each, RasterOverlay)]
    origin = Origin(tuple(version for each in rasters for version in each.versions))
    inside = array_of_blocks(readers, chunks, meta.dtype, origin)
    is_occupied = inside.map_blocks(_any, chunks=(1, 1), meta=meta).compute()
    _check_meeting(kept, excluded, grid, bool(is_occupied.any()))

    def only_occupied(variable: xr.Variable) -> Any:
        return _blanked(variable.data, variable.get_axis_num(grid.dims), is_occupied)

    valid = xr.Variable(grid.dims, inside)
    if MASK in array.coords:
        valid = (array[MASK].variable & valid).chunk(dict(zip(grid.dims, chunks, strict=True)))
    valid = valid.copy(data=only_occupied(valid))
    array = array.copy(deep=False, data=only_occupied(array.variable)).assign_coords({MASK: valid})
    return replace(cube, array=array, grid=grid), Area(inside, is_occupied)


def cropped(cube: Cube, area: Area) -> Cube:
    """Cut to the least rectangle that holds the area."""
    assert cube.grid is not None
    grid = cube.grid
    rows, columns = map(
        np.flatnonzero, da.compute(area.inside.any(axis=1), area.inside.any(axis=0))
    )
    across, taken = columns_holding(columns, grid)
    window = slice(int(rows[0]), int(rows[-1]) + 1), across
    array = cube.array.isel(dict(zip(grid.dims, (window[0], taken), strict=True)))
    if not (grid.transform or grid.gcps or grid.rpcs):
        return replace(cube, array=array, grid=None)
    return replace(cube, array=georeferenced(array, grid.part(window)), grid=grid.part(window))


def _overlays(given: Any, grid: Grid) -> list[Any]:
    # Nested lists of numbers are one mask.
    is_several = isinstance(given, list | tuple) and not any(map(_is_line, given))
    sources = [] if given is None else given if is_several else [given]
    overlays = (overlay_of(source, grid, "array") for source in sources)
    return [each if isinstance(each, RasterOverlay) else each.polygons() for each in overlays]


def _is_line(item: Any) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and np.ndim(item) == 1


def _made_once(spill: Spill, masks: _Masks, window: Window) -> np.ndarray:
    shape = [part.stop - part.start for part in window]
    return spill.read(window, lambda _: _inside(masks, window), shape, shape, np.s_[:, :])


def _inside(masks: _Masks, window: Window) -> np.ndarray:
    """A block that is all of one value takes no memory."""
    shape = [part.stop - part.start for part in window]
    inside = np.broadcast_to(True, shape)
    for overlay, wanted in (
        *((each, True) for each in masks.kept),
        *((each, False) for each in masks.excluded),
    ):
        covered = overlay.covered(window)
        if any(covered.strides):
            inside = inside & (covered == wanted)
        elif covered[0, 0] != wanted:
            return np.broadcast_to(False, shape)
    return inside


def _check_meeting(kept: list[Any], excluded: list[Any], grid: Grid, has_pixels: bool) -> None:
    whole = tuple(slice(0, size) for size in grid.shape)
    for overlay in excluded:
        if not overlay.meets(whole):
            message = f"{overlay.name} excludes nothing: it lies elsewhere. Check its CRS."
            warnings.warn(message, stacklevel=2)
    if has_pixels:
        return
    for overlay in kept:
        if not overlay.meets(whole):
            cause = "it lies elsewhere. Check its CRS"
        elif len(kept) > 1 or excluded:
            continue
        elif isinstance(overlay, RasterOverlay):
            cause = "it is zero or nodata all over it"
        else:
            cause = "it covers no pixel's centre"
        raise ValueError(f"The mask {overlay.name} misses the scene: {cause}.")
    inside, outside = (listing([each.name for each in group]) for group in (kept, excluded))
    places = [f"inside {inside}"] * bool(kept) + [f"outside {outside}"] * bool(excluded)
    raise ValueError(f"The masks leave no pixel: none lies {' and '.join(places)}.")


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
