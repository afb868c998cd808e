"""Where a raster lies on the ground."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._optional import require

_AXIS_NAMES = {
    "Y": {"y", "lat", "latitude", "northing", "rlat", "projection_y_coordinate"},
    "X": {"x", "lon", "longitude", "easting", "rlon", "projection_x_coordinate"},
}
# In pixels: above the rounding of coordinates, and far below a shift that would show.
_TOLERANCE = 0.01
# UTM and national grids change areas by far less than this share.
_AREA_TOLERANCE = 0.05


@dataclass(frozen=True)
class Grid:
    """Rows and columns, with a rasterio CRS and an Affine or control points where known."""

    shape: tuple[int, int]
    crs: Any = None
    transform: Any = None
    gcps: Any = None

    @classmethod
    def of(cls, dataset: Any) -> "Grid":
        """The grid of an open rasterio dataset."""
        if dataset.transform.is_identity:
            gcps, crs = dataset.gcps
            return cls(dataset.shape, crs or dataset.crs, gcps=gcps or None)
        return cls(dataset.shape, dataset.crs, dataset.transform)


def grid_difference(grid: Grid, other: Grid) -> str | None:
    """How `grid` differs from `other`, in words."""
    if grid.shape != other.shape:
        return "it has {} x {} pixels, not {} x {}".format(*grid.shape, *other.shape)
    if grid.crs != other.crs:
        return f"its CRS is {grid.crs or 'not given'}, not {other.crs or 'absent'}"
    ours, theirs = grid.transform, other.transform
    if ours is None or theirs is None:
        return None if ours is theirs else "only one of the two is georeferenced"
    # Our pixel coordinates in terms of theirs: the identity, if the grids are the same.
    a, b, c, d, e, f = np.linalg.solve(*(np.reshape(t[:9], (3, 3)) for t in (theirs, ours)))[
        :2
    ].flat
    if max(abs(a - 1), abs(b), abs(d), abs(e - 1)) * max(grid.shape) > _TOLERANCE:
        return f"its pixel size is {ours.a, ours.e}, not {theirs.a, theirs.e}, or it is rotated"
    if max(abs(c), abs(f)) > _TOLERANCE:
        return f"its origin is {ours.c, ours.f}, not {theirs.c, theirs.f}"
    return None


def georeference(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Give a (..., y, x) array the coordinates of `grid`, in rioxarray's convention."""
    _load_rioxarray()
    if grid.transform is not None:
        if not _is_rotated(grid.transform):
            y, x = _centres(grid.transform, grid.shape)
            array = array.assign_coords(y=y, x=x)
        array.rio.write_transform(grid.transform, inplace=True)
    if grid.crs:
        array.rio.write_crs(grid.crs, inplace=True)
        if "x" in array.coords:
            array.rio.write_coordinate_system(inplace=True)
    if grid.gcps:
        array.rio.write_gcps(grid.gcps, grid.crs, inplace=True)
    return array


