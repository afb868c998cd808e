"""The one grid on which rasters that differ in theirs are read."""

import math
from collections.abc import Sequence
from typing import Any

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import common_grid, covering_grid, overlap
from kexp_dask.io.read.raster import Band
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.storage.locations import redact

JOIN_ADVICE = "say how to join them: join='mosaic', 'median' or 'stack' (--join)"
# With more blank ground between scenes than this, one of them is most likely a mistake.
_MOST_SPARSENESS = 200
# A size that multiplies the pixels by more than this is in the wrong units, unless they stay few.
_MOST_GROWTH, _FEW_PIXELS = 1000, 2**22


def grid_of_bands(bands: Sequence[Band], resolution: Any) -> Grid:
    """That of one of the files."""
    first, *others = dict.fromkeys(band.file for band in bands)
    odd = [(file, how) for file in others if (how := file.grid.difference(first.grid))]
    for file, difference in odd:
        whole = tuple(slice(0, size) for size in first.grid.shape)
        is_apart = overlap(first.grid.part(whole), file.grid) is None
        if resolution is None or is_apart:
            resample = "choose a grid with resolution='finest', 'coarsest' or a size (--resolution)"
            raise ValueError(
                f"{redact(file.path)} is not on the grid of {redact(first.path)}: {difference}. "
                + ("" if is_apart else f"If they are bands of one scene, {resample}. ")
                + f"If they are separate scenes, {JOIN_ADVICE}."
            )
    if not odd:
        return first.grid
    check_placed(bands)
    word: Any = "coarsest" if resolution == "coarsest" else "finest"
    return common_grid([file.grid for file in (first, *others)], word)


def sized(grid: Grid, resolution: Any) -> Grid:
    if resolution is None or isinstance(resolution, str):
        return grid
    if grid.transform is None:
        raise ValueError("resolution needs a georeferenced input, to tell the size of its pixels")
    new = common_grid([grid], resolution)
    growth = math.prod(new.shape) / math.prod(grid.shape)
    if growth > _MOST_GROWTH and math.prod(new.shape) > _FEW_PIXELS:
        raise ArgumentError(
            f"{arg('resolution', f'{resolution:g}')} would cut each pixel into {growth:,.0f}. It "
            "is in the units of the CRS, in which a pixel is now "
            f"{resolution * math.sqrt(growth):.4g} wide."
        )
    return new


def grid_over(scenes: Sequence[Scene], resolution: Any) -> Grid:
    grids = [scene.grid for scene in scenes]
    if any(grid.difference(grids[0]) for grid in grids):
        check_placed([band for scene in scenes for band in scene.bands])
    grid = covering_grid(grids, resolution)
    sizes = [each.shape[0] * each.shape[1] for each in (grid, *grids)]
    if sizes[0] > max(_MOST_SPARSENESS * sum(sizes[1:]), 2**30):
        raise ValueError(
            "The scenes lie so far apart that one map of them would have {:,} x {:,} pixels, "
            "nearly all blank. Fit one, and predict the others.".format(*grid.shape)
        )
    return sized(grid, resolution)


def check_placed(bands: Sequence[Band]) -> None:
    has_crs = any(band.file.grid.crs for band in bands)
    for file in (band.file for band in bands):
        if file.grid.transform is None or (has_crs and not file.grid.crs):
            raise ValueError(
                f"{redact(file.path)} is not on the grid of the other files, and cannot be put on "
                f"it: it has no {'CRS' if file.grid.transform else 'transform'}."
            )
