"""A table of coordinates, as points."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.io.storage.locations import redact
from kexp_dask.io.tables import is_table

_IN_DEGREES = [(x, y) for x in ("lon", "long", "lng", "longitude") for y in ("lat", "latitude")]
_IN_ANY_CRS = [("x", "y"), ("easting", "northing"), ("point_x", "point_y"), ("xcoord", "ycoord")]
_WGS_84 = "EPSG:4326"


def points_in(source: Any, choose: Callable[..., str], crs: str | None, grid: Grid) -> Any:
    """The Shapes in a table's path or a DataFrame, with the chosen column; or else None."""
    if isinstance(source, pd.DataFrame):
        name, columns = "reference", list(source.columns)
        numbers: Any = lambda column: source[column].to_numpy(np.float64, na_value=np.nan)  # noqa: E731
        cells: Any = source.__getitem__
    elif isinstance(source, str | os.PathLike) and is_table(source):
        from kexp_dask.io.tables.small import SmallTable

        table = SmallTable.read(source, header=True)
        name, columns, numbers, cells = redact(source), table.names, table.numbers, table.cells
    else:
        return None
    from kexp_dask.io.read.vectors import Shapes, shapely

    x, y, crs = _axes(columns, crs, grid, name)
    field = choose([column for column in columns if column not in (x, y)], name)
    places = np.column_stack([numbers(x), numbers(y)])
    if len(lacking := np.flatnonzero(~np.isfinite(places).all(axis=1))):
        raise ValueError(f"{name} has no {x} or no {y} in row {listing((lacking + 1).tolist())}.")
    return Shapes(shapely.points(places), crs, np.array(cells(field), object), name)


def _axes(columns: list[Any], crs: str | None, grid: Grid, name: str) -> tuple[Any, ...]:
    """The columns of x and y, and their CRS."""
    spelled = {str(column).casefold(): column for column in columns}
    # Of a table that has both kinds, the one whose CRS is known.
    for x, y in (
        [*_IN_ANY_CRS, *_IN_DEGREES] if crs or not grid.crs else [*_IN_DEGREES, *_IN_ANY_CRS]
    ):
        if not (x in spelled and y in spelled):
            continue
        if crs is None and (x, y) in _IN_DEGREES:
            crs = _WGS_84
        elif crs is None and (crs := grid.crs):
            warnings.warn(
                f"{name} has no CRS, so its {spelled[x]} and {spelled[y]} are taken to be in the "
                "map's. Give crs (--crs) to confirm that, or another.",
                stacklevel=2,
            )
        return spelled[x], spelled[y], crs
    raise ValueError(
        f"{name} needs the columns lon and lat, or x and y. Its columns are: {listing(columns)}."
    )
