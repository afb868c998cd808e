"""How much ground a map's pixels cover: on the map if it is projected, or else on the ellipsoid."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.window import Window

_SQUARE_METRES = {"m2": 1, "ha": 1e4, "km2": 1e6, "ac": 4046.8564224, "acre": 4046.8564224}
_PIXELS = "px", "pixel"
_SIZE = re.compile(r"\s*(\d*\.?\d+(?:e-?\d{1,2})?)\s*([a-z]+2?)\s*")
_EXACT = 2**52  # float64 adds whole numbers up to twice this without rounding


@dataclass(frozen=True)
class Areas:
    """Each pixel has a whole weight, so that a sum is the same in any order."""

    grid: Grid
    unit: float = math.nan  # the square metres in a weight of 1, if they are known
    is_even: bool = True  # whether every weight is 1

    @classmethod
    def of(cls, grid: Grid) -> "Areas":
        if not (grid.crs and grid.transform and grid.projection.is_geographic):
            return cls(grid, grid.pixel_area() or math.nan)
        radians, (height, width) = _radians(grid), grid.shape
        if abs((grid.transform @ (width / 2, height / 2))[1]) * radians > math.pi / 2:
            return cls(grid)  # Its coordinates are not the degrees that it says they are.
        side = grid.projection.ellipsoid.semi_major_metre * radians
        return cls(grid, abs(grid.transform.determinant) * side**2 * height * width / _EXACT, False)

    def weights(self, window: Window) -> np.ndarray:
        """Of a window's pixels, in a shape that broadcasts to it."""
        if self.is_even:
            return np.ones((1, 1))
        radians, (d, e, f) = _radians(self.grid), self.grid.transform[3:6]
        rows, columns = (np.arange(side.start, side.stop) + 0.5 for side in window)
        middle, height = f + e * rows[:, None] + (d * columns if d else 0), math.hypot(d, e)
        belt = self._from_equator(middle + height / 2) - self._from_equator(middle - height / 2)
        return np.rint(belt * radians * abs(self.grid.transform.determinant) / height / self.unit)

    def totals(self, bins: np.ndarray, window: Window, length: int = 0) -> np.ndarray:
        """The weight in each bin, given the bin of each pixel of a window."""
        weights = (
            None if self.is_even else np.broadcast_to(self.weights(window), bins.shape).ravel()
        )
        return np.bincount(bins.ravel(), weights, length).astype(np.float64)

    def km2(self, weight: Any) -> Any:
        return weight * self.unit / 1e6

    def whole(self) -> float:
        """The weight of all pixels."""
        height, width = self.grid.shape
        if self.is_even:
            return height * width
        bands = (slice(top, min(top + 64, height)) for top in range(0, height, 64))
        parts = (self.weights((rows, slice(0, width))) for rows in bands)
        return float(sum(part.sum() * (width // part.shape[1]) for part in parts))

    def within(self, polygons: np.ndarray) -> np.ndarray:
        """The weight in each outline of some pixels, in the grid's CRS."""
        from kexp_dask.geo.outlines import shapely

        if self.is_even:
            return np.rint(shapely.area(polygons) / abs(self.grid.transform.determinant))
        flat = shapely.transform(
            polygons, lambda x, y: (x, self._from_equator(y)), interleaved=False
        )
        return shapely.area(flat) * _radians(self.grid) / self.unit

    def _from_equator(self, latitudes: np.ndarray) -> np.ndarray:
        """The square metres up to each latitude, in one radian of longitude."""
        ellipsoid = self.grid.projection.ellipsoid
        a, b = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
        sine = np.sin(np.clip(latitudes * _radians(self.grid), -np.pi / 2, np.pi / 2))
        if (e := math.sqrt(max(1 - (b / a) ** 2, 0))) == 0:
            return a**2 * sine
        return b**2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)


class Size(NamedTuple):
    """An area as a user gives it."""

    amount: float
    is_in_pixels: bool  # or else in square metres

    @classmethod
    def of(cls, text: Any, name: str) -> "Size":
        match = _SIZE.fullmatch(str(text).lower().replace("²", "2").replace("^", ""))
        unit = match[2].removesuffix("s") if match else ""
        if not match or unit not in (*_SQUARE_METRES, *_PIXELS):
            raise ArgumentError(
                f"{arg(name)} needs a number and its unit, as in 0.5ha, 5000m2, 0.01km2, 2ac or "
                f"50px, but is {text!r}."
            )
        return cls(float(match[1]) * _SQUARE_METRES.get(unit, 1), unit in _PIXELS)


def _radians(grid: Grid) -> float:
    """In the unit of a geographic CRS, which is not always the degree."""
    return float(grid.projection.axis_info[0].unit_conversion_factor)
