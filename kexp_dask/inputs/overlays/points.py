"""A reference's points one by one, with what they record of how they were drawn."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.overlays.class_names import as_name
from kexp_dask.io.tables.cells import find_decimal, tidy, to_numbers
from kexp_dask.io.vectors.fields import STRATUM, STRATUM_AREA, WEIGHT, FieldChoice


def points_among(shapes: Any, covers: np.ndarray, grid: Grid) -> pd.DataFrame:
    """With `x` and `y` in pixels. Those that have no cover, or lie off the map, are kept."""
    from kexp_dask.geo.outlines import shapely

    points = replace(shapes, values=covers).take(shapes.dimensions() == 0)
    x, y, *_ = shapely.bounds(points.in_pixels_of(grid).geometries).T

    def cells(field: str) -> pd.Series:
        found = FieldChoice(field).found_in(list(points.others))
        return pd.Series(points.others.get(found), range(len(x)), dtype=object)

    table = {"x": x, "y": y, "cover": points.values, STRATUM: cells(STRATUM).map(as_name)}
    # With no stratum, a weight is some measurement.
    sizes = pd.concat(
        [cells(each).where(table[STRATUM].notna()) for each in (WEIGHT, STRATUM_AREA)]
    )
    table[WEIGHT], table[STRATUM_AREA] = _numbers(sizes, shapes.name).reshape(2, -1)
    return pd.DataFrame(table)


def _numbers(cells: pd.Series, source: str) -> np.ndarray:
    """A spreadsheet may have saved them with a decimal comma, or with marks for thousands."""
    is_text = np.array([isinstance(cell, str) for cell in cells], bool)
    numbers = np.array(pd.to_numeric(cells.mask(is_text), errors="coerce"), np.float64)
    text = tidy([pa.chunked_array([list(cells[is_text])], pa.string())])
    try:
        numbers[is_text] = to_numbers(text, find_decimal(text, ",", source) or ".")
    except ValueError:
        warnings.warn(
            f"{source}: {WEIGHT} and {STRATUM_AREA} are not used, because their commas may set "
            "off decimals or thousands. Save them with no mark for thousands.",
            stacklevel=2,
        )
        numbers[:] = np.nan
    return numbers
