"""The one way out: labels and memberships, in the format that the output's suffix names."""

import math
import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.georeference import georeferenced
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.class_maps import as_classes, as_lazy
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.metadata.crs import grid_mapping_coordinate, spatial_dims
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.io import tables
from kexp_dask.io.legend import Legend
from kexp_dask.io.storage.locations import Location, redact, suffix_of
from kexp_dask.io.vectors.fields import COVER
from kexp_dask.io.write import vectors
from kexp_dask.io.write.arrays import write_npy, write_zarr
from kexp_dask.io.write.palette import plain_legend

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".zarr": "Zarr", ".png": "PNG", ".npy": "NumPy"}
_MAX_TIFF_BANDS = 65535
# GDAL holds all outlines at once.
_MOST_POLYGONS, _MOST_CORNERS = 500_000, 20_000_000


def check_format(
    path: Location,
    like: Any,
    *,
    cog: bool = False,
    feature_dim: Hashable | None = None,
    memberships: bool = False,
) -> None:
    """Refuse an output that could not hold the labels, or `memberships`, of the input `like`.

    It warns if the output could not say where they lie. Tables of labels have a writer and a
    check of their own.
    """
    data = as_input(like, feature_dim)
    _plan(path, data.layout, data.grid, cog=cog, memberships=memberships)


def write_labels(
    labels: Any, path: Location, *, n_clusters: int | None = None, cog: bool = False
) -> None:
    """Write a class map as GeoTIFF, Zarr, PNG or .npy, by the suffix of `path`.

    Parameters
    ----------
    labels : array or DataArray
        Class numbers, with -1, NaN or a mask where missing. A DataArray's place on the ground is
        kept, also after it has been cut or masked.
    path : path or URL
        An existing output is replaced, in one step.
    n_clusters : int, optional
        Leave it out for the DataArray of a named map, which brings its own names and colours.
    cog : bool, default=False
        Make a GeoTIFF cloud optimized.
    """
    if n_clusters is not None:
        legend = plain_legend(n_clusters)
    elif not (legend := Legend.of_attributes(getattr(labels, "attrs", {}))).names:
        raise TypeError("write_labels needs n_clusters, since these labels name no classes")
    write_map(labels, path, legend, cog=cog)


def write_map(
    labels: Any, path: Location, legend: Legend, grid: Grid | None = None, *, cog: bool
) -> None:
    """As `write_labels`, with any names and colours that the format can hold, on any known grid."""
    n_classes = len(legend.colors)
    array = as_classes(labels, n_classes)
    kind, grid = _plan(path, array, grid, cog=cog)
    if kind == "Zarr":
        # Not _FillValue, by which xarray would turn the labels into floats.
        attrs = {"nodata": -1, "n_clusters": n_classes} | legend.as_attributes()
        write_zarr(_placed(array, grid).assign_attrs(attrs), path)
    elif grid is None:
        write_npy(array.data, path)
    else:
        from kexp_dask.io.write.raster import write_class_geotiff, write_class_png

        if kind == "PNG":
            write_class_png(*_upright(array, grid), path, legend)
        else:
            write_class_geotiff(*_upright(array, grid), path, legend, cog)


def check_named_map(path: Location, *, cog: bool) -> None:
    """Refuse, by its name alone, an output that `write_named_map` could not write."""
    if _format_of(path, _FORMATS | vectors.DRIVERS, cog) in vectors.DRIVERS.values():
        vectors.check_libraries()


def write_named_map(
    labels: xr.DataArray, path: Location, legend: Legend, grid: Grid, *, cog: bool
) -> None:
    """As `write_map`, or as a polygon for each patch."""
    from kexp_dask.geo.patches import Patches

    check_named_map(path, cog=cog)
    if suffix_of(path) not in vectors.DRIVERS:
        write_map(labels, path, legend, cog=cog)
        return
    if grid.transform is None:
        raise ValueError(f"Cannot write {redact(path)}: polygons need a map with a regular grid.")
    patches = Patches.of(labels.data, areas := Areas.of(grid))
    if patches.count > _MOST_POLYGONS or patches.n_corners > _MOST_CORNERS:
        raise ArgumentError(
            f"Cannot write {redact(path)}: the map has {patches.count:,} polygons with "
            f"{patches.n_corners:,} corners, and the limits are {_MOST_POLYGONS:,} and "
            f"{_MOST_CORNERS:,}. Remove the small ones with a larger {arg('min_area')}, such as "
            "1ha, or write .tif."
        )
    for doubt in grid.doubts:
        warnings.warn(f"{redact(path)}: {doubt}.", stacklevel=3)
    vectors.write_polygons(labels, areas, path, legend, patches.count)


def check_points(path: Location, grid: Grid | None) -> None:
    """Refuse an output that `write_points` could not write."""
    if suffix_of(path) in vectors.DRIVERS:
        vectors.check_libraries()
        if grid is None or grid.transform is None:
            lack = (
                "a table's rows have no places" if grid is None else "the map has no regular grid"
            )
            raise ValueError(f"Cannot write {redact(path)}: {lack}. Write .csv.")
        return
    try:
        tables.check_table_suffix(path)
    except ValueError:
        suffixes = ", ".join([*vectors.DRIVERS, ".csv", ".tsv", ".parquet"])
        message = f"Cannot write {redact(path)}: its name must end in one of {suffixes}."
        raise ValueError(message) from None


