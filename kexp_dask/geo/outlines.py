"""Polygons in their own plane: cutting them, and following their edges into another."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kexp_dask._optional import require
from kexp_dask.geo.window import Window

shapely = require("shapely", "vector", "Using points and polygons")

# From points (n, 2) to points in pixels.
Move = Callable[[np.ndarray], np.ndarray]

# In pixels: how far a straight edge may stray from the true one, and how long it may be.
_STRAY, _LONGEST = 1e-3, 256
_MOST_HALVINGS = 24
# As a share of a turn: an edge that is this near to going all the way round may be a short one.
_SHORT_EDGE = 1 / 6


def single_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point, line or polygon on its own, and the position of the geometry that it is from."""
    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    is_there = ~(shapely.is_missing(parts) | shapely.is_empty(parts))
    return parts[is_there], owners[is_there]


def cut_to(polygons: np.ndarray, area: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pieces that lie in an area, and their owners. One that lies wholly in it is untouched."""
    shapely.prepare(area)
    pieces = polygons.copy()
    is_cut = ~shapely.contains(area, shapely.envelope(polygons))
    pieces[is_cut] = shapely.intersection(_valid(polygons[is_cut]), area)
    pieces, owners = single_parts(pieces)
    has_area = shapely.get_dimensions(pieces) == 2
    return pieces[has_area], owners[has_area]


def bent(polygons: np.ndarray, move: Move) -> np.ndarray:
    """Polygons in pixels, with as many more corners as their edges need to keep their course."""
    if not len(polygons):
        return polygons
    rings, owners = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    moved = move(points)
    edges = np.flatnonzero(ring[1:] == ring[:-1])  # each by its first point
    for _ in range(_MOST_HALVINGS):
        middles = (points[edges] + points[edges + 1]) / 2
        found, start, end = move(middles), moved[edges], moved[edges + 1]
        is_halved = np.hypot(*(found - (start + end) / 2).T) > _STRAY
        is_halved |= np.hypot(*(end - start).T) > _LONGEST
        if not len(edges := edges[is_halved]):
            break
        points = np.insert(points, edges + 1, middles[is_halved], axis=0)
        moved = np.insert(moved, edges + 1, found[is_halved], axis=0)
        ring = np.insert(ring, edges + 1, ring[edges])
        edges = np.add.outer(edges + np.arange(len(edges)), [0, 1]).ravel()
    return shapely.polygons(shapely.linearrings(moved, indices=ring), indices=owners)


def meet(geometries: np.ndarray, window: Window) -> np.ndarray:
    """Whether the bounds of each, in pixels, meet a window."""
    left, top, right, bottom = shapely.bounds(geometries).T
    rows, columns = window
    is_level = (bottom >= rows.start) & (top < rows.stop)
    return is_level & (right >= columns.start) & (left < columns.stop)


def thinned(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Polygons in pixels that meet a window, without the corners that make no difference in it.

    A stretch of outline beyond one side of the window becomes a straight edge. Unlike a cut, this
    moves no edge that the window sees, so its pixels are painted exactly as before.
    """
    rings, owners = shapely.get_rings(polygons, return_index=True)
    is_near = meet(rings, window)
    points, ring = shapely.get_coordinates(rings[is_near], return_index=True)
    # GDAL finds a ring's direction at its lowest corner, and fills level edges by that direction.
    is_lowest = points[:, 1] == shapely.bounds(rings[is_near])[ring, 3]
    for axis, side in zip((1, 0), window, strict=True):
        for sign, limit in (-1, side.start), (1, side.stop):
            is_beyond = (sign * points[:, axis] > sign * limit) & ~is_lowest
            is_kept = np.ones(len(points), bool)
            is_kept[1:-1] = ~(is_beyond[:-2] & is_beyond[1:-1] & is_beyond[2:])
            is_kept[1:-1] |= ring[:-2] != ring[2:]
            points, ring, is_lowest = points[is_kept], ring[is_kept], is_lowest[is_kept]
    return shapely.polygons(shapely.linearrings(points, indices=ring), indices=owners[is_near])


def across_the_seam(polygons: np.ndarray, period: float) -> tuple[np.ndarray, int]:
    """With those mended that step from 179° to -179° and mean the short way; and their number."""
    west, _, east, _ = shapely.bounds(polygons).T
    polygons, count = polygons.copy(), 0
    for position in np.flatnonzero(east - west > period * (1 - _SHORT_EDGE)):
        shell, *holes = shapely.get_rings(polygons[position])
        if (area := _the_short_way(shell, period)) is None:
            continue
        for hole in holes:
            gap = _the_short_way(hole, period) or shapely.make_valid(shapely.Polygon(hole))
            for shift in (-period, 0, period):
                area = area.difference(shapely.transform(gap, np.array([shift, 0]).__add__))
        polygons[position], count = area, count + 1
    return polygons, count


def _the_short_way(ring: Any, period: float) -> Any:
    """The area of a ring that jumps at the seam, or None if it is better taken as it is written."""
    x, y = shapely.get_coordinates(ring).T
    joined = np.unwrap(x, period=period)
    is_jump = (np.abs(np.diff(x)) > period / 2) & (np.abs(np.diff(x)) < period * (1 - 1e-9))
    if not is_jump.any() or np.abs(np.diff(joined)).max() > period * _SHORT_EDGE:
        return None
    if abs(joined[-1] - joined[0]) > period / 2:
        if np.abs(y).max() > period / 4 * (1 - 1e-4):  # It is closed along the pole already.
            return None
        pole = np.copysign(period / 4, y.mean())
        points = [*zip(joined, y, strict=True), (joined[-1], pole), (joined[0], pole)]
        return shapely.make_valid(shapely.Polygon(points))
    # A box from -179° to 179° may be the world or an island. The rounder of the two is meant.
    short, long = shapely.Polygon(np.column_stack([joined, y])), shapely.Polygon(ring)
    is_rounder = short.area * long.length**2 > long.area * short.length**2
    return shapely.make_valid(short) if is_rounder else None


def _valid(polygons: np.ndarray) -> np.ndarray:
    """An outline that crosses itself holds what lies within an odd number of its edges."""
    polygons = polygons.copy()
    is_invalid = ~shapely.is_valid(polygons)
    polygons[is_invalid] = shapely.make_valid(polygons[is_invalid])
    return polygons
