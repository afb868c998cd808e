"""From anything that users pass as X to an Input."""

import math
import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._limits import MOST_FEATURES
from kexp_dask._messages import INPUT, ArgumentError, arg, listing
from kexp_dask.engine.data.source import Array
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.derived import embeddings
from kexp_dask.inputs.metadata.attributes import MASK, SHARE_COORDS, wavelengths_along
from kexp_dask.inputs.metadata.features import (
    band_dimension,
    date_label,
    named_dimension,
    plain_feature_axis,
)
from kexp_dask.inputs.opening import is_openable, open_any
from kexp_dask.inputs.recipe import recipe_of
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Input, check_numeric
from kexp_dask.inputs.template import aligned_to_template, template_of
from kexp_dask.io.feature import Feature


def as_input(X: Any, feature_dim: Any = None, request: Request | None = None) -> Input:
    if isinstance(X, Input):
        return X
    request = replace(request or Request(), feature_dim=feature_dim)
    if is_openable(X):
        X = open_any(X, request)

    if isinstance(X, Cube):
        dim = _feature_dimension(X, request)
        data = from_cube(_as_fitted(X, dim, request), dim)
    elif _is_instance(X, "pandas", "DataFrame") or _is_instance(X, "dask.dataframe", "DataFrame"):
        data = _from_frame(X, request)
    elif _is_instance(X, "zarr", "Array") or _is_instance(X, "zarr", "Group"):
        data = _from_zarr(X, request)
    else:
        data = _from_array(_plain_array(X), request)
    _check_feature_count(data.values.shape, data.n_features)
    return replace(data, recipe=recipe_of(X) | data.recipe)


def from_cube(cube: Cube, dim: Hashable) -> Input:
    """The rows of a cube with its features along `dim`. Each of its bands then has them all."""
    array, features = cube.array, cube.features
    gone = tuple({dim, cube.band_dim} - {None})
    mask = array[MASK].reset_coords(drop=True) if MASK in array.coords else None
    is_by_feature = mask is not None and any(mask.sizes.get(each, 1) > 1 for each in gone)
    values = _masked(array, mask) if is_by_feature else array.data
    dims = list(array.dims)
    if dim != cube.band_dim:
        steps = enumerate(_for_each_step(features, array, dim))
        features = tuple(each._replace(place=place) for place, each in steps)
    if len(gone) == 2:
        before: Any = (slice(None),) * dims.index(cube.band_dim)
        bands = [values[(*before, n)] for n in range(len(cube.features))]
        dims.remove(cube.band_dim)
        join: Any = np.ma.concatenate if np.ma.isMaskedArray(values) else np.concatenate
        values = bands[0] if len(bands) == 1 else join(bands, dims.index(dim))
    template, usable = template_of(array, gone), None
    if mask is not None:
        mask = mask.any([each for each in gone if each in mask.dims])
        usable = aligned_to_template(mask, template, MASK)
    shares = {
        cause: array[name].data for cause, name in SHARE_COORDS.items() if name in array.coords
    }
    grid = cube.grid if dim == cube.band_dim else None
    axis = dims.index(dim)
    facts = cube.recipe, shares, grid, cube.marked, cube.grouping
    return Input(values, axis, features, usable, template, dim, *facts)


def _masked(array: xr.DataArray, mask: Any) -> Array:
    """The values, for a mask that hides some features of a row and not others."""
    hidden = (~mask.variable.astype(bool)).set_dims(array.sizes).data
    if not (array.chunks or mask.chunks):
        return np.ma.masked_array(array.data, hidden)
    values = da.asarray(array.data)
    return da.ma.masked_array(values, da.asarray(hidden).rechunk(values.chunks))


def _as_fitted(cube: Cube, dim: Hashable, request: Request) -> Cube:
    """A model of one band's steps gives a map for each band, if they are stored alike."""
    alike = {
        each._replace(name=None, description=None, place=0, wavelength=None, other_names=())
        for each in cube.features
    }
    fits_one = request.sought and request.sought.n_features == cube.array.sizes[dim]
    if dim == cube.band_dim or len(cube.features) == 1 or not fits_one or len(alike) > 1:
        return cube
    return replace(cube, band_dim=None, features=tuple(alike))


def _for_each_step(
    features: tuple[Feature, ...], array: xr.DataArray, dim: Hashable
) -> tuple[Feature, ...]:
    steps = array[dim].values if dim in array.coords else None
    if len(features) == 1:
        names = [None] * array.sizes[dim] if steps is None else steps
        pairs = zip(names, wavelengths_along(array, dim), strict=True)
        return tuple(
            features[0]._replace(name=name, description=None, wavelength=at) for name, at in pairs
        )
    labels = range(1, array.sizes[dim] + 1) if steps is None else steps
    return tuple(
        each._replace(name=each.name or number).at(date_label(label))
        for number, each in enumerate(features, 1)
        for label in labels
    )


