"""A reference's points one by one, with what they record of how they were drawn."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.overlays.class_names import as_name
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
    for field in WEIGHT, STRATUM_AREA:
        # A spreadsheet may have saved them with a decimal comma.
        text = cells(field).astype(str).str.replace(",", ".")
        table[field] = pd.to_numeric(text, errors="coerce").astype(np.float64)
    return pd.DataFrame(table)
