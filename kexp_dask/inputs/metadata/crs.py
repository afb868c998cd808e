"""An array's coordinate system: its CRS, which dimensions are y and x, and their units."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.metadata.attributes import numbers
from kexp_dask.io.read.container import grid_mapping_name

_LATITUDES = {"lat", "latitude", "nav_lat", "xlat"}
_AXIS_NAMES = {
    "Y": {"y", "yc", "northing", "rlat", "grid_latitude", "projection_y_coordinate", *_LATITUDES},
    "X": {"x", "xc", "easting", "rlon", "grid_longitude", "projection_x_coordinate"}
    | {"lon", "longitude", "nav_lon", "xlong"},
}
_AXIS_UNITS = {"Y": ("degrees_n", "degree_n"), "X": ("degrees_e", "degree_e")}
_METRES = {
    **dict.fromkeys(["m", "metre", "meter"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometer"], 1000.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us_survey_foot", "us_survey_feet"], 1200 / 3937),
}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microrad": 1e-6, "microradian": 1e-6}
# Feet of either kind are this close, and a file that says "ft" means those of its CRS.
_SAME_UNIT = 1e-5
_WKT_NAMES = ("crs_wkt", "spatial_ref")
# The attribute in which an array is given the CRS of a group above it.
GROUP_CRS = "group_crs"
# Where a group declares one: as GeoZarr does, and as EOPF's Sentinel products have over time.
_IN_GROUPS = (
    *((name,) for name in ("proj:wkt2", "proj:code", "proj:epsg")),
    *(("other_metadata", name) for name in ("horizontal_CRS_code", "horizontal_crs_code")),
    *(("stac_discovery", "properties", name) for name in ("proj:code", "proj:epsg")),
)


def axis_of(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Whether a coordinate is "Y" or "X", by its name or its CF attributes."""
    names = {str(name).lower(), str(attrs.get("standard_name"))}
    units = str(attrs.get("units", "")).lower()
    for axis, known in _AXIS_NAMES.items():
        if str(attrs.get("axis")) == axis or names & known or units.startswith(_AXIS_UNITS[axis]):
            return axis
    return None


def spatial_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The dimensions that are y and x, if both are there."""
    axes: dict[str | None, Hashable] = {}
    for dim in array.dims:
        axes.setdefault(axis_of(dim, array[dim].attrs if dim in array.coords else {}), dim)
    return (axes["Y"], axes["X"]) if {"Y", "X"} <= axes.keys() else None


def grid_mapping_coordinate(array: xr.DataArray) -> str | None:
    declared = grid_mapping_name(array.attrs | array.encoding)
    names = (name for name in (declared, "spatial_ref", "crs") if name in array.coords)
    return next((name for name in names if array[name].attrs), None)


def grid_mapping(array: xr.DataArray) -> Mapping[Any, Any]:
    name = grid_mapping_coordinate(array)
    return array[name].attrs if name else {}


def crs_of(array: xr.DataArray) -> str | None:
    """The CRS as text, from wherever the array has it."""
    mapping, attrs = grid_mapping(array), array.attrs
    nested = attrs.get("_CRS")
    texts = [mapping.get("crs_wkt"), mapping.get("spatial_ref"), _from_cf(array, mapping)]
    texts += [attrs.get(name) for name in ("crs", "proj:wkt2", "proj:code", "proj:epsg")]
    texts += [nested.get("wkt") if isinstance(nested, Mapping) else None, mapping.get("epsg_code")]
    if "epsg" in array.coords and array["epsg"].ndim == 0:
        texts.append(array["epsg"].item())
    for given in (*texts, attrs.get(GROUP_CRS)):
        if given is not None and (text := _as_text(given)):
            return text
    dims = spatial_dims(array)
    if dims and not mapping.get("grid_mapping_name") and _is_latitude(array, dims[0]):
        return "EPSG:4326"
    return None


def crs_of_groups(groups: Iterable[Mapping[Any, Any]]) -> str | None:
    """That of the first group whose attributes declare one."""
    for attrs in groups:
        for path in _IN_GROUPS:
            given: Any = attrs
            for name in path:
                given = given.get(name) if isinstance(given, Mapping) else None
            if given is not None and (text := _as_text(given)):
                return text
    return None


def in_units_of_crs(array: xr.DataArray, dim: Hashable, grid: Grid) -> np.ndarray:
    """A coordinate's values, which a file may give in km, or as a satellite's scan angles."""
    values, attrs = array[dim].values, array[dim].attrs
    factor = 1.0
    if grid.crs and (radians := _unit(attrs, _RADIANS)):
        height = numbers(grid.projection.to_cf().get("perspective_point_height"))
        factor = radians * (height[0] if len(height) else np.degrees(1))
    elif grid.crs and grid.projection.is_projected and (metres := _unit(attrs, _METRES)):
        factor = metres / grid.projection.axis_info[0].unit_conversion_factor
    if abs(factor - 1) < _SAME_UNIT:
        return values
    # In float32 a product keeps the rounding of the coordinates in view.
    return values * factor if values.dtype.kind == "f" else values * np.float64(factor)


def rescaled_shifts(array: xr.DataArray) -> dict[str, float]:
    """Any false easting and northing in metres, if CF has them in another unit: that of x."""
    mapping, dims = grid_mapping(array), spatial_dims(array)
    metres = _unit(array[dims[1]].attrs, _METRES) if dims and dims[1] in array.coords else None
    if metres is None or metres == 1 or mapping.keys() & _WKT_NAMES:
        return {}
    given = {name: numbers(mapping.get(name)).sum() for name in ("false_easting", "false_northing")}
    return {name: float(value) * metres for name, value in given.items() if value}


def _unit(attrs: Mapping[Any, Any], known: Mapping[str, float]) -> float | None:
    """The size of a unit such as "km" or "100 km"."""
    *multiple, name = str(attrs.get("units", "")).lower().split() or [""]
    size = known.get(name.removesuffix("s"))
    return size and size * float(np.prod(numbers(multiple)))


def _is_latitude(array: xr.DataArray, dim: Hashable) -> bool:
    if dim not in array.coords:
        return False
    units = str(array[dim].attrs.get("units", "")).lower()
    return str(dim).lower() in _LATITUDES or units.startswith(_AXIS_UNITS["Y"])


def _from_cf(array: xr.DataArray, mapping: Mapping[Any, Any]) -> str | None:
    if "grid_mapping_name" not in mapping or mapping.keys() & _WKT_NAMES:
        return None
    try:
        return pyproj.CRS.from_cf({**mapping, **rescaled_shifts(array)}).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None


def _as_text(given: Any) -> str | None:
    """A WKT as it is, since GDAL may know it better than pyproj; or else a code or a WKT."""
    text = given.to_wkt() if hasattr(given, "to_wkt") else str(given).removeprefix("+init=")
    try:
        crs = pyproj.CRS.from_user_input(f"EPSG:{text}" if text.isdecimal() else text)
    except pyproj.exceptions.CRSError:
        return None
    if "[" in text:
        return text
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()
