"""Zarr v2 and v3: arrays, groups, and arrays within groups."""

import base64
import posixpath
import re
import struct
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from kexp_dask.io.read.cf import (
    ENCODING_ATTRS,
    NODATA_ATTRS,
    Stored,
    assemble,
    choose_variables,
    inherit_encoding,
)
from kexp_dask.io.read.lazy import (
    Window,
    check_numeric,
    guess_feature_axis,
    plain_array,
    read_window,
)
from kexp_dask.io.read.local_zarr import quick_reader
from kexp_dask.io.storage.locations import absolute, filesystem, is_url, naming_errors, redact

_NOT_ZARR = "Check that it is a complete Zarr array or group."


def read_zarr(
    path: str, variables: Sequence[str] | None, bands: Sequence[int | str] | None
) -> xr.DataArray | da.Array:
    """The features in a Zarr array or group."""
    location = absolute(path)
    with naming_errors("read", path, _NOT_ZARR):
        node = zarr.open(_store(location), mode="r")
        version = _version(location, node)
        if isinstance(node, zarr.Group):
            arrays = _members(location, node)
            groups = sorted(node.group_keys())
    if isinstance(node, zarr.Array):
        if variables is not None:
            raise ValueError(f"{redact(path)} is a single array, which takes no variables.")
        return _read_array(location, node, bands, version)
    if groups and not arrays:
        raise ValueError(
            f"{redact(path)} holds only the groups {', '.join(groups)}: "
            f"open one, such as {redact(path)}/{groups[0]}."
        )
    names = choose_variables(arrays, variables, path, str(node.attrs.get("coordinates", "")))
    if len(names) == 1 and not _dimension_names(array := node[names[0]]):
        return _read_array(f"{location}/{names[0]}", array, bands, version)
    arrays |= {name: inherit_encoding(arrays[name], node.attrs) for name in names}
    if not node.attrs.keys() & NODATA_ATTRS:
        _warn_of_zero_fill(path, [node[name] for name in names])
    return assemble(arrays, names, bands, path=path, version=version)


def _read_array(
    path: str, node: Any, bands: Sequence[int | str] | None, version: object
) -> xr.DataArray | da.Array:
    array = _describe(path, node)
    check_numeric(array.dtype, path)
    parent, name = posixpath.split(path)
    siblings = {}
    if _dimension_names(node):
        _warn_of_zero_fill(path, [node])
        with naming_errors("read", parent, _NOT_ZARR), suppress(FileNotFoundError, PermissionError):
            siblings = _members(parent, zarr.open_group(_store(parent), mode="r"))
    elif not array.attrs.keys() & ENCODING_ATTRS:
        return plain_array(array.read, array.shape, array.dtype, array.block, bands, path, version)
    elif guess_feature_axis(array.shape) == node.ndim - 1 > 0:
        array = replace(array, dims=(*array.dims[:-1], "band"))
    arrays = siblings | {name: array}
    return assemble(arrays, [name], bands, path=path, version=version, stack=False)


def _members(path: str, group: zarr.Group) -> dict[str, Stored]:
    """The arrays of a group, which has no order of its own, with B2 before B10."""
    arrays = dict(group.arrays())
    names = sorted(arrays, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    return {name: _describe(f"{path}/{name}", arrays[name]) for name in names}


def _dimension_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else None


def stored_attributes(array: Any) -> dict[str, Any]:
    """The array's attributes, with `_FillValue` as a number wherever xarray has kept one."""
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    dims = _dimension_names(array)
    fill = attrs.get("_FillValue")
    if array.dtype.kind == "f" and isinstance(fill, str) and fill.endswith("="):
        # xarray's spelling of a float, since JSON has no NaN.
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    elif dims and array.metadata.zarr_format == 2 and array.metadata.fill_value:
        # In v2 xarray keeps nodata as the fill value. Zero, though, is Zarr's own default.
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    return attrs


def _describe(path: str, array: Any) -> Stored:
    return Stored(
        dims=_dimension_names(array) or tuple(f"dim_{axis}" for axis in range(array.ndim)),
        shape=array.shape,
        dtype=array.dtype,
        block=array.shards or array.chunks,
        attrs=stored_attributes(array),
        read=partial(read_window, path, partial(_read, path, array.metadata.zarr_format)),
    )


def _warn_of_zero_fill(path: str, arrays: list[Any]) -> None:
    if any(
        array.metadata.zarr_format == 2
        and _dimension_names(array)
        and array.metadata.fill_value == 0
        and not array.attrs.keys() & NODATA_ATTRS
        for array in arrays
    ):
        warnings.warn(
            f"{redact(path)} has the Zarr fill value 0, and zeros are read as real data. "
            "If they mark missing pixels, pass nodata=0 (--nodata 0).",
            stacklevel=4,
        )


def _version(path: str, node: Any) -> object:
    name = ".zgroup" if isinstance(node, zarr.Group) else ".zarray"
    fs, inner = filesystem(path)
    return fs.ukey(f"{inner}/{name if node.metadata.zarr_format == 2 else 'zarr.json'}")


class _StrictStore(WrapperStore):
    """Refuses empty and short reads, which Zarr takes for absent chunks within a shard."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._store.get(key, prototype, byte_range)
        least = byte_range.end - byte_range.start if isinstance(byte_range, RangeByteRequest) else 1
        if data is not None and len(data) < least:
            raise OSError(f"{key} is cut short")
        return data


def _store(path: str) -> _StrictStore:
    if is_url(path):
        filesystem(path)  # names the extra to install, where Zarr would not
        options = {"use_listings_cache": False}
        return _StrictStore(FsspecStore.from_url(path, storage_options=options, read_only=True))
    return _StrictStore(LocalStore(path, read_only=True))


def _read(path: str, zarr_format: Any, window: Window) -> np.ndarray:
    store = _store(path)
    array = zarr.open_array(store, mode="r", zarr_format=zarr_format)
    values = np.asarray((array if is_url(path) else quick_reader(array, Path(path)))[window])
    # If the store went away meanwhile, its chunks were read as fill values.
    zarr.open_array(store, mode="r", zarr_format=zarr_format)
    return values
