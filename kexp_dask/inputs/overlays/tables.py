"""A table as shapes: by two columns of coordinates, or by one of geometries."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.longitudes import nearest_turn
from kexp_dask.geo.shapes import Shapes, shapely
from kexp_dask.io.storage.locations import naming_errors, redact
from kexp_dask.io.vectors.columns import Declared, are_geometries, geometries_in
from kexp_dask.io.vectors.fields import Also, FieldChoice

_IN_DEGREES = [(x, y) for x in ("lon", "long", "lng", "longitude") for y in ("lat", "latitude")]
_IN_ANY_CRS = [("x", "y"), ("easting", "northing"), ("point_x", "point_y"), ("xcoord", "ycoord")]
_GEOMETRY_NAMES = ("geometry", "geom", "the_geom", "wkt")
_WGS_84 = "EPSG:4326"


class _Table(NamedTuple):
    name: str
    columns: list[Any]
    cells: Callable[[Any], list[Any]]
    numbers: Callable[[Any], tuple[np.ndarray, list[str]]]  # and where it has words instead
    metadata: Mapping[bytes, bytes]


def shapes_of_table(
    source: Any, name: str, choice: FieldChoice | None, crs: str | None, grid: Grid, also: Also
) -> Shapes:
    """Of a table's path or a DataFrame: with a column of classes, or else as an area."""
    table = _opened(source) if isinstance(source, str | os.PathLike) else _of_frame(source, name)
    with naming_errors("read", table.name, "Its GeoParquet metadata is damaged."):
        declared = Declared.of(table.metadata)
    axes = None if declared else _axes(table.columns, bool(crs or not grid.crs))
    column = declared.column if declared else None if axes and choice else _geometry_column(table)
    flaws, is_in_pixels = "", grid.transform is None and {"row", "column"} <= set(table.columns)
    if is_in_pixels:
        used = {"row", "column"}
        geometries, flaws = _points(table, "column", "row")
        geometries = shapely.transform(geometries, lambda places: places + 0.5)
    elif column is not None:
        used = declared.others if declared else {column}
        geometries, stated = geometries_in(
            table.cells(column), declared.encoding if declared else ""
        )
        stated = [declared.crs] if declared and declared.crs else stated
        if len(stated) > 1 and not crs:
            raise ValueError(
                f"The geometries of {table.name} have several CRSs: {listing(stated)}."
            )
        crs = crs or next(iter(stated), None) or _guessed_crs(geometries, grid, table.name)
    elif axes:
        used = set(axes)
        geometries, flaws = _points(table, *axes)
        _warn_of_unused_polygons(table, axes)
        _warn_of_other_places(table, axes, grid)
        is_in_degrees = tuple(str(each).casefold() for each in axes) in _IN_DEGREES
        what = "{} and {}".format(*axes)
        crs = crs or (_WGS_84 if is_in_degrees else _assumed(grid.crs, table.name, what))
    else:
        raise ValueError(
            f"{table.name} needs the columns lon and lat, or x and y, or one of geometries such "
            f"as WKT. Its columns are: {listing(table.columns)}."
        )
    fields = [each for each in table.columns if each not in used]
    values = choice and np.array(table.cells(choice.among(fields, table.name)), object)
    others = {each: pd.Series(table.cells(each), dtype=object).to_numpy() for each in also(fields)}
    return Shapes(geometries, crs, values, table.name, flaws, others, is_in_pixels)


def _opened(path: Any) -> _Table:
    from kexp_dask.io.tables.small import SmallTable

    table = SmallTable.read(path, header=True)
    return _Table(redact(path), table.names, table.cells, table.numbers, table.metadata)


def _of_frame(frame: pd.DataFrame, name: str) -> _Table:
    def numbers(column: Any) -> tuple[np.ndarray, list[str]]:
        values = pd.to_numeric(frame[column], errors="coerce")
        return values.to_numpy(np.float64, na_value=np.nan), []

    return _Table(name, list(frame.columns), lambda column: list(frame[column]), numbers, {})


