"""Where a map lies on the ground, as one immutable value."""

import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
from affine import Affine

# In pixels: above the rounding of coordinates, and far below a shift that would show.
TOLERANCE = 0.01
# UTM and national grids change areas by far less than this share.
_AREA_TOLERANCE = 0.05


class ControlPoint(NamedTuple):
    row: float
    col: float
    x: float
    y: float
    z: float | None = None
    id: str | None = None
    info: str | None = None


class Steps(NamedTuple):
    """Evenly spaced values, such as the rows of a raster that a window has kept."""

    first: float
    step: float

    @property
    def edge(self) -> float:
        """Where the first pixel starts, if the values are pixel centres."""
        return self.first - self.step / 2


@dataclass(frozen=True)
class Grid:
    """Rows and columns, placed by a transform, control points, RPCs, coordinates or nothing."""

    shape: tuple[int, int]
    crs: str | None = None  # WKT, or a code such as "EPSG:32633"
    transform: Any = None  # an Affine, from (column, row) to the CRS's units
    gcps: tuple[ControlPoint, ...] = ()
    rpcs: Mapping[str, Any] | None = None  # as rasterio's RPC.to_dict gives them
    coordinates: tuple[str, ...] = ()  # 2-d or uneven ones, where nothing simpler places it
    is_uneven: bool = False
    dims: tuple[Hashable, Hashable] = ("y", "x")
    is_upside_down: bool = False  # whether a picture of it should reverse its rows
    doubts: tuple[str, ...] = ()  # what had to be guessed, or is lacking

    @property
    def projection(self) -> Any:
        """The CRS as pyproj's object, or None."""
        return self.crs and _parsed(self.crs)

    @property
    def crs_name(self) -> str | None:
        """The CRS's code where it has one, and otherwise its WKT."""
        code = self.crs and self.projection.to_authority()
        return ":".join(code) if code else self.crs

    @property
    def is_rectilinear(self) -> bool:
        return self.transform is not None and not (self.transform.b or self.transform.d)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The y of each row and the x of each column of a rectilinear grid."""
        # Rounded as in rioxarray, because xarray aligns only coordinates that are equal to the bit.
        a, _, c, _, e, f = self.transform[:6]
        return f + e / 2 + e * np.arange(self.shape[0]), c + a / 2 + a * np.arange(self.shape[1])

    def window(self, rows: Steps, columns: Steps, shape: tuple[int, int]) -> "Grid":
        """The grid of some rows and columns, numbered from 0."""
        top, left = rows.edge + 0.5, columns.edge + 0.5
        inner = Affine(columns.step, 0, left, 0, rows.step, top)
        gcps = tuple(
            point._replace(row=(point.row - top) / rows.step, col=(point.col - left) / columns.step)
            for point in self.gcps
        )
        rpcs = dict(self.rpcs or {})
        for name, steps in (("line", rows), ("samp", columns)) if rpcs else ():
            rpcs[f"{name}_off"] = (rpcs[f"{name}_off"] - steps.first) / steps.step
            rpcs[f"{name}_scale"] /= steps.step
        transform = self.transform and self.transform @ inner
        return replace(self, shape=shape, transform=transform, gcps=gcps, rpcs=rpcs or None)

    def part(self, window: tuple[slice, ...]) -> "Grid":
        rows, columns = window
        shape = rows.stop - rows.start, columns.stop - columns.start
        return self.window(Steps(rows.start, 1), Steps(columns.start, 1), shape)

    def to_crs_of(self, other: "Grid", x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates in the other's CRS, infinite where it has none for them."""
        if self.has_crs_of(other):
            return x, y
        return _transformer(self.crs, other.crs).transform(x, y)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        """Of the pixels' centres. A table has no CRS, so longitude and latitude place it."""
        if self.transform is None:
            return {}
        x, y = self.transform @ (columns + 0.5, rows + 0.5)
        places = {"x": x, "y": y}
        with suppress(pyproj.exceptions.ProjError):
            if self.crs:
                places["lon"], places["lat"] = self.to_crs_of(Grid((0, 0), "EPSG:4326"), x, y)
        return places

    def upright(self) -> "Grid":
        """The grid once the rows of an upside-down map have been reversed."""
        turned = self.window(Steps(self.shape[0] - 1, -1), Steps(0, 1), self.shape)
        return replace(turned, is_upside_down=False) if self.is_upside_down else self

    def has_crs_of(self, other: "Grid") -> bool:
        if self.crs == other.crs or not (self.crs and other.crs):
            return self.crs == other.crs
        return bool(self.projection.equals(other.projection, ignore_axis_order=True))

    def difference(self, other: "Grid") -> str | None:
        """How it differs from `other`, in words."""
        if self.shape != other.shape:
            return "it has {} x {} pixels, not {} x {}".format(*self.shape, *other.shape)
        if not self.has_crs_of(other):
            return f"its CRS is {self.crs_name or 'not given'}, not {other.crs_name or 'absent'}"
        ours, theirs = self.transform, other.transform
        if ours is None or theirs is None:
            return None if ours is theirs else "only one of the two is georeferenced"
        # Our pixel coordinates in terms of theirs: the identity, if the grids are the same.
        a, b, c, d, e, f = (~theirs @ ours)[:6]
        if max(abs(a - 1), abs(b), abs(d), abs(e - 1)) * max(self.shape) > TOLERANCE:
            return f"its pixel size is {ours.a, ours.e}, not {theirs.a, theirs.e}, or it is rotated"
        if max(abs(c), abs(f)) > TOLERANCE:
            return f"its origin is {ours.c, ours.f}, not {theirs.c, theirs.f}"
        return None

    def pixel_area(self) -> float | None:
        """The area of a pixel in square metres, or None without a regular, projected grid."""
        if not (self.crs and self.projection.is_projected and self.transform):
            return None
        if abs((scale := self._worst_areal_scale()) - 1) > _AREA_TOLERANCE:
            warnings.warn(
                f"Areas are measured on the map, where its projection makes some {scale:.2f} times "
                "those on the ground. For true areas, reproject to UTM or an equal-area CRS.",
                stacklevel=2,
            )
        metres = self.projection.axis_info[0].unit_conversion_factor
        return float(abs(self.transform.determinant) * metres**2)

    def _worst_areal_scale(self) -> float:
        """Map area over ground area, at whichever corner, edge or centre it is farthest from 1."""
        rows, columns = np.meshgrid(*(np.linspace(0, size, 3) for size in self.shape))
        x, y = np.reshape(self.transform[:6], (2, 3)) @ [columns.ravel(), rows.ravel(), np.ones(9)]
        try:
            projection = pyproj.Proj(self.projection)
            scales = np.array(projection.get_factors(*projection(x, y, inverse=True)).areal_scale)
        except pyproj.exceptions.ProjError:
            return 1.0
        # A corner may lie off the globe.
        return max(scales[np.isfinite(scales)], key=lambda scale: abs(scale - 1), default=1.0)


@lru_cache
def _parsed(crs: str) -> pyproj.CRS:
    return pyproj.CRS.from_user_input(crs)


@lru_cache
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)
