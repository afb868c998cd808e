"""From a location to a cube, a plain array or a frame: an opener, and then the common rules."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask.inputs.arrays.containers import open_container
from kexp_dask.inputs.arrays.labelled import labelled_cube
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.derived import embeddings
from kexp_dask.inputs.finishing import finished
from kexp_dask.inputs.overlays.overlay import with_layer
from kexp_dask.inputs.recipe import recipe_of, with_recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import is_frame
from kexp_dask.inputs.scenes.times import along_time, joined_over_time
from kexp_dask.io import tables
from kexp_dask.io.feature import Feature
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.read.formats import Kind, as_variables, files_behind, kind_of, may_be_product
from kexp_dask.io.spill import spilling_to
from kexp_dask.io.storage.access import accessing
from kexp_dask.io.storage.locations import is_url, redact


def open_data(
    paths: Any,
    *,
    bands: Sequence[int | str] | None = None,
    variables: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    feature_dim: str | int | None = None,
    decode: bool = False,
    mask: Any = None,
    exclude: Any = None,
    crop: bool = False,
    clouds: str = "mask",
    resolution: str | float | None = None,
    join: str | None = None,
    file_pattern: str | None = None,
    nodata: Any = None,
    scratch: str | os.PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **table_options: Any,
) -> Any:
    """Open a file, a store, a satellite product or several of them, lazily.

    Parameters
    ----------
    paths
        A path, an fsspec URL or one of GDAL's names; a product's folder, archive or metadata; STAC
        items; one raster per band; a product with other rasters, such as a DEM; several scenes, or
        NetCDF files along time; or an xarray object, from which to choose as from a file.
    bands
        The features to keep, by name or by number from 1; and indices to compute from the bands:
        ndvi, evi, savi, ndwi, mndwi, ndmi, nbr or ndbi.
    variables
        The arrays to read from a file that holds several, such as NetCDF, HDF5, Zarr or .npz.
    feature_dim
        The axis of the bands, in a file that does not name its axes.
    decode
        Give float32 in physical units, with NaN where a value is missing, clouded or masked: the
        form in which to compute with it. Otherwise values keep their stored dtype.
    mask, exclude
        Where pixels are wanted, and where they are not: polygons, or a raster that is not zero
        there. Each is a path, an object, or a list of them, which all apply.
    crop
        Cut the scene to the rectangle around the pixels that the masks leave.
    clouds : {"mask", "keep"}
        Whether a product's own cloud layer leaves out cloud and shadow.
    resolution : {"finest", "coarsest"} or float
        The grid for rasters that differ in theirs. A number is a pixel's size in the CRS's units.
    join : {"mosaic", "median", "stack"}
        What to make of several scenes: the first valid pixel, the median of the clear dates, or a
        feature for each band and date.
    file_pattern
        Which part of a file's name is its scene and which its band, where that cannot be told
        otherwise: "*_{band}_{scene}.tif".
    nodata
        A stored value for gaps that the files do not declare. It is needed here only where values
        are computed: with `decode`, `join`, `resolution` or an index.
    scratch : path or URL
        Where what is costly to read, such as a join, is kept until the input is dropped: a folder
        or a bucket that all workers reach. By default each uses its own temporary folder.
    storage_options
        fsspec's, such as `{"anon": True}` for a public bucket. They go to the workers too.
    columns, **table_options
        The columns of a table, and how it is written. docs/tables.md describes them.

    Returns
    -------
    A Dask DataFrame for a table, a Dask array for a file of bare numbers, and otherwise a
    DataArray with its features along `band`. docs/rasters.md describes its metadata.
    """
    is_array = hasattr(paths, "ndim") and paths.ndim > 1
    if is_array and not is_openable(paths):
        raise ValueError(
            f"open_data opens files and xarray objects, but was given a {type(paths).__name__}. "
            "Select from that yourself, and pass it to the estimator."
        )
    request = Request(
        _as_list(bands),
        _as_list(variables),
        _as_list(columns),
        table_options,
        feature_dim,
        mask=mask,
        exclude=exclude,
        crop=crop,
        decode=decode,
        clouds=None if clouds == "mask" else clouds,
        resolution=resolution,
        join=join,
        file_pattern=file_pattern,
        nodata=nodata,
        scratch=scratch,
        storage_options=storage_options,
    )
    opened = open_any(paths if is_openable(paths) else _as_list(paths), request)
    if nodata is not None and not (isinstance(opened, Cube) and opened.marked):
        raise ValueError(
            "nodata is needed here only with join or resolution, or to decode a scene: give it "
            "to the estimator."
        )
    if not isinstance(opened, Cube):
        return _as_floats(opened) if decode else opened
    _import_rioxarray()
    array = opened.to_xarray()
    return array.assign_attrs(nodata=np.float32(np.nan)) if decode else array


def _as_floats(bare: Any) -> Any:
    """A table, or an array without metadata."""
    recipe = recipe_of(bare)
    if not is_frame(bare):
        features = [Feature()] * bare.shape[-1]
        recipe |= embeddings.verdict(bare, bare.ndim - 1, features, recipe)
    floats = embeddings.decoded(bare) if recipe.embeddings else bare.astype(np.float32)
    return with_recipe(floats, recipe)


def _import_rioxarray() -> None:
    """It gives arrays, and so the labels of a file too, their .rio."""
    with suppress(ImportError):
        import rioxarray  # noqa: F401


def is_paths(X: Any) -> bool:
    paths = X if isinstance(X, list | tuple) and X else [X]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def is_openable(X: Any) -> bool:
    return is_paths(X) or isinstance(X, xr.DataArray | xr.Dataset) or _is_stac_object(X)


def open_any(X: Any, request: Request) -> Any:
    """A cube; or a frame for a table, and a Dask array for a file of bare numbers."""
    with accessing(request.storage_options), spilling_to(request.scratch):
        if isinstance(X, xr.DataArray | xr.Dataset):
            return _finished(labelled_cube(X, request), request)
        if _is_stac_object(X):
            from kexp_dask.inputs.scenes.assembly import open_items

            return open_items(X, request)
        paths = _as_list(X) or []
        if others := [each for each in paths if not is_paths([each])]:
            raise ValueError(
                f"Several inputs must be paths, but one is a {type(others[0]).__name__}. Pass "
                "their files, or combine them with xarray."
            )
        return _open_paths(list(map(os.fspath, paths)), request)


def files_read_for(paths: Sequence[str]) -> set[str]:
    """All that an output must not replace: a VRT's sources, a product's bands, a layer's file."""
    found = files_behind([*paths, *(with_layer(path)[0] for path in paths)])
    for path in paths:
        # What cannot be opened is reported when it is read.
        with suppress(ImportError, OSError, ValueError):
            if not is_url(path) and kind_of(path) == Kind.RASTER and may_be_product(path):
                from kexp_dask.io.products.finding import products_in

                found.update(*(product.locations for product in products_in(path)))
    return {path for path in found if not is_gdal_name(path)}


