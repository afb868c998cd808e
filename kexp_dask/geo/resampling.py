"""Reading a raster as if it lay on another grid, and choosing that grid."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from affine import Affine

from kexp_dask._optional import require
from kexp_dask.geo.grid import TOLERANCE, Grid
from kexp_dask.geo.window import Reader, Window

# How several source pixels make one. Otherwise a pixel always takes the nearest.
Merging = Literal["average", "min", "max", "nearest"]
Resolution = Literal["finest", "coarsest"] | float

# Pixels are merged once the new ones are this many times as wide.
_LEAST_MERGED = 1.4
_MOST_SIDE = 2**21


def read_onto(
    target: Grid, window: Window, source: Grid, read: Reader, fill: np.ndarray, merging: Merging
) -> np.ndarray:
    """A window of `target`, from a raster on `source` of which `read` gives (bands, y, x).

    `fill` has a value for each band, masked if that is no nodata value, for pixels off the raster.
    """
    if source.difference(target) is None:
        return read(window)
    part = target.part(window)
    area = overlap(part, source)
    blank = np.broadcast_to(np.ma.getdata(fill)[:, None, None], (len(fill), *part.shape))
    if area is None:
        return blank
    is_merging = merging != "nearest" and pixel_ratio(target, source) >= _LEAST_MERGED
    if source.is_rectilinear and part.is_rectilinear and source.has_crs_of(part) and not is_merging:
        return _nearest(read(area), source.part(area), part, blank)
    warp = require("rasterio.warp", "raster", "Resampling")
    result = blank.copy()
    # Without a CRS, any will do, so long as it is the same.
    old, new = (grid.crs or "EPSG:3857" for grid in (source, target))
    for values, layer, nodata in zip(read(area), result, np.ma.array(fill).tolist(), strict=True):
        warp.reproject(
            values,
            layer,
            src_transform=source.part(area).transform,
            src_crs=old,
            src_nodata=nodata,
            dst_transform=part.transform,
            dst_crs=new,
            init_dest_nodata=False,
            resampling=warp.Resampling[merging if is_merging else "nearest"],
        )
    return result


def overlap(part: Grid, source: Grid) -> Window | None:
    """The window of `source` that covers `part`, or None if they do not meet."""
    if not (part.transform and source.transform):
        return tuple(slice(0, size) for size in source.shape)
    # Seen from the smaller, since a projection may fail far from its own zone.
    seen = _in_pixels_of(source, part)
    if pixel_ratio(part, source) * max(part.shape) > max(source.shape):
        back = _in_pixels_of(part, source)
        if back is not None and _clipped(back, part.shape, 1) is None:
            return None
        seen = np.array([(0, 0), source.shape]) if seen is None else seen
    return None if seen is None else _clipped(seen, source.shape, not source.has_crs_of(part))


def pixel_ratio(grid: Grid, other: Grid) -> float:
    """How many pixels of `other` one of `grid` is wide, at the centre of `other`."""
    row, column = np.divide(other.shape, 2)
    corners = _moved(np.add(row, [0, 1, 0]), np.add(column, [0, 0, 1]), other, grid)
    area = abs(np.linalg.det(corners[1:] - corners[0])) if np.isfinite(corners).all() else 1
    return float(1 / math.sqrt(area or 1))


def common_grid(grids: Sequence[Grid], resolution: Resolution) -> Grid:
    """The grid of the finest or the coarsest, or the finest one's area in pixels of a size."""
    first = grids[0]
    widths = [round(pixel_ratio(grid, first), 6) for grid in grids]
    chosen = grids[int(np.argmax(widths) if resolution == "coarsest" else np.argmin(widths))]
    if isinstance(resolution, str):
        return chosen
    a, b, _, d, e, _ = chosen.transform[:6]
    down, across = resolution / math.hypot(b, e), resolution / math.hypot(a, d)
    height, width = (
        math.ceil(n / by - TOLERANCE) for n, by in zip(chosen.shape, (down, across), strict=True)
    )
    if min(height, width) < 2 <= min(chosen.shape) or max(height, width) > _MOST_SIDE:
        raise ValueError(
            f"resolution={resolution:g} would give {height:,} x {width:,} pixels. It is in the "
            f"units of the CRS, in which a pixel is now {math.hypot(a, d):g} wide."
        )
    transform = chosen.transform @ Affine.scale(across, down)
    return replace(chosen, shape=(height, width), transform=transform, rpcs=None)


def covering_grid(grids: Sequence[Grid], resolution: Resolution) -> Grid:
    """A grid over all of these, in their commonest CRS, and aligned with one that has it."""
    if all(grid.difference(grids[0]) is None for grid in grids):
        return grids[0]
    crs, _ = Counter(grid.crs_name for grid in grids).most_common(1)[0]
    word: Any = "coarsest" if resolution == "coarsest" else "finest"
    base = common_grid([grid for grid in grids if grid.crs_name == crs], word)
    spans = [_in_pixels_of(base, grid) for grid in grids]
    if any(span is None for span in spans):
        raise ValueError(f"The scenes lie too far apart to be put on one grid in {crs}.")
    corners = np.vstack([span for span in spans if span is not None])
    top, left = np.floor(corners.min(axis=0) + TOLERANCE).tolist()
    height, width = np.ceil(corners.max(axis=0) - TOLERANCE - (top, left)).astype(int).tolist()
    return Grid((height, width), base.crs, base.transform @ Affine.translation(left, top))


def _moved(rows: np.ndarray, columns: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """Places in the pixels of `grid`, as (row, column) in those of `onto`."""
    x, y = grid.transform @ (columns, rows)
    x, y = grid.to_crs_of(onto, x, y)
    with np.errstate(invalid="ignore"):
        return np.column_stack((~onto.transform @ (x, y))[::-1])


def _in_pixels_of(onto: Grid, grid: Grid) -> np.ndarray | None:
    """The least and the greatest (row, column) of `onto` that `grid` reaches."""
    rows, columns = np.meshgrid(*(np.linspace(0, size, 9) for size in grid.shape))
    places = _moved(rows.ravel(), columns.ravel(), grid, onto)
    places = places[np.isfinite(places).all(axis=1)]
    return np.stack([places.min(axis=0), places.max(axis=0)]) if len(places) else None


def _clipped(span: np.ndarray, shape: tuple[int, int], margin: int) -> Window | None:
    starts = np.clip(np.floor(span[0] + TOLERANCE) - 2 * margin, 0, shape).astype(int).tolist()
    stops = np.clip(np.ceil(span[1] - TOLERANCE) + 2 * margin, 0, shape).astype(int).tolist()
    is_empty = any(start >= stop for start, stop in zip(starts, stops, strict=True))
    return None if is_empty else tuple(map(slice, starts, stops))


def _nearest(values: np.ndarray, source: Grid, target: Grid, blank: np.ndarray) -> np.ndarray:
    """As the warper would, but several times as fast, for grids that differ in size and origin."""
    a, _, c, _, e, f = (~source.transform @ target.transform)[:6]
    inside = []
    for axis, step, origin in ((2, a, c), (1, e, f)):
        index = np.floor(origin + step * (np.arange(blank.shape[axis]) + 0.5) + 1e-9).astype(int)
        kept = np.flatnonzero((index >= 0) & (index < values.shape[axis]))
        if not len(kept):
            return blank
        inside.append(slice(kept[0], kept[-1] + 1))
        if not np.array_equal(index[kept], np.arange(values.shape[axis])):
            values = values.take(index[kept], axis)
    if values.shape == blank.shape:
        return values
    result = blank.copy()
    result[:, inside[1], inside[0]] = values
    return result
