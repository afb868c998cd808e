"""Points and polygons from any CRS, in the pixels of a grid.

A pixel belongs to a polygon if its centre does, in the polygon's own CRS. No projection holds for
the whole globe, so polygons are cut to the grid's footprint before they are projected. A grid that
has no simple footprint, because it holds a pole, a seam or the rim of the world, is halved until
its parts have one. In the few small parts that never do, each centre is tested.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kexp_dask.geo.grid import Grid
from kexp_dask.geo.longitudes import in_one_piece, nearest_turn, shifts_of
from kexp_dask.geo.outlines import bent, cut_to, shapely, single_parts
from kexp_dask.geo.window import Window

Pieces = tuple[np.ndarray, np.ndarray]  # polygons in pixels, and the position of each one's owner

# A footprint has this many edges a side. In pixels: it runs so far inside the window's own rim,
# which may be the world's, and may stray so far from that course.
_EDGES, _INSET, _STRAY = 24, 0.25, 0.1
_MOST_TESTED = 64**2
# A change of datum may not lead back to the same spot, but a place off the globe misses by more.
_ROUND_TRIP_METRES, _EARTH_METRES = 1000, 6.4e6


def points_on(grid: Grid, points: np.ndarray, crs: str | None) -> np.ndarray:
    """In pixels, and empty where the grid's CRS has no place for them."""
    way = _Way(Grid((0, 0), crs), grid)
    places = shapely.get_coordinates(points)
    moved = way.to_pixels(places, way.middle_of(_whole(grid)))
    if not way.own.has_crs_of(grid):
        # Some projections show the far side of the globe through the near one.
        with np.errstate(invalid="ignore"):
            missed = np.column_stack(grid.to_crs_of(way.own, *grid.transform @ moved.T)) - places
            missed[:, 0] = nearest_turn(missed[:, 0], 0, crs)
            moved[~(np.hypot(*missed.T) * _metres(way.own) < _ROUND_TRIP_METRES)] = np.nan
    is_placed = np.isfinite(moved).all(axis=1)
    return np.where(is_placed, shapely.points(np.nan_to_num(moved)), shapely.Point())


def polygons_on(grid: Grid, polygons: np.ndarray, crs: str | None) -> Pieces:
    """What lies on the grid of each single polygon."""
    way, tree = _Way(Grid((0, 0), crs), grid), shapely.STRtree(polygons)
    is_same = way.own.has_crs_of(grid)
    found = list(_scaled(way, tree) if is_same else _projected(way, tree, _whole(grid)))
    pieces, owners = zip((polygons[:0], np.zeros(0, int)), *found, strict=True)
    return np.concatenate(pieces), np.concatenate(owners)


@dataclass(frozen=True)
class _Way:
    """Between the shapes' own CRS and a grid's pixels. Points are (n, 2), with x first."""

    own: Grid
    grid: Grid

    def middle_of(self, window: Window) -> float:
        """Its x in the grid's CRS."""
        row, column = ((part.start + part.stop) / 2 for part in window)
        return float((self.grid.transform @ (column, row))[0])

    def to_pixels(self, places: np.ndarray, near: Any) -> np.ndarray:
        x, y = self.own.to_crs_of(self.grid, *places.T)
        with np.errstate(invalid="ignore"):
            return np.column_stack(~self.grid.transform @ (nearest_turn(x, near, self.grid.crs), y))

    def to_places(self, pixels: np.ndarray) -> np.ndarray:
        """NaN for those that are off the globe, or beyond the reach of the shapes' CRS."""
        near = (self.grid.transform @ pixels.T)[0]
        size = math.sqrt(abs(self.grid.transform.determinant)) * _metres(self.grid)
        with np.errstate(invalid="ignore"):
            places = self._inverse(pixels)
            missed = self.to_pixels(places, near) - pixels
            distance = np.hypot(*missed.T)
            is_placed = distance < max(_ROUND_TRIP_METRES / size, _STRAY)
            is_off = is_placed & (distance > _STRAY / 100)
            places[is_off] = self._inverse((pixels - missed)[is_off])
        return np.where(is_placed[:, None] & np.isfinite(places), places, np.nan)

    def _inverse(self, pixels: np.ndarray) -> np.ndarray:
        return np.column_stack(self.grid.to_crs_of(self.own, *self.grid.transform @ pixels.T))


def _scaled(way: _Way, tree: Any) -> Iterator[Pieces]:
    """In the grid's own CRS, where edges stay straight."""
    transform, (height, width) = way.grid.transform, way.grid.shape
    around = shapely.box(-width, -height, 2 * width, 2 * height)
    corners = np.array(transform @ np.array([[0, width, width, 0], [0, 0, height, height]])).T

    def move(shift: float, places: np.ndarray) -> np.ndarray:
        return np.column_stack(~transform @ (places[:, 0] - shift, places[:, 1]))

    for shift in shifts_of(way.own.crs):
        near = tree.query(shapely.Polygon(np.add(corners, (shift, 0))))
        moved = shapely.transform(tree.geometries[near], partial(move, shift))
        pieces, owners = cut_to(moved, around)
        yield pieces, near[owners]


