"""Reading a raster as if it lay on another grid, and choosing that grid."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from affine import Affine

from kexp_dask._optional import require
from kexp_dask.geo.grid import TOLERANCE, Grid
from kexp_dask.geo.longitudes import in_one_piece, nearest_turn, period_of, shifts_of, shortest_span
from kexp_dask.geo.window import Reader, Window, around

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
    result = np.broadcast_to(np.ma.getdata(fill)[:, None, None], (len(fill), *part.shape))
    for turned, area in _overlaps(part, source):
        is_merging = merging != "nearest" and pixel_ratio(target, source) >= _LEAST_MERGED
        has_crs = source.has_crs_of(part)
        # Between two CRSs, GDAL finds the turn itself.
        own = (turned if has_crs else source).part(area)
        if source.is_rectilinear and part.is_rectilinear and has_crs and not is_merging:
            result = _nearest(read(area), own, part, result)
        else:
            how = merging if is_merging else "nearest"
            result = _warped(read(area), own, part, result, fill, how)
    return result


def overlap(part: Grid, source: Grid) -> Window | None:
    """The window of `source` that covers `part`, or None if they do not meet."""
    areas = [area for _, area in _overlaps(part, source)]
    return around(areas) if areas else None


def footprint(source: Grid, target: Grid) -> Window:
    """A window of `target` outside which `source` has nothing."""
    whole = tuple(slice(0, size) for size in target.shape)
    if not (source.transform and target.transform):
        return whole
    span = _in_pixels_of(target, source)
    if span is None:
        return whole
    if not source.has_crs_of(target):
        if not np.isfinite(_lattice(source, target)).all():
            return whole
        # An edge bends between the points of the lattice.
        span = span + np.array([[-1], [1]]) * (np.ptp(span, axis=0).max() / 16 + 2)
    found = _at_each_turn(span, source, target, 0)
    return around([area for _, area in found]) if found else whole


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
    base, corners = _gathered(np.array(spans), base)
    top, left = np.floor(corners.min(axis=0) + TOLERANCE).tolist()
    height, width = np.ceil(corners.max(axis=0) - TOLERANCE - (top, left)).astype(int).tolist()
    return Grid((height, width), base.crs, base.transform @ Affine.translation(left, top))


def _gathered(spans: np.ndarray, base: Grid) -> tuple[Grid, np.ndarray]:
    """`base` and the corners of some spans in its pixels, on one side of the globe if they fit."""
    period = period_of(base.crs)
    if not (period and base.is_rectilinear):
        return base, spans.reshape(-1, 2)
    step, origin = base.transform.a, base.transform.c
    written = np.sort(origin + step * spans[..., 1], axis=1)
    ends = np.array(shortest_span(written, period))
    if ends[1] > max(period, written.max()):  # -5 to 5 reads better than 355 to 365.
        ends -= period
    # A turn need not be a whole number of pixels, so the grid is aligned where `base` comes to lie.
    middle = origin + step * base.shape[1] / 2
    shift = period * round((ends.mean() - middle) / period)
    rows, columns = (spans[..., 0].min(), spans[..., 0].max()), (ends - origin - shift) / step
    return _shifted(base, shift), np.column_stack([rows, columns])


def _shifted(grid: Grid, shift: float) -> Grid:
    return replace(grid, transform=Affine.translation(shift, 0) @ grid.transform) if shift else grid


def _overlaps(part: Grid, source: Grid) -> list[tuple[Grid, Window]]:
    """The windows of `source` that cover `part`: one for each side of its seam, if it has one.

    With each comes `source` itself, moved by the whole turns that bring it to `part`.
    """
    if not (part.transform and source.transform):
        return [(source, tuple(slice(0, size) for size in source.shape))]
    # Seen from the smaller, since a projection may fail far from its own zone.
    seen = _in_pixels_of(source, part)
    if pixel_ratio(part, source) * max(part.shape) > max(source.shape):
        back = _in_pixels_of(part, source)
        if back is not None and not _at_each_turn(back, source, part, 1):
            return []
        if seen is None:
            return [(source, tuple(slice(0, size) for size in source.shape))]
    is_foreign = not source.has_crs_of(part)
    found = [] if seen is None else _at_each_turn(seen, part, source, is_foreign)
    areas = [area for _, area in found]
    # Around a pole, the two sides are most of the source.
    is_most = 2 * sum(columns.stop - columns.start for _, columns in areas) > source.shape[1]
    return [(source, around(areas))] if is_foreign and is_most else found


def _at_each_turn(
    span: np.ndarray, owner: Grid, grid: Grid, margin: int
) -> list[tuple[Grid, Window]]:
    """The windows of `grid` that hold a span in its pixels, which is the extent of `owner`."""
    # Of the smaller pixel: a sliver of a coarse one may hold many that are fine.
    slack = TOLERANCE * min(1, np.ptp(span, axis=0).max() / max(*owner.shape, 1))
    inverse, found = ~grid.transform, []
    for shift in shifts_of(grid.crs):
        turned = span - shift * np.array([inverse.d, inverse.a])
        if area := _clipped(turned, grid.shape, margin, slack):
            found.append((_shifted(grid, shift), area))
    return found


def _moved(rows: np.ndarray, columns: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """Places in the pixels of `grid`, as (row, column) in those of `onto`."""
    x, y = grid.transform @ (columns, rows)
    if not grid.has_crs_of(onto):
        x, y = grid.to_crs_of(onto, x, y)
        x = in_one_piece(x, onto.crs)
    return _as_pixels(x, y, onto)


def _as_pixels(x: Any, y: Any, grid: Grid) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.column_stack((~grid.transform @ (x, y))[::-1])


def _lattice(grid: Grid, onto: Grid) -> np.ndarray:
    rows, columns = np.meshgrid(*(np.linspace(0, size, 9) for size in grid.shape))
    return _moved(rows.ravel(), columns.ravel(), grid, onto)


def _in_pixels_of(onto: Grid, grid: Grid) -> np.ndarray | None:
    """The least and the greatest (row, column) of `onto` that `grid` reaches."""
    places = _lattice(grid, onto)
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places):
        return None
    places = np.vstack([places, *_towards_the_poles(onto, grid, places[0])])
    return np.stack([places.min(axis=0), places.max(axis=0)])


def _towards_the_poles(onto: Grid, grid: Grid, anywhere: np.ndarray) -> Iterator[np.ndarray]:
    """Where in a grid of degrees `grid` comes nearest to each pole, which a lattice would miss."""
    period = period_of(onto.crs)
    if not (period and onto.projection.is_geographic and onto.is_rectilinear):
        return
    if period_of(grid.crs) and not (grid.projection.is_geographic and grid.projection.is_derived):
        # Its poles are lines, unless it is rotated.
        return
    middle, _ = grid.transform @ (grid.shape[1] / 2, grid.shape[0] / 2)
    for latitude in (-period / 4, period / 4):
        x, y = onto.to_crs_of(grid, 0.0, latitude)
        (pole,) = _as_pixels(nearest_turn(x, middle, grid.crs), y, grid)
        nearest = np.clip(pole, 0, grid.shape)
        if not np.isfinite(pole).all():
            continue
        if (nearest == pole).all():
            yield _as_pixels(np.array([-period, period]) / 2, np.full(2, latitude), onto)
        elif np.isfinite(row := _moved(nearest[:1], nearest[1:], grid, onto)[0, 0]):
            yield np.array([row, anywhere[1]])


def _clipped(span: np.ndarray, shape: tuple[int, int], margin: int, slack: float) -> Window | None:
    starts = np.clip(np.floor(span[0] + slack) - 2 * margin, 0, shape).astype(int).tolist()
    stops = np.clip(np.ceil(span[1] - slack) + 2 * margin, 0, shape).astype(int).tolist()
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


def _warped(
    bands: np.ndarray, source: Grid, target: Grid, blank: np.ndarray, fill: np.ndarray, how: str
) -> np.ndarray:
    warp = require("rasterio.warp", "raster", "Resampling")
    result = blank.copy()
    # Without a CRS, any will do, so long as it is the same.
    old, new = (grid.crs or "EPSG:3857" for grid in (source, target))
    # GDAL reads what lies within the target's outline, and so would miss a pole inside it.
    options = {"SOURCE_EXTRA": max(source.shape)} if how == "nearest" else {}
    for values, layer, nodata in zip(bands, result, np.ma.array(fill).tolist(), strict=True):
        warp.reproject(
            values,
            layer,
            src_transform=source.transform,
            src_crs=old,
            src_nodata=nodata,
            dst_transform=target.transform,
            dst_crs=new,
            init_dest_nodata=False,
            resampling=warp.Resampling[how],
            **options,
        )
    return result
