"""From a location to a cube, a plain array or a frame: an opener, and then the common rules."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from kexp_dask._messages import listing
from kexp_dask.inputs import features
from kexp_dask.inputs.attributes import NODATA_NAMES, SCALE_NAMES
from kexp_dask.inputs.crs import spatial_dims
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.data import check_numeric
from kexp_dask.inputs.features import Feature, band_dimension
from kexp_dask.inputs.request import Request, with_reading
from kexp_dask.inputs.variables import choose_variables, full_name
from kexp_dask.io import tables
from kexp_dask.io.read.container import Container
from kexp_dask.io.read.formats import Kind, as_variables, kind_of
from kexp_dask.io.storage.locations import redact


def open_data(
    paths: Any,
    *,
    bands: Sequence[int | str] | None = None,
    variables: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    feature_dim: str | int | None = None,
    **table_options: Any,
) -> Any:
    """Open a file, a store, or one raster per band, lazily and in its stored dtype.

    Parameters
    ----------
    paths
        A path, an fsspec URL or one of GDAL's names; several rasters on one grid; or an xarray
        object, from which to choose as from a file.
    bands
        The features to keep, by name or by number from 1.
    variables
        The arrays to read from a file that holds several, such as NetCDF, HDF5, Zarr or .npz.
    feature_dim
        The axis of the bands, in a file that does not name its axes.
    columns, **table_options
        The columns of a table, and how it is written. docs/tables.md describes them.

    Returns
    -------
    A Dask DataFrame for a table, a Dask array for a file of bare numbers, and otherwise a
    DataArray with its features along `band`. docs/rasters.md describes its metadata.
    """
    request = Request(
        _as_list(bands), _as_list(variables), _as_list(columns), table_options, feature_dim
    )
    is_labelled = isinstance(paths, xr.DataArray | xr.Dataset)
    opened = labelled_cube(paths, request) if is_labelled else open_paths(paths, request)
    if not isinstance(opened, Cube):
        return opened
    with suppress(ImportError):
        import rioxarray  # noqa: F401  (gives the result its .rio)
    return opened.to_xarray()


def is_paths(X: Any) -> bool:
    paths = X if isinstance(X, list | tuple) and X else [X]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def open_paths(paths: Any, request: Request) -> Any:
    files = [os.fspath(path) for path in _as_list(paths) or ()]
    if not files:
        raise ValueError("No input file was given.")
    if request.variables is None and (named := as_variables(files)):
        kinds, files, request = [named[0]], [named[1]], replace(request, variables=named[2])
    else:
        kinds = [kind_of(file) for file in files]
    for file, kind in zip(files, kinds, strict=True):
        if len(files) > 1 and kind != Kind.RASTER:
            raise ValueError(
                f"Several inputs must be rasters, one per band, but {redact(file)} is a {kind}."
            )
    path, kind = files[0], kinds[0]
    what = f"{redact(path)} is a {kind}"
    if kind == Kind.TABLE:
        request.refuse_all_but(["columns", *request.table_options], what)
        return with_reading(_open_table(path, request), request.choices())
    request.refuse_all_but(["bands", "variables"], what)
    if kind == Kind.RASTER:
        return _open_rasters(files, request).noting(request.choices())
    return _from_container(_open_container(path, kind, request), request)


def labelled_cube(X: xr.DataArray | xr.Dataset, request: Request) -> Cube:
    if isinstance(X, xr.DataArray):
        request.refuse_all_but(["bands"], "X is a DataArray")
        return _cube_of_array(X, request, "X").noting(request.choices())
    request.refuse_all_but(["bands", "variables"], "X is a Dataset")
    names, reading = choose_variables(X.variables, request, "X", list(X.coords))
    return _cube_of_variables(X, names, request, "X").noting(request.choices() | reading)


def _as_list(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return [value] if isinstance(value, str | int | os.PathLike) else list(value)


def _cube_of_array(array: xr.DataArray, request: Request, where: str) -> Cube:
    cube = Cube.of(array, band_dimension(array.dims, request.feature_dim), where)
    if cube.band_dim is None and array.ndim == 2 and spatial_dims(array):
        cube = Cube.stack([cube])
    return cube.picked(request, where)


def _cube_of_variables(dataset: xr.Dataset, names: list[Any], request: Request, where: str) -> Cube:
    dims = dataset[names[0]].dims
    is_one_feature = request.sought and request.sought.names == tuple(map(str, names))
    if band_dimension(dims) is None or (is_one_feature and "band" not in dims):
        return Cube.stack([Cube.of_variable(dataset, name, None, where) for name in names])
    cube = Cube.of_variable(dataset, names[0], band_dimension(dims, request.feature_dim), where)
    return cube.numbered().picked(request, where)


def _open_table(path: str, request: Request) -> Any:
    sought = request.sought
    if request.columns is None and sought and sought.names:
        is_numbered = all(name.isdecimal() for name in sought.names)
        if "columns" in sought.reading or not is_numbered:
            # If they are not all there, matching says which are missing.
            with suppress(ValueError):
                return tables.read_table(path, columns=sought.names, **request.table_options)
    return tables.read_table(path, columns=request.columns, **request.table_options)


def _open_container(path: str, kind: Kind, request: Request) -> Container:
    if kind == Kind.ZARR:
        from kexp_dask.io.read.zarr_stores import open_zarr

        return open_zarr(path, request.variables or request.fitted_variables)
    if kind == Kind.NETCDF:
        from kexp_dask.io.read.netcdf import open_netcdf

        return open_netcdf(path)
    if kind == Kind.HDF5:
        from kexp_dask.io.read.hdf5 import open_hdf5

        return open_hdf5(path)
    from kexp_dask.io.read.numpy_files import open_npy, open_npz

    return open_npz(path) if kind == Kind.NPZ else open_npy(path)


def _from_container(container: Container, request: Request) -> Any:
    where, arrays = redact(container.path), dict(container.arrays)
    if container.target is None:
        names, reading = _variables_of(container, request, where)
    elif request.variables is None:
        names, reading = [container.target], {}
    else:
        raise ValueError(f"{where} is a single array, which takes no variables.")
    reading = request.choices() | reading
    first = arrays[names[0]]
    check_numeric(first.dtype, where)
    is_bare = not (first.dims or container.holds_images) and len(names) == 1
    if is_bare and not first.attrs.keys() & {*NODATA_NAMES, *SCALE_NAMES}:
        return with_reading(_plain_array(container, names[0], request, where), reading)

    if not first.dims and (is_bare or container.holds_images):
        dims = _made_up_dims(first.shape, request, is_bare, where)
        planes = {
            first.shape: dims,
            _without(first.shape, dims, "band"): _without(dims, dims, "band"),
        }
        unnamed = {name: each for name, each in arrays.items() if not each.dims}
        arrays |= {
            name: replace(each, dims=planes.get(each.shape, ())) for name, each in unnamed.items()
        }
    dims = tuple(arrays[names[0]].sizes)
    together = band_dimension(dims), request.feature_dim
    dataset = replace(container, arrays=arrays).dataset(names, together)
    if container.target is None and not is_bare:
        return _cube_of_variables(dataset, names, request, where).noting(reading)
    cube = _cube_of_array(dataset[names[0]], request, where)
    return (cube.numbered() if band_dimension(dims) else cube).noting(reading)


def _without(items: tuple[Any, ...], dims: tuple[str, ...], dim: str) -> tuple[Any, ...]:
    return tuple(item for item, each in zip(items, dims, strict=True) if each != dim)


def _variables_of(container: Container, request: Request, where: str) -> tuple[list[str], Any]:
    arrays = container.arrays
    if not container.has_main_array:
        coordinates = str(container.attrs.get("", {}).get("coordinates", "")).split()
        return choose_variables(arrays, request, where, coordinates)
    most = max((len(each.shape) for each in arrays.values()), default=0)
    names = request.variables or [name for name in request.fitted_variables if name in arrays]
    names = names or [name for name, each in arrays.items() if len(each.shape) == most]
    if len(names) != 1 or names[0] not in arrays:
        contents = listing([f"{name} {each.shape}" for name, each in arrays.items()])
        raise ValueError(f"Choose one array of {where} with variables, from: {contents}.")
    return list(names), {}


def _made_up_dims(
    shape: tuple[int, ...], request: Request, is_bare: bool, where: str
) -> tuple[str, ...]:
    if not is_bare:
        return features.image_dimensions(shape, request.feature_dim, where)
    dims = [f"dim_{axis}" for axis in range(len(shape))]
    if request.feature_dim is None and features.likely_feature_axis(shape) == len(shape) - 1 > 0:
        dims[-1] = "band"
    return tuple(dims)


def _plain_array(container: Container, name: str, request: Request, where: str) -> Any:
    """An array of bare numbers, of which `bands` selects along the last axis."""
    shape = container.arrays[name].shape
    if not shape or 0 in shape:
        raise ValueError(f"{where} holds no rows: its shape is {shape}.")
    axis = features.likely_feature_axis(shape)
    array = container.dataset([name], [f"dim_{axis}"] if len(shape) > 1 else [])[name].data
    bands = request.bands or (request.sought and request.sought.reading.get("bands"))
    if not bands or (request.bands is None and shape[-1] == len(bands)):
        return array
    if axis != len(shape) - 1 or len(shape) == 1:
        raise ValueError(
            f"bands selects along the last axis, but {where} has the shape {shape}, "
            "whose last axis does not look like bands."
        )
    numbered = [Feature(number) for number in range(1, shape[-1] + 1)]
    return array[..., features.choose_bands(bands, numbered, where)]


def _open_rasters(paths: list[str], request: Request) -> Cube:
    from kexp_dask.io.read import raster, subdatasets
    from kexp_dask.io.read.file_names import names_of_files

    where = redact(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
    inside = subdatasets.rasters_inside(paths[0]) if len(paths) == 1 else None
    reading = {}
    if inside is None:
        request.refuse_all_but(["bands"], f"{redact(paths[0])} is a raster")
    else:
        reading["variables"] = _members(inside, request, where)
        paths = [inside[name] for name in reading["variables"]]
    files = [raster.bands_of(path) for path in paths]
    bands = files[0]
    if len(files) > 1:
        bands = raster.named_after_files(files, names_of_files(reading.get("variables", paths)))

    is_choice_made = request.bands is not None or request.sought is not None
    offered = [Feature(b.name, b.description, _aside(b, is_choice_made)) for b in bands]
    positions, left_out = request.pick(offered, where)
    chosen = [bands[position] for position in positions]
    for band in chosen:
        check_numeric(band.dtype, redact(band.file.path))
    cube = Cube.of(raster.stack_bands(chosen), "band", where)
    return cube.noting(reading | left_out)


def _aside(band: Any, is_choice_made: bool) -> str | None:
    if not band.is_alpha:
        return features.BAD_BAND if band.is_bad else None
    # GDAL tags the fourth of four 8-bit bands as alpha, unless it is told otherwise.
    is_mask = is_choice_made or band.file.is_picture or features.is_mask_like(band.glimpse())
    return features.ALPHA if is_mask else features.DOUBTFUL_ALPHA


def _members(inside: Mapping[str, str], request: Request, where: str) -> list[str]:
    wanted = (
        request.variables or request.fitted_variables or (list(inside) if len(inside) == 1 else [])
    )
    names = [full_name(name, list(inside)) for name in wanted]
    unknown = [name for name in names if name not in inside]
    if unknown or not names:
        problem = f"has no {listing(unknown)}" if unknown else "holds several rasters"
        advice = f"Choose with variables from: {listing(list(inside))}."
        raise ValueError(f"{where} {problem}. {advice}")
    return names