def spatial_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The dimensions that are y and x by their names or CF attributes, if both are there."""

    def is_axis(dim: Hashable, axis: str) -> bool:
        attrs = array[dim].attrs if dim in array.coords else {}
        names = {str(dim).lower(), attrs.get("standard_name")}
        return attrs.get("axis") == axis or bool(names & _AXIS_NAMES[axis])

    y, x = ([dim for dim in array.dims if is_axis(dim, axis)] for axis in "YX")
    return (y[0], x[0]) if y and x else None


def as_map(array: xr.DataArray, *, evenly_spaced: bool = True) -> tuple[xr.DataArray, Grid]:
    """`array` as (..., y, x) with north up where its coordinates allow, and its grid.

    Uneven coordinates have no transform, and are refused if they must be `evenly_spaced`.
    """
    affine = require("affine", "raster", "Georeferencing")
    dims = spatial_dims(array)
    y, x = dims or array.dims[-2:]
    array = array.transpose(..., y, x)
    shape = (array.sizes[y], array.sizes[x])
    _load_rioxarray()
    crs = array.rio.crs
    stated = array.coords.get(array.rio.grid_mapping)
    numbers = [] if stated is None else str(stated.attrs.get("GeoTransform", "")).split()
    transform = affine.Affine.from_gdal(*map(float, numbers)) if numbers else None
    if not (dims and y in array.coords and x in array.coords):
        gcps = None if transform else array.rio.get_gcps()
        return array, Grid(shape, crs if transform or gcps else None, transform, gcps)

    # The stated transform is exact, but stale once the array has been cut or reordered.
    if transform and (_is_rotated(transform) or _fits(transform, array[y], array[x])):
        return array, Grid(shape, crs, transform)
    if crs and array[y][0] < array[y][-1]:
        array = array.isel({y: slice(None, None, -1)})
    top, height = _edge_and_step(array[y], transform.e if transform else -1.0)
    left, width = _edge_and_step(array[x], transform.a if transform else 1.0)
    transform = affine.Affine(width, 0, left, 0, height, top)
    if width and height and _fits(transform, array[y], array[x]):
        return array, Grid(shape, crs, transform)
    if evenly_spaced:
        raise ValueError(f"the coordinates {y} and {x} are not evenly spaced")
    return array, Grid(shape)


def pixel_area(array: Any) -> float | None:
    """The area of a pixel in square metres, or None without a regular, projected grid."""
    if not (isinstance(array, xr.DataArray) and spatial_dims(array)):
        return None
    try:
        _, grid = as_map(array)
    except (ImportError, ValueError):
        return None
    if not (grid.crs and grid.crs.is_projected and grid.transform):
        return None
    if abs((scale := _worst_areal_scale(grid)) - 1) > _AREA_TOLERANCE:
        warnings.warn(
            f"Areas are measured on the map, where its projection makes some {scale:.2f} times "
            "those on the ground. For true areas, reproject to UTM or an equal-area CRS.",
            stacklevel=2,
        )
    _, metres = grid.crs.linear_units_factor
    return abs(grid.transform.determinant) * metres**2


def _worst_areal_scale(grid: Grid) -> float:
    """Map area over ground area, at whichever corner, edge or centre it is farthest from 1."""
    pyproj = require("pyproj", "raster", "Measuring areas")
    rows, columns = np.meshgrid(*(np.linspace(0, size, 3) for size in grid.shape))
    x, y = np.reshape(grid.transform[:6], (2, 3)) @ [columns.ravel(), rows.ravel(), np.ones(9)]
    try:
        projection = pyproj.Proj(grid.crs.to_wkt())
        scales = projection.get_factors(*projection(x, y, inverse=True)).areal_scale
    except pyproj.exceptions.ProjError:
        return 1.0
    # A corner may lie off the globe.
    return max(scales[np.isfinite(scales)], key=lambda scale: abs(scale - 1), default=1.0)


def _load_rioxarray() -> None:
    require("rioxarray", "raster", "Georeferencing")


def _is_rotated(transform: Any) -> bool:
    return bool(transform.b or transform.d)


def _centres(transform: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    # Rounded as in rioxarray, because xarray aligns only coordinates that are equal to the bit.
    top, left = transform.f + transform.e / 2, transform.c + transform.a / 2
    return top + transform.e * np.arange(shape[0]), left + transform.a * np.arange(shape[1])


def _edge_and_step(coordinate: xr.DataArray, lone_step: float) -> tuple[float, float]:
    first, last = float(coordinate[0]), float(coordinate[-1])
    step = (last - first) / (coordinate.size - 1) if coordinate.size > 1 else lone_step
    return first - step / 2, step


def _fits(transform: Any, y: xr.DataArray, x: xr.DataArray) -> bool:
    expected = _centres(transform, (y.size, x.size))
    return all(
        # float32 coordinates can be out by more than the tolerance through rounding alone.
        np.abs(given - centres).max() <= _TOLERANCE * abs(step) + np.spacing(np.abs(given).max())
        for given, centres, step in zip(
            (y.values, x.values), expected, (transform.e, transform.a), strict=True
        )
    )
