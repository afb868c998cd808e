"""Where on Earth is each pixel?"""

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from kexp_dask.geo.georeference import SOURCE_INDEXES, are_near, control_points
from kexp_dask.geo.grid import TOLERANCE, Grid, Steps
from kexp_dask.inputs.metadata.attributes import numbers
from kexp_dask.inputs.metadata.crs import (
    axis_of,
    crs_of,
    grid_mapping,
    in_units_of_crs,
    rescaled_shifts,
    spatial_dims,
)

_TRANSFORM_ATTRS = ("transform", "proj:transform", "spatial:transform", "crs_transform")
# The attributes that results keep, because they may be all that places them.
PLACING_ATTRS = ("crs", "proj:code", "proj:wkt2", "proj:epsg", "_CRS", *_TRANSFORM_ATTRS)


def grid_of(array: xr.DataArray) -> Grid:
    """The grid of a map, or of a stack of maps."""
    y, x = dims = spatial_dims(array) or (array.dims[-2], array.dims[-1])
    mapping = grid_mapping(array)
    grid = Grid(
        (array.sizes[y], array.sizes[x]),
        crs_of(array),
        _geotransform(mapping) or _attribute_transform(array.attrs),
        control_points(mapping),
        json.loads(mapping["rpcs"]) if "rpcs" in mapping else None,
        dims=dims,
    )
    if all(name in array.coords and array[name].ndim == 1 for name in SOURCE_INDEXES):
        rows, columns = (array[name] for name in SOURCE_INDEXES)
        grid = replace(grid, transform=_geotransform(rows.attrs) or grid.transform)
        return _window(grid, rows.values, columns.values)
    if not array.size:
        return grid
    is_numbered = all(dim in array.coords and array[dim].dtype.kind in "iuf" for dim in dims)
    if spatial_dims(array) and is_numbered and not _only_counts_pixels(array, grid):
        return _from_axes(array, grid)
    if is_numbered and _only_counts_pixels(array, grid) and not grid.is_rectilinear:
        grid = _window(grid, np.floor(array[y].values), np.floor(array[x].values))
    elif not _planes(array, grid) and (mapping or "epsg" in array.coords):
        doubt = "the input has no y and x, so if it was cut from a larger raster, it is misplaced"
        grid = replace(grid, doubts=(doubt,) if grid.transform or grid.gcps or grid.rpcs else ())
    return _from_planes(array, grid)


def pixel_area(array: Any) -> float | None:
    """The area of a pixel in square metres, or None without a regular, projected grid."""
    is_map = isinstance(array, xr.DataArray) and spatial_dims(array)
    return grid_of(array).pixel_area() if is_map else None


def _geotransform(attrs: Mapping[Any, Any]) -> Any:
    given = attrs.get("GeoTransform")
    terms = numbers(re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given)
    return _usable(Affine.from_gdal(*terms.tolist())) if len(terms) == 6 else None


def _attribute_transform(attrs: Mapping[Any, Any]) -> Any:
    for name in _TRANSFORM_ATTRS:
        with suppress(KeyError, TypeError):
            if len(terms := numbers(tuple(attrs[name]))) in (6, 9):
                return _usable(Affine(*terms[:6].tolist()))
    return None


def _usable(transform: Any) -> Any:
    # GDAL gives the identity for a raster that has no transform.
    return None if transform.is_degenerate or transform.is_identity else transform


def _steps(values: np.ndarray, lone_step: float = 1.0) -> Steps | None:
    first, last = float(values[0]), float(values[-1])
    step = (last - first) / (len(values) - 1) if len(values) > 1 else lone_step
    is_even = step != 0 and are_near(values, first + step * np.arange(len(values)), step)
    return Steps(first, step) if is_even else None


