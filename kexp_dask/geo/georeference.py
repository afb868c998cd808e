"""A Grid as the coordinates of a DataArray, in the convention of rioxarray and CF."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask.geo.grid import TOLERANCE, ControlPoint, Grid

GRID_MAPPING = "spatial_ref"
# Where y and x cannot tell which window of a raster an array holds, these numbers do.
SOURCE_INDEXES = ("source_row", "source_column")


def georeferenced(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """`array` with coordinates from which any reader, ours too, finds `grid`."""
    array = array.drop_vars(SOURCE_INDEXES, errors="ignore")
    coords: dict[Any, Any] = {}
    placement = {}
    if grid.transform is not None:
        placement["GeoTransform"] = " ".join(map(str, map(float, grid.transform.to_gdal())))
    if grid.is_rectilinear:
        coords |= _centres(array, grid)
    elif grid.transform or grid.gcps or grid.rpcs:
        # They keep the transform too, since rioxarray moves the other with some windows.
        for name, dim, size in zip(SOURCE_INDEXES, grid.dims, grid.shape, strict=True):
            coords[name] = dim, np.arange(size), dict(placement)
    if grid.gcps:
        placement["gcps"] = json.dumps(_as_geojson(grid.gcps))
    if grid.rpcs:
        placement["rpcs"] = json.dumps(dict(grid.rpcs))
    if mapping := crs_attributes(grid) | placement:
        coords[GRID_MAPPING] = (), 0, mapping
    array = array.assign_coords(coords)
    if mapping:
        array.encoding["grid_mapping"] = GRID_MAPPING
    return array


def crs_attributes(grid: Grid) -> dict[str, Any]:
    if grid.crs is None:
        return {}
    wkt = grid.crs if "[" in grid.crs else grid.projection.to_wkt()
    try:
        described = grid.projection.to_cf()
    except KeyError:  # CF has no name for one of its parameters.
        described = {}
    return described | {"crs_wkt": wkt, "spatial_ref": wkt}


def control_points(mapping: Mapping[str, Any]) -> tuple[ControlPoint, ...]:
    collection = mapping.get("gcps") or {"features": []}
    points = (json.loads(collection) if isinstance(collection, str) else collection)["features"]
    return tuple(
        ControlPoint(
            *(point["properties"][key] for key in ("row", "col")),
            *point["geometry"]["coordinates"],
        )._replace(id=point["properties"].get("id"), info=point["properties"].get("info"))
        for point in points
    )


def _as_geojson(points: tuple[ControlPoint, ...]) -> dict[str, Any]:
    features = [
        {
            "type": "Feature",
            "properties": {"id": id, "info": info, "row": row, "col": col},
            "geometry": {"type": "Point", "coordinates": [x, y] if z is None else [x, y, z]},
        }
        for row, col, x, y, z, id, info in points
    ]
    return {"type": "FeatureCollection", "features": features}


def _centres(array: xr.DataArray, grid: Grid) -> dict[Any, Any]:
    """The y and x of pixel centres, for each that `array` lacks or has in other terms."""
    axes = {each.get("axis"): each for each in grid.projection.cs_to_cf()} if grid.crs else {}
    steps = grid.transform.e, grid.transform.a
    return {
        dim: (dim, centres, axes.get(axis, {}))
        for dim, axis, centres, step in zip(grid.dims, "YX", grid.centres(), steps, strict=True)
        if dim not in array.coords or not are_near(array[dim].values, centres, step)
    }


def are_near(given: np.ndarray, expected: np.ndarray, step: float) -> bool:
    if given.dtype.kind not in "iuf":
        return False
    # float32 coordinates can be out by more than the tolerance through rounding alone.
    rounding = np.spacing(np.abs(given).max()) if given.dtype.kind == "f" else 0
    return bool(np.abs(given - expected).max() <= TOLERANCE * abs(step) + rounding)