def write_points(table: Any, grid: Grid | None, path: Location) -> None:
    """A frame of points whose covers are to be filled in, as shapes or as a table."""
    table = table.astype({COVER: "string"})
    if grid is not None and suffix_of(path) in vectors.DRIVERS:
        vectors.write_points(table, grid.crs, path)
    else:
        tables.write_frame(table, path)


def write_bands(
    values: Any, path: Location, grid: Grid | None = None, names: Iterable[str] = ()
) -> None:
    """Write (..., cluster) memberships, NaN where missing, as GeoTIFF, Zarr or .npy.

    A GeoTIFF's bands get any `names` of the classes.
    """
    array = as_lazy(values, "memberships")
    if "cluster" not in array.dims:
        array = array.rename({array.dims[-1]: "cluster"})
    rows = array.isel(cluster=0, drop=True)
    if names and _FORMATS.get(suffix_of(path)) == "GeoTIFF":
        array = array.assign_coords(cluster=list(names)).rename(cluster="class")
    _write_floats(array, rows, path, grid)


def write_confidence(values: Any, path: Location, grid: Grid | None = None) -> None:
    """Write a number for each row, NaN where missing, as GeoTIFF, Zarr or .npy."""
    array = as_lazy(values, "confidence")
    _write_floats(array, array, path, grid)


def _write_floats(
    array: xr.DataArray, rows: xr.DataArray, path: Location, grid: Grid | None
) -> None:
    array = array.copy(deep=False, data=array.data.astype(np.float32))
    kind, grid = _plan(path, rows, grid, memberships=True)
    if kind == "Zarr":
        write_zarr(_placed(array, grid), path)
    elif grid is None:
        write_npy(array.data, path)
    else:
        from kexp_dask.io.write.raster import write_float_geotiff

        write_float_geotiff(*_upright(array.transpose(..., *rows.dims), grid), path)


def _plan(
    path: Location,
    labels: xr.DataArray,
    grid: Grid | None,
    cog: bool = False,
    memberships: bool = False,
) -> tuple[str, Grid | None]:
    """The format, and the grid if the format has a use for one."""
    name = redact(path)
    formats = {s: kind for s, kind in _FORMATS.items() if not (memberships and kind == "PNG")}
    kind = _format_of(path, formats, cog)
    if kind == "NumPy" or (kind == "Zarr" and not spatial_dims(labels)):
        return kind, None
    grid = grid or (grid_of(labels) if labels.ndim > 1 else None)
    if kind != "Zarr" and (obstacle := _obstacle(kind, labels, grid)):
        raise ValueError(f"Cannot write {name} as {kind}: {obstacle}. Write .zarr or .npy instead.")
    assert grid is not None
    if kind == "GeoTIFF" and grid.coordinates:
        warnings.warn(
            f"{name} will not say where the map lies: a GeoTIFF cannot hold the 2-d coordinates "
            f"{' and '.join(grid.coordinates)}. Write .zarr to keep them.",
            stacklevel=3,
        )
    for doubt in grid.doubts if kind != "PNG" and not grid.coordinates else ():
        warnings.warn(f"{name}: {doubt}.", stacklevel=3)
    return kind, grid


def _format_of(path: Location, formats: dict[str, str], cog: bool) -> str:
    name, kind = redact(path), formats.get(suffix_of(path))
    if kind is None:
        raise ValueError(f"Cannot write {name}: its name must end in one of {', '.join(formats)}.")
    if cog and kind != "GeoTIFF":
        raise ValueError(f"Cannot write {name} as a COG: end its name in .tif, or drop --cog.")
    return kind


def _obstacle(kind: str, labels: xr.DataArray, grid: Grid | None) -> str | None:
    if grid is None:
        return "the input is a list of rows and not an image"
    if kind == "GeoTIFF" and grid.is_uneven:
        return "the coordinates {} and {} are not evenly spaced".format(*grid.dims)
    others = [dim for dim in labels.dims if dim not in grid.dims]
    n_maps = math.prod(labels.sizes[dim] for dim in others)
    if n_maps > (most := 1 if kind == "PNG" else _MAX_TIFF_BANDS):
        along = " and ".join(map(str, others))
        return f"there are {n_maps} maps along {along}, and the format holds {most}"
    return None


def _upright(array: xr.DataArray, grid: Grid) -> tuple[xr.DataArray, Grid]:
    """The maps as (..., y, x), with north up where their coordinates allow, and their grid."""
    array = array.transpose(..., *grid.dims)
    return (array[..., ::-1, :] if grid.is_upside_down else array), grid.upright()


def _placed(array: xr.DataArray, grid: Grid | None) -> xr.DataArray:
    """With coordinates that place it, in the stead of any attributes that did."""
    if grid is not None:
        array = array.drop_vars(grid_mapping_coordinate(array) or [])
    array = array.drop_attrs(deep=False)
    return array if grid is None else georeferenced(array, grid)
