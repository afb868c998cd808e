"""From a file of arrays to a cube: NetCDF, HDF5, Zarr and NumPy."""

from dataclasses import replace
from functools import partial
from typing import Any

from kexp_dask._messages import listing
from kexp_dask.inputs.arrays.groups import with_facts_of_groups
from kexp_dask.inputs.arrays.labelled import cube_of_array, cube_of_variables
from kexp_dask.inputs.arrays.pixel_scales import with_pixel_scales
from kexp_dask.inputs.arrays.variables import choose_variables
from kexp_dask.inputs.choosing import Choice
from kexp_dask.inputs.metadata import features
from kexp_dask.inputs.metadata.attributes import NODATA_NAMES, SCALE_NAMES
from kexp_dask.inputs.metadata.features import band_dimension
from kexp_dask.inputs.recipe import with_recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import check_numeric
from kexp_dask.io.feature import Feature
from kexp_dask.io.read.container import Container
from kexp_dask.io.read.formats import Kind
from kexp_dask.io.signatures import naming_the_kind
from kexp_dask.io.storage.locations import absolute, redact


def open_container(path: str, kind: Kind, request: Request) -> Any:
    """A cube, or a Dask array if the file holds bare numbers."""
    reopen = partial(_described, absolute(path), kind, request)
    return _from_container(replace(_described(path, kind, request), reopen=reopen), request)


def _described(path: str, kind: Kind, request: Request) -> Container:
    with naming_the_kind(path):
        container = _opened(path, kind, request)
    return with_pixel_scales(with_facts_of_groups(container), request)


def _opened(path: str, kind: Kind, request: Request) -> Container:
    if kind == Kind.ZARR:
        from kexp_dask.io.read.zarr_stores import open_zarr

        return open_zarr(path, request.recipe.variables)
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
        names, choice = _variables_of(container, request, where)
    elif request.variables is None:
        names, choice = [container.target], Choice([0])
    else:
        raise ValueError(f"{where} is a single array, which takes no variables.")
    choice = choice._replace(recipe=request.asked | choice.recipe)
    first = arrays[names[0]]
    check_numeric(first.dtype, where)
    is_bare = not (first.dims or container.holds_images) and len(names) == 1
    has_metadata = first.attrs.keys() & {*NODATA_NAMES, *SCALE_NAMES}
    if is_bare and not (has_metadata or request.join or request.has_area):
        return with_recipe(_plain_array(container, names[0], request, where), choice.recipe)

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
        return cube_of_variables(dataset, names, request, where).as_chosen(choice)
    cube = cube_of_array(dataset[names[0]], request, where)
    return (cube.numbered() if band_dimension(dims) else cube).as_chosen(choice)


def _without(items: tuple[Any, ...], dims: tuple[str, ...], dim: str) -> tuple[Any, ...]:
    return tuple(item for item, each in zip(items, dims, strict=True) if each != dim)


def _variables_of(container: Container, request: Request, where: str) -> tuple[list[str], Choice]:
    arrays = container.arrays
    if not container.has_main_array:
        coordinates = str(container.attrs.get("", {}).get("coordinates", "")).split()
        return choose_variables(arrays, request, where, coordinates)
    most = max((len(each.shape) for each in arrays.values()), default=0)
    names = request.variables or [name for name in request.fitted.variables if name in arrays]
    names = names or [name for name, each in arrays.items() if len(each.shape) == most]
    if len(names) != 1 or names[0] not in arrays:
        contents = listing([f"{name} {each.shape}" for name, each in arrays.items()])
        raise ValueError(f"Choose one array of {where} with variables, from: {contents}.")
    return list(names), Choice([0])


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
    bands = request.bands or request.fitted.bands
    if not bands or (request.bands is None and shape[-1] == len(bands)):
        return array
    if axis != len(shape) - 1 or len(shape) == 1:
        raise ValueError(
            f"bands selects along the last axis, but {where} has the shape {shape}, "
            "whose last axis does not look like bands."
        )
    numbered = [Feature(number) for number in range(1, shape[-1] + 1)]
    return array[..., features.choose_bands(bands, numbered, where)]