def _feature_dimension(cube: Cube, request: Request) -> Hashable:
    dims, wanted = cube.array.dims, request.feature_dim
    if len(dims) < 2:
        raise ArgumentError(
            f"{INPUT} must have rows and features, but has only the dimensions {dims}"
        )
    # Earlier models of a Dataset have its variables as features, whatever `feature_dim` they had.
    is_of_bands = request.sought and request.sought.names and request.sought.find(cube.features)
    dim = cube.band_dim if wanted is None or is_of_bands else named_dimension(dims, wanted)
    if dim is None:
        raise ArgumentError(
            f"{INPUT} has no dimension {'band' if wanted is None else wanted!r}. Set "
            f"{arg('feature_dim')} to the one that holds its features: {listing(dims)}. For a "
            "single band, pass X.expand_dims('band')"
        )
    return dim


def _is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _check_feature_count(shape: tuple[int, ...], n_features: int) -> None:
    if n_features == 0:
        raise ArgumentError(
            f"{INPUT} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    if n_features > MOST_FEATURES:
        raise ArgumentError(
            f"{INPUT} has {n_features:,} features, above the limit of {MOST_FEATURES:,}. "
            f"Is it transposed, or is {arg('feature_dim')} wrong?"
        )


def _plain_array(X: Any) -> Array:
    if isinstance(X, da.Array):
        return X
    if hasattr(X, "to_dask_array"):
        return X.to_dask_array()
    if _is_instance(X, "netCDF4", "Variable"):
        X = X[...]  # Only slicing gives its mask.
    if isinstance(X, np.ndarray) and X.dtype != object:
        return X if np.ma.isMaskedArray(X) else np.asarray(X)
    if isinstance(X, list | tuple):
        X = np.ma.array(X) if any(map(np.ma.isMaskedArray, X)) else np.asarray(X)
        if X.dtype != object:
            return X
    from sklearn.utils import check_array

    return check_array(
        X, ensure_all_finite=False, ensure_2d=False, allow_nd=True, ensure_min_samples=0
    )


def _plain_axis(shape: tuple[int, ...], request: Request) -> int:
    n_features = request.sought.n_features if request.sought else None
    return plain_feature_axis(shape, request.feature_dim, n_features)


def _from_array(values: Array, request: Request) -> Input:
    axis = _plain_axis(values.shape, request)
    check_numeric(values.dtype)
    if isinstance(values, da.Array) and math.isnan(values.shape[axis]):
        values = values.copy().compute_chunk_sizes()
    _check_feature_count(values.shape, values.shape[axis])
    features = (Feature(),) * values.shape[axis]
    recipe = embeddings.verdict(values, axis, features, request.fitted)
    values = embeddings.decoded(values) if recipe.embeddings else values
    return Input(values, axis, features, recipe=recipe)


def _from_zarr(X: Any, request: Request) -> Input:
    """A Zarr array gives plain results, though its attributes and dimension names count."""
    from kexp_dask.io.read.zarr_stores import dimension_names, stored_attributes

    if not hasattr(X, "shape"):
        arrays = sorted(name for name, member in X.members(None) if hasattr(member, "shape"))
        raise ValueError(
            f"X is a Zarr group, where an array is needed. Pass one of its arrays "
            f"({listing(arrays) or 'it has none'}), or open it with xarray"
        )
    check_numeric(X.dtype)
    dims = dimension_names(X) or None
    array = xr.DataArray(da.from_zarr(X), dims=dims, attrs=stored_attributes(X))
    array.encoding["dtype"] = X.dtype
    wanted = request.feature_dim
    dim = band_dimension(array.dims) if wanted is None else named_dimension(array.dims, wanted)
    dim = dim or array.dims[_plain_axis(X.shape, request)]
    return replace(from_cube(Cube.of(array, dim).decoded(request), dim), template=None)


def _from_frame(frame: Any, request: Request) -> Input:
    is_named = all(isinstance(name, str) for name in frame.columns)
    features = [
        Feature(name if is_named else None, place=n) for n, name in enumerate(frame.columns)
    ]
    found = request.sought and request.sought.find(features)
    if found and len(found) < len(features):  # The other columns need not be numbers.
        frame, features = frame[list(frame.columns[found])], [features[n] for n in found]
    dtypes = list(frame.dtypes)
    if wrong := [f"{name} ({d})" for name, d in frame.dtypes.items() if d.kind not in "biuf"]:
        raise ValueError(
            f"X must hold real numbers, but has text or other values in: {listing(wrong)}. "
            "Drop or encode those columns"
        )
    # pandas' own dtypes mark gaps with NA, for which only floats have a value.
    is_plain = bool(dtypes) and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    dtype = np.result_type(*set(dtypes)) if is_plain else np.dtype(np.float64)
    if hasattr(frame, "to_dask_array"):
        values = frame.astype(dtype).to_dask_array()
    else:
        values = frame.to_numpy(dtype) if is_plain else frame.to_numpy(dtype, na_value=np.nan)
    return Input(values, 1, tuple(features))
