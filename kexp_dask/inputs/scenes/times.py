"""Cubes with a dimension of time: several files as one, and their dates joined."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._messages import INPUT, ArgumentError, listing
from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.features import date_label
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.scenes.combining import first_valid, median


def along_time(cubes: Sequence[Any], names: Sequence[str]) -> Cube:
    """One cube of all their dates, in order."""
    dims = [_time_dim(cube.array) if isinstance(cube, Cube) else None for cube in cubes]
    for cube, dim, name in zip(cubes, dims, names, strict=True):
        if dim is None or dim != dims[0] or dim not in cube.array.coords:
            raise ValueError(f"Several such files are read along time, but {name} has no dates.")
        if difference := _difference(cube, cubes[0], dim):
            raise ValueError(f"{name} cannot follow {names[0]} in time: {difference}.")
    first, dim = cubes[0], dims[0]
    cubes = [_in_order_of(cube, first) for cube in cubes]
    # Each file may be packed with a scale of its own.
    if len({(_meaning(cube), cube.array.dtype) for cube in cubes}) > 1:
        dtype = np.result_type(*(natural_precision(cube.array.dtype) for cube in cubes))
        cubes = [cube.in_physical_units(dtype) for cube in cubes]
    arrays = [
        cube.array if dim in cube.array.dims else cube.array.expand_dims(dim, 1) for cube in cubes
    ]
    array = xr.concat(arrays, dim, coords="minimal", compat="override", join="override")
    index = array.indexes[dim]
    if index.has_duplicates:
        raise ValueError(
            f"The time {index[index.duplicated()][0]} is in more than one of the files: give "
            "each date once."
        )
    array = array if index.is_monotonic_increasing else array.isel({dim: index.argsort()})
    array.encoding = first.array.encoding
    return replace(cubes[0], array=array)


def joined_over_time(cube: Cube, join: str | None, is_required: bool) -> Cube:
    dim = _time_dim(cube.array)
    if dim not in cube.array.dims or dim == cube.band_dim:
        if is_required:
            raise ArgumentError(
                f"join needs several scenes or dates, but {INPUT} has {cube.array.dims}"
            )
        return cube
    if join is None:  # Any join that made its dates is not to be repeated over them.
        return replace(cube, recipe=replace(cube.recipe, join=None))
    if cube.band_dim is None:
        cube = replace(Cube.stack([cube]), marked=cube.marked)
    cube = cube.numbered().with_gaps_as_nan()
    array = cube.array.transpose(dim, cube.band_dim, ...)
    dates, features = array.data.rechunk({0: -1, 1: -1, -2: "auto"}), cube.features
    if join == "stack":
        values = dates.reshape(-1, *dates.shape[2:])
        labels = map(
            date_label, array[dim].values if dim in array.coords else range(1, len(dates) + 1)
        )
        features = tuple(each.at(label) for label in labels for each in features)
    else:
        combine = median if join == "median" else partial(first_valid, axis=0)
        values = dates.map_blocks(combine, drop_axis=0, meta=dates._meta.sum(axis=0))
    plane = array.isel({dim: 0, cube.band_dim: 0}, drop=True)
    joined = xr.DataArray(values, plane.coords, ("band", *plane.dims), attrs=plane.attrs)
    joined.encoding = cube.array.encoding
    return replace(cube.noting(Recipe(join=join)), array=joined, band_dim="band", features=features)


def _time_dim(array: xr.DataArray) -> Hashable | None:
    """A dimension, or a single date."""
    dated = [
        name for name, each in array.coords.items() if each.dtype.kind == "M" and each.ndim < 2
    ]
    in_dims = [dim for dim in array.dims if str(dim).lower() == "time" or dim in dated]
    alone = [name for name in ("time", *dated) if name in array.coords and not array[name].ndim]
    return next(iter([*in_dims, *alone]), None)


def _names(cube: Cube) -> list[str]:
    return [str(each.name) for each in cube.features]


def _meaning(cube: Cube) -> tuple[Any, ...]:
    return tuple(each._replace(place=0) for each in cube.features)


def _in_order_of(cube: Cube, first: Cube) -> Cube:
    if cube.band_dim is None or _names(cube) == _names(first):
        return cube
    return cube.take(list(map(_names(cube).index, _names(first))))


def _difference(cube: Cube, first: Cube, dim: Hashable) -> str | None:
    ours, theirs = ({k: v for k, v in c.array.sizes.items() if k != dim} for c in (cube, first))
    if sorted(_names(cube)) != sorted(_names(first)):
        return f"it has {listing(_names(cube))}, not {listing(_names(first))}"
    if ours != theirs:
        return f"its sizes are {ours}, not {theirs}"
    for name in (
        ours.keys() & cube.array.indexes.keys() & first.array.indexes.keys() - {cube.band_dim}
    ):
        given, expected = cube.array[name].values, first.array[name].values
        is_numeric = given.dtype.kind == "f"
        if not (np.allclose(given, expected, 1e-7, 0) if is_numeric else np.all(given == expected)):
            return f"its {name} differs"
    # Times that could not be decoded still have theirs.
    for own, other in (cube.array, first.array), (cube.array[dim], first.array[dim]):
        if (units := own.attrs.get("units")) != other.attrs.get("units"):
            return f"its units are {units}, not {other.attrs.get('units')}"
    is_image = cube.array.ndim > 2
    return (
        None
        if not is_image or grid_of(cube.array).has_crs_of(grid_of(first.array))
        else "its CRS differs"
    )
