"""Coordinates that come round again: x and x + 360° are one place."""

import math
from functools import lru_cache

import numpy as np
import pyproj

from kexp_dask.geo.grid import TOLERANCE, Grid

# Longitudes run from -180 or from 0, and a little beyond. The unshifted come last, and so on top.
TURNS = (-2, 2, -1, 1, 0)


@lru_cache
def period_of(crs: str | None) -> float | None:
    """The step in x that goes once round the globe: in degrees, Mercator and the like."""
    if crs is None:
        return None
    system = Grid((0, 0), crs).projection
    if system.is_geographic:
        return round(math.tau / system.axis_info[0].unit_conversion_factor, 6)
    if not system.is_projected:
        return None
    try:
        project = pyproj.Transformer.from_crs(system.geodetic_crs, system, always_xy=True)
    except pyproj.exceptions.ProjError:
        return None
    x, y = project.transform(*np.meshgrid([-131.0, -41.0, 49.0, 139.0], [0.0, 50.0]))
    is_cylinder = np.isfinite(x).all() and np.allclose(x, x[0]) and np.allclose(y, y[:, :1])
    return 4 * abs(float(np.median(np.diff(x[0])))) if is_cylinder else None


def shifts_of(crs: str | None) -> list[float]:
    """What may be added to x without moving a place."""
    return [turn * period for turn in TURNS] if (period := period_of(crs)) else [0.0]


def nearest_turn(x: np.ndarray, near: float, crs: str | None) -> np.ndarray:
    """Each x as it is written within half a turn of `near`."""
    if not (period := period_of(crs)):
        return x
    with np.errstate(invalid="ignore"):
        return x - period * np.round((x - near) / period)


def in_one_piece(x: np.ndarray, crs: str | None) -> np.ndarray:
    """The x of neighbouring places, with no jump at 180°. The middle one stays as it is."""
    finite = x[np.isfinite(x)]
    return nearest_turn(x, finite[len(finite) // 2], crs) if len(finite) else x


def shortest_span(spans: np.ndarray, period: float) -> tuple[float, float]:
    """The ends of a stretch of the circle that holds all of these (start, stop).

    They stay where they are written, unless that is the long way round by far.
    """
    starts, widths = spans[:, 0], spans[:, 1] - spans[:, 0]
    # A start that rounding has put just before another is not a whole turn after it.
    slack = period * 1e-9
    reaches = [np.max((starts - start + slack) % period - slack + widths) for start in starts]
    start, reach = starts[np.argmin(reaches)], min(reaches)
    written = spans.max() - spans.min()
    if written <= min(2 * reach, 1.05 * period):
        return spans.min(), spans.max()
    return (start, start + reach) if reach < period else (spans.min(), spans.min() + period)


def columns_holding(used: np.ndarray, grid: Grid) -> tuple[slice, slice | np.ndarray]:
    """The run of columns that holds those that are `used`, and the grid's own index for it.

    On a grid that goes round the globe, the run may leave one side and come back at the other.
    """
    plain = slice(int(used[0]), int(used[-1]) + 1)
    if not (grid.is_rectilinear and (period := period_of(grid.crs))):
        return plain, plain
    turn = round(exact := period / abs(grid.transform.a))
    if abs(turn - exact) > TOLERANCE or turn > grid.shape[1]:
        return plain, plain
    used = np.unique(used % turn)
    gaps = np.diff(used, prepend=used[-1] - turn)
    start, length = int(used[np.argmax(gaps)]), turn - int(gaps.max()) + 1
    if plain.stop - plain.start <= 2 * length:
        return plain, plain
    if (grid.transform @ (start + length, 0))[0] > period:  # -5 to 5 reads better than 355 to 365.
        start -= turn
    return slice(start, start + length), np.arange(start, start + length) % turn