def _window(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> Grid:
    """The part of a raster that has these rows and columns."""
    if not (grid.transform or grid.gcps or grid.rpcs) or 0 in grid.shape:
        return grid
    down, across = _steps(rows), _steps(columns)
    return grid.window(down, across, grid.shape) if down and across else _uneven(grid)


def _uneven(grid: Grid) -> Grid:
    names = tuple(map(str, grid.dims))
    return Grid(grid.shape, grid.crs, coordinates=names, is_uneven=True, dims=grid.dims)


def _only_counts_pixels(array: xr.DataArray, grid: Grid) -> bool:
    """Whether y and x number the pixels, as odc-geo's do if rotated and a picture's always do."""
    has_other_place = grid.gcps or grid.rpcs or _planes(array, grid)
    if grid.is_rectilinear or (grid.crs and not (grid.transform or has_other_place)):
        return False
    y, x = (array[dim].values for dim in grid.dims)
    are_centres = all(np.all(each % 1 == 0.5) and each.min() > 0 for each in (y, x))
    are_indexes = all(np.array_equal(each, np.arange(len(each))) for each in (y, x))
    return are_indexes or (
        are_centres and y[0] <= y[-1] and "units" not in array[grid.dims[0]].attrs
    )


def _from_axes(array: xr.DataArray, grid: Grid) -> Grid:
    """From the coordinates y and x. A stated transform is exact, but may be stale."""
    y, x = (in_units_of_crs(array, dim, grid) for dim in grid.dims)
    stated = grid.transform if grid.is_rectilinear else None
    y, x, doubts = _as_centres(array, grid, y, x)
    if stated and all(map(are_near, (y, x), grid.centres(), (stated.e, stated.a))):
        return grid

    if grid.crs and grid.projection.is_geographic:
        x = _unwrapped(x)
    down, across = _steps(y, stated.e if stated else -1), _steps(x, stated.a if stated else 1)
    if not (down and across):
        return replace(_uneven(grid), is_upside_down=bool(grid.crs and y[0] < y[-1]))
    if not grid.crs:
        doubts += (_lack_of_crs(array),)
    if rescaled_shifts(array):
        doubts += (
            "the false easting and northing are taken in the units of x, as CF has them, though "
            "some versions of GDAL take them in metres",
        )
    if 1 in grid.shape and not stated:
        doubts += ("a single row or column does not show its width, which is written as 1",)
    return replace(
        grid,
        transform=Affine(across.step, 0, across.edge, 0, down.step, down.edge),
        gcps=(),
        coordinates=_planes(array, grid) if not grid.crs else (),
        is_upside_down=bool(grid.crs and down.step > 0),
        doubts=doubts,
    )


def _as_centres(
    array: xr.DataArray, grid: Grid, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """stackstac's coordinates are the corners of the pixels, which its transform shows."""
    given = _usable_axes(_attribute_transform({"transform": array.attrs.get("transform")}))
    down, across = _steps(y), _steps(x)
    if given is None and down and across and _is_from_stackstac(array, grid):
        # It has lost that attribute, but it lays edges on multiples of the pixel size.
        given = Affine(abs(across.step), 0, 0, 0, -abs(down.step), 0)
    if given is None:
        return y, x, ()
    places = np.concatenate([(y - given.f) / given.e, (x - given.c) / given.a])
    at_corners = np.abs(places - np.rint(places)).max() <= TOLERANCE
    doubts: tuple[str, ...] = ()
    # Every other corner lies where the centre of two merged pixels would.
    if across and len(x) > 1 and round(abs(across.step / given.a)) % 2 == 0:
        taken = "corners of the original pixels" if at_corners else "centres"
        doubts = (f"the input was thinned or coarsened, and its y and x are taken for {taken}",)
    return (y + given.e / 2, x + given.a / 2, doubts) if at_corners else (y, x, doubts)


def _is_from_stackstac(array: xr.DataArray, grid: Grid) -> bool:
    """And has not been reprojected since."""
    code = array.coords.get("epsg")
    return code is not None and code.ndim == 0 and grid.crs_name == f"EPSG:{code.item()}"


def _usable_axes(transform: Any) -> Any:
    return transform if transform and not (transform.b or transform.d) else None


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Without the jump at 0° or 180°, and, as in GDAL, negative if all lie in the west."""
    turns = np.rint((np.unwrap(longitudes.astype(float), period=360) - longitudes) / 360)
    turns -= np.min(longitudes + 360 * turns) >= 180
    if not turns.any():
        return longitudes
    shifted = longitudes + 360 * turns
    even = np.linspace(shifted[0], shifted[-1], len(shifted))
    # Near 360, float32 rounds more coarsely than the shifted values would let on.
    is_even = are_near(longitudes, even - 360 * turns, even[min(1, len(even) - 1)] - even[0])
    return even if is_even else shifted


def _lack_of_crs(array: xr.DataArray) -> str:
    if name := array.encoding.get("grid_mapping"):
        return (
            f"the map has no CRS, because the variable {name!r} that holds it was left behind. "
            "Open the data with decode_coords='all', or pass its path or its whole Dataset"
        )
    return "the map has no CRS, because the input names none. rio.write_crs can give it one"


def _planes(array: xr.DataArray, grid: Grid) -> tuple[str, ...]:
    """The names of the 2-d coordinates that give each pixel's y and x, if there are any."""
    found: dict[Any, Hashable] = {}
    for name, coord in array.coords.items():
        if set(coord.dims) >= set(grid.dims):
            found.setdefault(axis_of(name, coord.attrs), name)
    return (str(found["Y"]), str(found["X"])) if {"Y", "X"} <= found.keys() else ()


def _from_planes(array: xr.DataArray, grid: Grid) -> Grid:
    """From 2-d coordinates, which for a rotated raster show the window that an array holds."""
    names = _planes(array, grid)
    if not names or grid.gcps or grid.rpcs or grid.is_rectilinear:
        return grid
    if grid.transform is None or array[names[0]].ndim > 2:
        return replace(grid, transform=None, coordinates=names)
    y, x = (array[name].variable.transpose(*grid.dims) for name in names)
    inverse = ~grid.transform
    # Down the first column, and along the first row.
    rows = inverse.d * x[:, 0].values + inverse.e * y[:, 0].values + inverse.f - 0.5
    columns = inverse.a * x[0].values + inverse.b * y[0].values + inverse.c - 0.5
    window = _window(grid, rows.round(4), columns.round(4))
    height, width = grid.shape
    corner = float(x[-1, -1]), float(y[-1, -1])
    if window.transform and np.allclose(
        ~window.transform @ corner, (width - 0.5, height - 0.5), rtol=0, atol=TOLERANCE
    ):
        return window
    return replace(grid, transform=None, coordinates=names)
