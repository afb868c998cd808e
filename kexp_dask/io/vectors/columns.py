"""The column of a table that holds its geometries: WKT, WKB, GeoJSON or GeoParquet's."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kexp_dask.geo.shapes import shapely

_WKT = re.compile(
    r"\s*(?:SRID=(\d+);\s*)?((?:(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)"
    r"\s*[ZM]*\s*(?:\(|EMPTY).*)",
    re.IGNORECASE | re.DOTALL,
)
_HEX = re.compile(r"\s*(?:\\x|0x)?(0[01](?:[0-9a-fA-F]{2}){20,})\s*")
_JSON = re.compile(r'\s*\{.*"(?:coordinates|geometries)"', re.DOTALL)
_NATIVE = ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")
_TRIED = 20


class Declared(NamedTuple):
    """What a GeoParquet file says of its geometry."""

    column: str
    crs: str | None
    encoding: str
    others: set[str]  # columns of further geometries, and of bounds

    @classmethod
    def of(cls, metadata: Mapping[bytes, bytes]) -> "Declared | None":
        if b"geo" not in metadata:
            return None
        geo = json.loads(metadata[b"geo"])
        column = geo["columns"][geo["primary_column"]]
        crs = column.get("crs", "OGC:CRS84")
        bounds = {path[0] for path in column.get("covering", {}).get("bbox", {}).values()}
        crs = json.dumps(crs) if isinstance(crs, dict) else crs
        return cls(geo["primary_column"], crs, column["encoding"], {*geo["columns"], *bounds})


def are_geometries(cells: Sequence[Any]) -> bool:
    """Judged by the first few that are filled."""
    filled = (cell for cell in cells if isinstance(cell, str | bytes | shapely.Geometry) and cell)
    first = [cell for cell, _ in zip(filled, range(_TRIED), strict=False)]
    return 2 * sum(_geometry(cell, "") is not None for cell in first) >= max(len(first), 1)


def geometries_in(cells: Sequence[Any], encoding: str = "") -> tuple[np.ndarray, list[str]]:
    """With None for each cell that cannot be read; and the CRSs that the cells state."""
    geometries = np.array([_geometry(cell, encoding) for cell in cells], object)
    codes = np.unique(shapely.get_srid(geometries))
    return shapely.force_2d(geometries), [f"EPSG:{code}" for code in codes if code > 0]


def _geometry(cell: Any, encoding: str) -> Any:
    if isinstance(cell, shapely.Geometry):
        return cell
    if isinstance(cell, bytes):
        return shapely.from_wkb(cell, on_invalid="fix")
    if isinstance(cell, list | dict):
        kind = next((each for each in _NATIVE if each.lower() == encoding), None)
        return _of_json({"type": kind, "coordinates": _coordinates(cell)} if kind else cell)
    if not isinstance(cell, str):
        return None
    if match := _WKT.fullmatch(cell):
        return shapely.set_srid(shapely.from_wkt(match[2], on_invalid="fix"), int(match[1] or 0))
    if match := _HEX.fullmatch(cell):
        return shapely.from_wkb(match[1], on_invalid="fix")
    return shapely.set_srid(_of_json(cell), 4326) if _JSON.match(cell) else None


def _of_json(cell: Any) -> Any:
    try:
        return shapely.geometry.shape(json.loads(cell) if isinstance(cell, str) else cell)
    except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError):
        return None


def _coordinates(cell: Any) -> Any:
    return (cell["x"], cell["y"]) if isinstance(cell, dict) else list(map(_coordinates, cell))