def _is_stac_object(X: Any) -> bool:
    first = X[0] if isinstance(X, list | tuple) and X else X
    return type(first).__module__.startswith("pystac")


def _open_paths(files: list[str], request: Request) -> Any:
    if not files:
        raise ValueError("No input file was given.")
    if request.variables is None and (named := as_variables(files)):
        kinds, files, request = [named[0]], [named[1]], replace(request, variables=named[2])
    else:
        kinds = [kind_of(file) for file in files]
    kind = kinds[0]
    for file, each in zip(files, kinds, strict=True):
        if len(files) > 1 and (each != kind or each not in (Kind.RASTER, Kind.NETCDF, Kind.ZARR)):
            raise ValueError(
                f"Several inputs must be rasters, or else NetCDF files or Zarr stores along time, "
                f"but {redact(file)} is a {each}."
            )
    what = f"{redact(files[0])} is a {kind}"
    if kind == Kind.TABLE:
        request.refuse_all_but(["columns", *request.table_options], what)
        return with_recipe(_open_table(files[0], request), request.asked)
    if kind == Kind.RASTER:
        from kexp_dask.inputs.scenes.assembly import open_rasters

        of_scenes = "mask", "clouds", "resolution", "join", "file_pattern"
        request.refuse_all_but(["bands", "variables", *of_scenes], what)
        _import_rioxarray()
        return open_rasters(files, request)
    request.refuse_all_but(["bands", "variables", "mask", "join"], what)
    opened = [open_container(file, kind, request) for file in files]
    if len(opened) > 1:
        return _finished(along_time(opened, list(map(redact, files))), request)
    return _finished(opened[0], request) if isinstance(opened[0], Cube) else opened[0]


def _finished(cube: Cube, request: Request) -> Cube:
    nodata = request.early_nodata(bool(cube.outputs))
    is_applied = cube.recipe.nodata if request.nodata is None else set(cube.marked) == set(nodata)
    cube = cube.decoded(request)
    cube = cube.with_nodata(nodata) if nodata and not is_applied else cube
    cube = joined_over_time(cube, request.recipe.join, is_required=request.join is not None)
    return finished(cube, request)


def _as_list(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return [value] if isinstance(value, str | int | os.PathLike) else list(value)


def _open_table(path: str, request: Request) -> Any:
    sought = request.sought
    if request.columns is None and sought and sought.names:
        is_numbered = all(name.isdecimal() for name in sought.names)
        if sought.recipe.columns or not is_numbered:
            # If they are not all there, matching says which are missing.
            with suppress(ValueError):
                return tables.read_table(path, columns=sought.names, **request.table_options)
    return tables.read_table(path, columns=request.columns, **request.table_options)
