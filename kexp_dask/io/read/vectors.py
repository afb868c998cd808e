"""Points and polygons, from GeoPackage, GeoJSON, a shapefile or whatever else OGR reads."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from kexp_dask._messages import listing
from kexp_dask._optional import require
from kexp_dask.grid import Grid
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

# A straight edge bends in another CRS, so each is cut into pieces of this share of the whole.
_PIECE = 1 / 200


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
        own, geometries = Grid((0, 0), self.crs), self.geometries
        if not own.has_crs_of(grid):
            lengths = np.nan_to_num(shapely.length(geometries))
            geometries = shapely.segmentize(geometries, np.where(lengths, lengths * _PIECE, 1))

        def move(points: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                moved = np.column_stack(~grid.transform @ own.to_crs_of(grid, *points.T))
            # Beyond any map, but finite, as GEOS needs.
            return np.nan_to_num(moved, nan=1e18, posinf=1e18, neginf=1e18)

        moved = shapely.transform(geometries, move)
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
        has_area = shapely.get_dimensions(self.geometries) == 2
        if not has_area.any():
            raise ValueError(f"{self.name} has no polygons, and points or lines cover no pixels.")
        return self.take(has_area)

    def covered(self, window: tuple[slice, ...]) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon. The shapes are in pixels."""
        shape = tuple(part.stop - part.start for part in window)
        if not len(near := self.meeting(window)):
            return np.broadcast_to(False, shape)
        features = require("rasterio.features", "raster", "Using polygons")
        origin = Affine.translation(window[1].start, window[0].start)
        return features.geometry_mask(self.geometries[near], shape, origin, invert=True)


def layers_of(path: str) -> list[str]:
    """The names of a file's layers that have shapes; none if it is no such file."""
    source = _source(path)
    try:
        return [name for name, kind in pyogrio.list_layers(source) if kind]
    except pyogrio.errors.DataSourceError:
        return []


def read_shapes(path: str, layer: str | None, field: str | None = None) -> Shapes:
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
    check_field(field, fields, name)
    with naming_errors("read", path):
        columns = [] if field is None else [field]
        meta, _, wkb, values = pyogrio.raw.read(source, layer, columns=columns, force_2d=True)
        return Shapes(shapely.from_wkb(wkb), meta["crs"], values[0] if columns else None, name)


def shapes_of_frame(frame: Any, name: str, field: str | None = None) -> Shapes:
    """The shapes of a GeoDataFrame or a GeoSeries."""
    check_field(field, [each for each in getattr(frame, "columns", ()) if each != "geometry"], name)
    values = None if field is None else frame[field].to_numpy()
    return Shapes(np.asarray(frame.geometry), frame.crs and frame.crs.to_wkt(), values, name)


def check_field(field: str | None, fields: list[str], name: str) -> None:
    if field is not None and field not in fields:
        raise ValueError(f"{name} has no field {field!r}. Its fields are: {listing(fields)}.")


def _source(path: str) -> str | bytes:
    check_file(path)
    if not is_url(path):
        return absolute(path)
    fs, inner = filesystem(path)
    with naming_errors("read", path):
        return bytes(fs.cat_file(inner))
