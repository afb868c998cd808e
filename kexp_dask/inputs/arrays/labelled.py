"""From a DataArray or a Dataset, a user's or a file's, to a cube."""

from typing import Any

import xarray as xr

from kexp_dask.inputs.arrays.pixel_scales import with_scaled_variables
from kexp_dask.inputs.arrays.variables import choose_variables
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import MASK
from kexp_dask.inputs.metadata.crs import spatial_dims
from kexp_dask.inputs.metadata.features import band_dimension
from kexp_dask.inputs.metadata.missing import warn_of_lost_mask
from kexp_dask.inputs.request import Request
from kexp_dask.io.read import MASK_TAG


def labelled_cube(X: xr.DataArray | xr.Dataset, request: Request) -> Cube:
    if isinstance(X, xr.DataArray):
        request.refuse_all_but(["bands", "mask", "join"], "X is a DataArray")
        return cube_of_array(X, request, "X").noting(request.asked)
    request.refuse_all_but(["bands", "variables", "mask", "join"], "X is a Dataset")
    X = with_scaled_variables(X, request)
    names, choice = choose_variables(X.variables, request, "X", list(X.coords))
    return cube_of_variables(X, names, request, "X").noting(request.asked).as_chosen(choice)


def cube_of_array(array: xr.DataArray, request: Request, where: str) -> Cube:
    _check_mask(array, where)
    cube = Cube.of(array, band_dimension(array.dims, request.feature_dim), where)
    if cube.band_dim is None and array.ndim == 2 and spatial_dims(array):
        cube = Cube.stack([cube])
    return cube.picked(request, where)


def cube_of_variables(dataset: xr.Dataset, names: list[Any], request: Request, where: str) -> Cube:
    _check_mask(dataset[names[0]].assign_attrs(dataset.attrs), where)
    dims = dataset[names[0]].dims
    is_one_feature = request.sought and request.sought.names == tuple(map(str, names))
    if band_dimension(dims) is None or (is_one_feature and "band" not in dims):
        return Cube.stack([Cube.of_variable(dataset, name, None, where) for name in names])
    cube = Cube.of_variable(dataset, names[0], band_dimension(dims, request.feature_dim), where)
    return cube.numbered().picked(request, where)


def _check_mask(array: xr.DataArray, where: str) -> None:
    if MASK_TAG in array.attrs and MASK not in array.coords:
        warn_of_lost_mask(where)
