"""A file of arrays, as NetCDF, HDF5, Zarr and NumPy declare them."""

import posixpath
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from kexp_dask._limits import check_size
from kexp_dask.geo.georeference import GRID_MAPPING
from kexp_dask.geo.window import Reader
from kexp_dask.io.lazy import lazy_array, plan_chunks
from kexp_dask.io.origins import Origin
from kexp_dask.io.storage.locations import absolute, redact
from kexp_dask.io.storage.versions import versions_of

# What files call the position of each pixel, without always saying that it is one.
UNDECLARED_COORDINATES = ("lat", "lon", "latitude", "longitude", "Latitude", "Longitude")


@dataclass(frozen=True)
class Stored:
    """An array in a file, undecoded."""

    dims: tuple[str, ...]  # empty if the file names none
    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, ...]
    read: Reader
    attrs: dict[str, Any] = field(default_factory=dict)
    encoding: dict[str, Any] = field(default_factory=dict)
    witness: str | None = None  # in a store of many files, one that changes when it is rewritten

    @property
    def sizes(self) -> dict[str, int]:
        dims = self.dims or [f"dim_{axis}" for axis in range(len(self.shape))]
        return dict(zip(dims, self.shape, strict=False))


@dataclass(frozen=True)
class Container:
    path: str
    arrays: Mapping[str, Stored]  # by their path within the file
    attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by group; the root is ""
    outer: tuple[Mapping[str, Any], ...] = ()  # of the groups around `path`, nearest first
    reopen: Callable[[], "Container"] | None = None
    target: str | None = None  # the array that `path` itself names
    has_main_array: bool = False  # whether arrays of fewer dimensions only annotate another
    holds_images: bool = False  # whether an array of two unnamed dimensions is a band, or a table

    def dataset(self, names: Sequence[str], feature_dims: Collection[Hashable]) -> xr.Dataset:
        """Arrays of one size, lazy and undecoded, with their coordinates."""
        members = [self.arrays[name] for name in names]
        sizes = members[0].sizes
        blocks = [dict(zip(member.sizes, member.block, strict=True)) for member in members]
        planned = plan_chunks(
            list(sizes.values()),
            [max(block[dim] for block in blocks) for dim in sizes],
            len(members) * max(member.dtype.itemsize for member in members),
            [axis for axis, dim in enumerate(sizes) if dim in feature_dims],
        )
        check_size(redact(self.path), list(sizes.values()), planned, "chunks")
        chunks = dict(zip(sizes, planned, strict=True))
        coords = self.coordinates(names[0], chunks)
        files = dict.fromkeys(member.witness or absolute(self.path) for member in members)
        is_alike = partial(_is_alike, self.reopen, names, self.header(names, coords))
        origin = Origin(tuple(versions_of(list(files))), is_alike)
        variables = {
            name: (
                tuple(member.sizes),
                _lazy(member, chunks, origin),
                member.attrs,
                member.encoding | {"dtype": member.dtype},
            )
            for name, member in zip(names, members, strict=True)
        }
        attrs = {**self.attrs.get("", {}), **self.attrs.get(posixpath.dirname(names[0]), {})}
        return xr.Dataset(variables, {k: v for k, v in coords.items() if k not in names}, attrs)

    def header(self, names: Sequence[str], coords: Mapping[str, xr.Variable]) -> str:
        """A digest of all that these arrays declare, with their places and dates."""
        members = [(a.shape, a.dtype, a.attrs) for a in map(self.arrays.__getitem__, names)]
        places = [(name, each.attrs, each.values) for name, each in coords.items() if each.ndim < 2]
        return tokenize(members, places, self.attrs)

    def coordinates(self, owner: str, chunks: Mapping[str, int]) -> dict[str, xr.Variable]:
        coords, sizes = {}, self.arrays[owner].sizes
        for reference in (*coordinate_names(self.arrays[owner]), *UNDECLARED_COORDINATES):
            array = self.arrays.get(resolve(reference, owner, self.arrays) or "")
            if array is not None and array.sizes.items() <= sizes.items():
                name = posixpath.basename(reference)
                coords[name] = _decoded(name, array, chunks)
        return coords


def coordinate_names(array: Stored) -> list[str]:
    """The arrays that may say where the values of `array` lie."""
    names = [*array.dims, *str(array.attrs.get("coordinates", "")).split()]
    # A scalar band is left over from splitting a scene into variables.
    names = [name for name in names if name != "band" or name in array.dims]
    return list(dict.fromkeys([*names, grid_mapping_name(array.attrs), GRID_MAPPING]))


def names_of_scales(name: str) -> list[str]:
    """The arrays that may hold a scale for each pixel of an int8 array, as TESSERA's does."""
    group, leaf = posixpath.split(name)
    return [f"{name}_scales"] + [posixpath.join(group, "scales")] * leaf.lower().startswith("emb")


def grid_mapping_name(attrs: Mapping[Any, Any]) -> str:
    # CF also allows the long form "crs: x y".
    return str(attrs.get("grid_mapping") or GRID_MAPPING).partition(":")[0]


def resolve(reference: str, owner: str, names: Collection[str]) -> str | None:
    """The array that `owner` means: as CF has it, the nearest in its group or one above."""
    group = posixpath.dirname(owner)
    while (name := posixpath.normpath(posixpath.join("/", group, reference))[1:]) not in names:
        if not group:
            return None
        group = posixpath.dirname(group)
    return name


def _lazy(array: Stored, chunks: Mapping[str, int], origin: Origin | None = None) -> Any:
    sides = [chunks[dim] for dim in array.sizes]
    return lazy_array(array.read, array.shape, array.dtype, sides, origin)


def _is_alike(reopen: Callable[[], Container] | None, names: Sequence[str], header: str) -> bool:
    now = reopen and reopen()
    if not (now and set(names) <= now.arrays.keys()):
        return False
    coords = now.coordinates(names[0], now.arrays[names[0]].sizes)
    return now.header(names, coords) == header


def _decoded(name: str, array: Stored, chunks: Mapping[str, int]) -> xr.Variable:
    whole = tuple(slice(0, size) for size in array.shape)
    values = _lazy(array, chunks) if len(array.shape) > 1 else array.read(whole)
    attrs = {key: value for key, value in array.attrs.items() if key != "bounds"}
    dataset = xr.Dataset({name: (tuple(array.sizes), values, attrs)})
    try:
        dataset = xr.decode_cf(dataset, decode_coords=False, decode_timedelta=False)
    except ValueError:
        # Units such as "months since 1960" name no exact dates.
        dataset = xr.decode_cf(dataset, decode_coords=False, decode_times=False)
    return dataset.variables[name]