def _projected(way: _Way, tree: Any, window: Window) -> Iterator[Pieces]:
    steps = (np.linspace(part.start + _INSET, part.stop - _INSET, _EDGES + 1) for part in window)
    pixels = np.stack(np.meshgrid(*steps, indexing="ij")[::-1], axis=-1)
    places = way.to_places(pixels.reshape(-1, 2)).reshape(pixels.shape)
    places[..., 0] = in_one_piece(places[..., 0], way.own.crs)
    if np.isnan(places).all() or not len(near := _within_reach(tree, places, way.own.crs)):
        return
    move = partial(way.to_pixels, near=way.middle_of(window))
    rim = np.concatenate([places[0], places[1:, -1], places[-1, -2::-1], places[-2::-1, 0]])
    if _is_smooth(places, pixels, move) and shapely.Polygon(rim).is_valid:
        for shift in shifts_of(way.own.crs):
            footprint = shapely.Polygon(np.add(rim, (shift, 0)))
            near = tree.query(footprint)
            pieces, owners = cut_to(tree.geometries[near], footprint)
            pieces = shapely.transform(pieces, np.array([-shift, 0]).__add__) if shift else pieces
            yield bent(pieces, move), near[owners]
    elif math.prod(part.stop - part.start for part in window) <= _MOST_TESTED:
        yield from _tested(way, tree.geometries[near], near, window)
    else:
        for half in _halves(window):
            yield from _projected(way, tree, half)


def _within_reach(tree: Any, places: np.ndarray, crs: str | None) -> np.ndarray:
    """The polygons that may meet a window, of which `places` is a lattice."""
    gaps = np.concatenate([np.abs(np.diff(places, axis=axis)).reshape(-1, 2) for axis in (0, 1)])
    if np.isnan(gaps).all():
        return np.arange(len(tree.geometries))
    # The steps lengthen towards the rim of the world.
    margin = 3 * np.nanmax(gaps, axis=0)
    west, south = np.nanmin(places, axis=(0, 1)) - margin
    east, north = np.nanmax(places, axis=(0, 1)) + margin
    shifts = np.array(shifts_of(crs))
    return np.unique(tree.query(shapely.box(west + shifts, south, east + shifts, north))[1])


def _is_smooth(places: np.ndarray, pixels: np.ndarray, move: Any) -> bool:
    """Whether straight lines between the places of a lattice follow those between its pixels."""

    def middles(lattice: np.ndarray) -> np.ndarray:
        pairs = lattice[1:] + lattice[:-1], lattice[:, 1:] + lattice[:, :-1]
        return np.concatenate([each.reshape(-1, 2) / 2 for each in pairs])

    if np.isnan(places).any():
        return False
    return bool((np.abs(move(middles(places)) - middles(pixels)) < _STRAY).all())


def _tested(
    way: _Way, polygons: np.ndarray, owners: np.ndarray, window: Window
) -> Iterator[Pieces]:
    """The squares of the pixels whose centres each polygon holds."""
    rows, columns = np.mgrid[window]
    x, y = way.to_places(np.column_stack([columns.ravel(), rows.ravel()]) + 0.5).T
    turns = np.add.outer(shifts_of(way.own.crs), x)
    shapely.prepare(polygons)
    for polygon, owner in zip(polygons, owners, strict=True):
        west, south, east, north = polygon.bounds
        is_in = (turns >= west) & (turns <= east) & (y >= south) & (y <= north)
        is_in[is_in] = shapely.intersects_xy(polygon, turns[is_in], y[np.nonzero(is_in)[1]])
        changes = np.diff(is_in.any(axis=0).reshape(rows.shape), prepend=False, append=False)
        row, column = np.add(np.nonzero(changes), [[window[0].start], [window[1].start]])
        runs = shapely.box(column[::2], row[::2], column[1::2], row[::2] + 1)
        pieces, _ = single_parts(np.array([shapely.union_all(runs)]))
        yield pieces, np.full(len(pieces), owner)


def _halves(window: Window) -> list[Window]:
    rows, columns = window
    if rows.stop - rows.start < columns.stop - columns.start:
        return [half[::-1] for half in _halves(window[::-1])]
    middle = (rows.start + rows.stop) // 2
    return [(slice(rows.start, middle), columns), (slice(middle, rows.stop), columns)]


def _whole(grid: Grid) -> Window:
    return tuple(slice(0, size) for size in grid.shape)


def _metres(grid: Grid) -> float:
    """About how long a unit of its CRS is."""
    factor = float(grid.projection.axis_info[0].unit_conversion_factor)
    return factor * _EARTH_METRES if grid.projection.is_geographic else factor
