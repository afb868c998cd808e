"""Points and polygons, from GeoPackage, GeoJSON, a shapefile or whatever else OGR reads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from kexp_dask._messages import listing
from kexp_dask._optional import require
from kexp_dask.geo.grid import Grid
from kexp_dask.io.storage.locations import (
    absolute,
    check_file,
    filesystem,
    is_url,
    naming_errors,
    redact,
)

pyogrio = require("pyogrio", "vector", "Reading points and polygons")
shapely = require("shapely", "vector", "Reading points and polygons")

# A straight edge bends in another CRS, so a long outline is cut into pieces of this share of it.
_STRAIGHT_PIXELS, _PIECE = 200, 1 / 200

# Given the fields and the name of their file, the one to read.
FieldChoice = Callable[[list[str], str], str]


@dataclass(frozen=True)
class Shapes:
    geometries: np.ndarray  # of shapely's
    crs: str | None
    values: np.ndarray | None  # of the field that was asked for
    name: str  # for messages

    def take(self, index: Any) -> "Shapes":
        values = None if self.values is None else self.values[index]
        return replace(self, geometries=self.geometries[index], values=values)

    def in_pixels_of(self, grid: Grid) -> "Shapes":
        """With (column, row) as coordinates. Shapes that have no place there become empty."""
        if grid.transform is None:
            raise ValueError(f"{self.name} cannot be laid over a map that has no regular grid.")
        if bool(self.crs) != bool(grid.crs):
            lacking = self.name if grid.crs else "the map"
            raise ValueError(
                f"{self.name} cannot be laid over the map, because {lacking} has no CRS. Give it "
                "one: a shapefile has it in its .prj file."
            )
        own = Grid((0, 0), self.crs)

        def move(points: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                moved = np.column_stack(~grid.transform @ own.to_crs_of(grid, *points.T))
            # Beyond any map, but finite, as GEOS needs.
            return np.nan_to_num(moved, nan=1e18, posinf=1e18, neginf=1e18)

        moved = shapely.transform(self.geometries, move)
        if not own.has_crs_of(grid):
            is_long = shapely.length(moved) > _STRAIGHT_PIXELS
            long = self.geometries[is_long]
            pieces = shapely.segmentize(long, shapely.length(long) * _PIECE)
            moved[is_long] = shapely.transform(pieces, move)
        is_lost = shapely.bounds(moved).max(axis=1) >= 1e18
        return replace(self, geometries=np.where(is_lost, shapely.Polygon(), moved), crs=None)

    def meeting(self, window: tuple[slice, ...]) -> np.ndarray:
        """The positions of the shapes, in pixels, whose bounds meet a window."""
        left, top, right, bottom = shapely.bounds(self.geometries).T
        rows, columns = window
        is_level = (bottom >= rows.start) & (top < rows.stop)
        return np.flatnonzero(is_level & (right >= columns.start) & (left < columns.stop))

    def meets(self, window: tuple[slice, ...]) -> bool:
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
        geometries, index = shapely.get_parts(self.geometries, return_index=True)
        parts = replace(self.take(index), geometries=geometries)
        is_nested = shapely.get_type_id(geometries) >= shapely.GeometryType.MULTIPOINT
        return parts.parts() if is_nested.any() else parts

    def covered(self, window: tuple[slice, ...]) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon. The shapes are in pixels."""
        if not len(near := self.meeting(window)):
            return np.broadcast_to(False, [part.stop - part.start for part in window])
        return self.painted(window, near, np.ones(len(near), np.uint8)).view(bool)

    def painted(self, window: tuple[slice, ...], index: np.ndarray, ink: np.ndarray) -> np.ndarray:
        """A window of zeros, on which some of the shapes are painted, each over those before it."""
        features = require("rasterio.features", "raster", "Using polygons")
        # With y upwards, as on a map: so that an edge through pixel centres falls as in a GIS.
        upright = shapely.transform(self.geometries[index], lambda points: points * (1, -1))
        return features.rasterize(
            zip(upright, ink.tolist(), strict=True),
            [part.stop - part.start for part in window],
            transform=Affine(1, 0, window[1].start, 0, -1, -window[0].start),
            dtype=ink.dtype,
        )


def layers_of(path: str) -> list[str]:
    """The names of a file's layers that have shapes; none if it is no such file."""
    source = _source(path)
    try:
        return [name for name, kind in pyogrio.list_layers(source) if kind]
    except pyogrio.errors.DataSourceError:
        return []


def read_shapes(path: str, layer: str | None, choose: FieldChoice | None = None) -> Shapes:
    name, layers = redact(path), layers_of(path)
    if not layers:
        raise ValueError(f"{name} is damaged, or holds no points or polygons.")
    if layer not in layers and (layer or len(layers) > 1):
        raise ValueError(
            f"{name} has the layers {listing(layers)}: choose one, as in {name}#{layers[0]}."
        )
    source, layer = _source(path), layer or layers[0]
    with naming_errors("read", path):
        fields = list(pyogrio.read_info(source, layer)["fields"])
    field = choose and choose(fields, name)
    with naming_errors("read", path):
        columns = [] if field is None else [field]
        meta, _, wkb, values = pyogrio.raw.read(source, layer, columns=columns, force_2d=True)
        return Shapes(shapely.from_wkb(wkb), meta["crs"], values[0] if columns else None, name)


def shapes_of_frame(frame: Any, name: str, choose: FieldChoice | None = None) -> Shapes:
    """The shapes of a GeoDataFrame or a GeoSeries."""
    fields = [each for each in getattr(frame, "columns", ()) if each != frame.geometry.name]
    values = choose and frame[choose(fields, name)].to_numpy()
    return Shapes(np.asarray(frame.geometry), frame.crs and frame.crs.to_wkt(), values, name)


def _source(path: str) -> str | bytes:
    check_file(path)
    if not is_url(path):
        return absolute(path)
    fs, inner = filesystem(path)
    with naming_errors("read", path):
        return bytes(fs.cat_file(inner))
