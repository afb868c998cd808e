"""Points and polygons with a value each, and the pixels that they cover."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from kexp_dask._messages import listing
from kexp_dask._optional import require
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.longitudes import period_of
from kexp_dask.geo.outlines import across_the_seam, meet, shapely, single_parts, thinned
from kexp_dask.geo.projecting import points_on, polygons_on
from kexp_dask.geo.window import Window

# A polygon with no more than these is painted as it is.
_FEW_CORNERS = 64


@dataclass(frozen=True)
class Shapes:
    geometries: np.ndarray  # of shapely's, with None for a record that has no place
    crs: str | None
    values: np.ndarray | None  # of the field that was asked for
    name: str  # for messages
    flaws: str = ""  # why some have no place, where the reader knows
    others: Mapping[Any, np.ndarray] = field(default_factory=dict)  # further fields, by name
    is_in_pixels: bool = False  # as points may be on a map that has no regular grid

    @classmethod
    def joined(cls, several: Sequence["Shapes"]) -> "Shapes":
        """Of some that have one CRS, or lie in the pixels of one grid."""
        values = [each.values for each in several if each.values is not None]
        return cls(
            np.concatenate([each.geometries for each in several]),
            several[0].crs,
            np.concatenate(values) if values else None,
            ", ".join(dict.fromkeys(each.name for each in several)),
        )

    def take(self, index: Any) -> "Shapes":
        values = None if self.values is None else self.values[index]
        others = {key: cells[index] for key, cells in self.others.items()}
        return replace(self, geometries=self.geometries[index], values=values, others=others)

    def has_place(self) -> np.ndarray:
        """False for each that is missing or empty, or has a coordinate that is no number."""
        points, owners = shapely.get_coordinates(self.geometries, return_index=True)
        least = np.where(self.dimensions() == 2, 4, 1)
        has_place = shapely.get_num_coordinates(self.geometries) >= least
        has_place[owners[~np.isfinite(points).all(axis=1)]] = False
        return has_place

    def lack(self) -> str | None:
        """Which have no place, in words."""
        if not len(records := np.flatnonzero(~self.has_place()) + 1):
            return None
        what = self.flaws or f"no usable geometry in record {listing(records.tolist())}"
        return f"{self.name} has {what}: {len(records):,} of {len(self.geometries):,} left out."

    def in_pixels_of(self, grid: Grid) -> "Shapes":
        """With (column, row) as coordinates. A polygon may fall into pieces, each with its value.

        Lines, and shapes that have no place on the grid, become empty.
        """
        parts = self.take(self.has_place()).parts()
        if self.is_in_pixels:
            return parts
        self._check_way_to(grid)
        dimensions = parts.dimensions()
        moved = np.array([shapely.Point(), shapely.LineString(), shapely.Polygon()])[dimensions]
        moved[dimensions == 0] = points_on(grid, parts.geometries[dimensions == 0], self.crs)
        areas = parts.take(dimensions == 2).without_jumps()
        pieces, owners = polygons_on(grid, areas.geometries, self.crs)
        is_kept = (dimensions < 2) | (len(pieces) == 0)
        found = [
            replace(parts, geometries=moved).take(is_kept),
            replace(areas.take(owners), geometries=pieces),
        ]
        return replace(Shapes.joined(found), crs=None)

    def meeting(self, window: Window) -> np.ndarray:
        """The positions of the shapes, in pixels, whose bounds meet a window."""
        return np.flatnonzero(meet(self.geometries, window))

    def near(self, window: Window) -> "Shapes":
        """All that it takes to paint a window. The shapes are in pixels."""
        near = self.take(self.meeting(window))
        if (is_large := shapely.get_num_coordinates(near.geometries) > _FEW_CORNERS).any():
            near.geometries[is_large] = thinned(near.geometries[is_large], window)
        return near

    def meets(self, window: Window) -> bool:
        return len(self.meeting(window)) > 0

    def polygons(self) -> "Shapes":
        """Those that have an area."""
        has_area = self.dimensions() == 2
        if not has_area.any():
            raise ValueError(f"{self.name} has no polygons, and points or lines cover no pixels.")
        return self.take(has_area)

    def dimensions(self) -> np.ndarray:
        """0 for each point, 1 for a line, and 2 for a polygon."""
        return shapely.get_dimensions(self.geometries)

    def parts(self) -> "Shapes":
        """With each point or polygon of a collection on its own."""
        geometries, owners = single_parts(self.geometries)
        return replace(self.take(owners), geometries=geometries)

    def covered(self, window: Window) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon. The shapes are in pixels."""
        if not len(near := self.meeting(window)):
            return np.broadcast_to(False, [part.stop - part.start for part in window])
        return self.painted(window, near, np.ones(len(near), np.uint8)).view(bool)

    def painted(self, window: Window, index: np.ndarray, ink: np.ndarray) -> np.ndarray:
        """A window of zeros, on which some of the shapes are painted, each over those before it."""
        rasterio = require("rasterio", "raster", "Using polygons")
        features = require("rasterio.features", "raster", "Using polygons")
        rows, columns = window
        # With y upwards, as on a map: so that an edge through pixel centres falls as in a GIS.
        # Doubled, since rasterio takes pixels of size 1 for a lack of georeferencing.
        upright = shapely.transform(self.geometries[index], lambda points: points * (2, -2))
        transform = Affine(2, 0, 2 * columns.start, 0, -2, -2 * rows.start)
        size = {"height": rows.stop - rows.start, "width": columns.stop - columns.start}
        # Given an array, rasterio hides a warning with catch_warnings, which fails in threads.
        with rasterio.open(
            "", "w+", "MEM", count=1, dtype=ink.dtype, transform=transform, **size
        ) as canvas:
            inked = zip(upright, ink.tolist(), strict=True)
            features.rasterize(inked, dst_path=canvas, transform=transform)
            return canvas.read(1)

    def _check_way_to(self, grid: Grid) -> None:
        if grid.transform is None:
            raise ValueError(f"{self.name} cannot be laid over a map that has no regular grid.")
        if bool(self.crs) != bool(grid.crs):
            lacking = self.name if grid.crs else "the map"
            raise ValueError(
                f"{self.name} cannot be laid over the map, because {lacking} has no CRS. Give it "
                "one: a shapefile has it in its .prj file."
            )
        own = Grid((0, 0), self.crs)
        try:
            own.to_crs_of(grid, 0.0, 0.0)
            grid.to_crs_of(own, 0.0, 0.0)
        except pyproj.exceptions.CRSError:
            raise ValueError(f"{self.name} has a CRS that is not known: {self.crs}.") from None
        except pyproj.exceptions.ProjError:
            raise ValueError(
                f"{self.name} cannot be laid over the map: no transformation leads from its CRS, "
                f"{own.projection.name!r}, to the map's, {grid.projection.name!r}. A local grid, "
                "as from CAD, must be georeferenced first."
            ) from None

    def without_jumps(self) -> "Shapes":
        """With polygons that step over 180° mended."""
        period = period_of(self.crs)
        if not (period and Grid((0, 0), self.crs).projection.is_geographic):
            return self
        geometries, count = across_the_seam(self.geometries, period)
        if count:
            warnings.warn(
                f"{self.name}: the longitudes of {count:,} of its polygons jump by most of a turn, "
                "as from 179 to -179. Such an edge is taken to go the short way. If it goes round "
                "the globe, give it a corner on the way.",
                stacklevel=2,
            )
        return replace(self, geometries=geometries).parts() if count else self