def _axes(columns: list[Any], prefers_any_crs: bool) -> tuple[Any, Any] | None:
    """The columns of x and y. Of a table that has both kinds, the one whose CRS is known."""
    spelled = {str(column).casefold(): column for column in columns}
    pairs = [*_IN_ANY_CRS, *_IN_DEGREES] if prefers_any_crs else [*_IN_DEGREES, *_IN_ANY_CRS]
    return next(((spelled[x], spelled[y]) for x, y in pairs if {x, y} <= spelled.keys()), None)


def _points(table: _Table, x: Any, y: Any) -> tuple[np.ndarray, str]:
    """And which rows have none."""
    (across, x_words), (up, y_words) = table.numbers(x), table.numbers(y)
    places, words = np.column_stack([across, up]), x_words + y_words
    rows = np.flatnonzero(~np.isfinite(places).all(axis=1)) + 1
    strays = f" (a word in {listing(words)})" if words else ""
    return shapely.points(places), f"no {x} or no {y} in row {listing(rows.tolist())}{strays}"


def _warn_of_unused_polygons(table: _Table, axes: tuple[Any, Any]) -> None:
    for column in (each for each in table.columns if str(each).casefold() in _GEOMETRY_NAMES):
        if (shapely.get_dimensions(geometries_in(table.cells(column)[:20])[0]) == 2).any():
            warnings.warn(
                f"{table.name} is read as the points in {axes[0]} and {axes[1]}. To use the "
                f"polygons in {column}, remove or rename those two columns.",
                stacklevel=2,
            )


def _warn_of_other_places(table: _Table, axes: tuple[Any, Any], grid: Grid) -> None:
    """A point may have been moved in one pair of columns alone."""
    degrees, own = _axes(table.columns, False), _axes(table.columns, True)
    if not (degrees and own and grid.crs and grid.transform) or degrees == own:
        return
    try:
        lon, lat, x, y = (table.numbers(column)[0] for column in (*degrees, *own))
        east, north = Grid((0, 0), _WGS_84).to_crs_of(grid, lon, lat)
    except (ValueError, pyproj.exceptions.ProjError):
        return  # The pair that is not used may hold anything.
    with np.errstate(invalid="ignore"):
        first = ~grid.transform @ (x + nearest_turn(east - x, 0, grid.crs), north)
        pixels = np.hypot(*np.subtract(first, ~grid.transform @ (x, y)))
    # If none agrees, x and y are in some other CRS.
    if (pixels <= 1).any() and len(rows := np.flatnonzero(pixels > 1) + 1):
        warnings.warn(
            f"In row {listing(rows.tolist())} of {table.name}, {own[0]} and {own[1]} are over a "
            f"pixel from {degrees[0]} and {degrees[1]}. {axes[0]} and {axes[1]} are used.",
            stacklevel=2,
        )


def _geometry_column(table: _Table) -> Any:
    found = [column for column in table.columns if are_geometries(table.cells(column))]
    usual = [column for column in found if str(column).casefold() in _GEOMETRY_NAMES]
    if len(found) > 1 and len(usual) != 1:
        raise ValueError(
            f"{table.name} has several columns of geometries: {listing(found)}. "
            "Call the one to use geometry."
        )
    return next(iter(usual or found), None)


def _guessed_crs(geometries: np.ndarray, grid: Grid, name: str) -> str | None:
    x, y = np.nan_to_num(shapely.get_coordinates(geometries)).T
    may_be_degrees = bool(grid.crs) and (np.abs(x) <= 360).all() and (np.abs(y) <= 90).all()
    return _assumed(_WGS_84 if may_be_degrees else grid.crs, name, "geometries")


def _assumed(crs: str | None, name: str, what: str) -> str | None:
    if crs:
        which = "longitude and latitude (WGS 84)" if crs == _WGS_84 else "the map's"
        warnings.warn(
            f"{name} has no CRS, so its {what} are taken to be in {which}. For a reference, give "
            "crs (--crs) to confirm that, or another.",
            stacklevel=2,
        )
    return crs
