"""Zarr v2 and v3: arrays, groups, and arrays within groups."""

import base64
import posixpath
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from kexp_dask.geo.window import Window
from kexp_dask.io.read import ZERO_FILL
from kexp_dask.io.read.container import Container, Stored, coordinate_names, names_of_scales
from kexp_dask.io.read.local_zarr import quick_reader
from kexp_dask.io.storage.locations import (
    absolute,
    filesystem,
    fsspec_options,
    is_url,
    joined,
    parent_and_name,
    redact,
    refusal_in,
)
from kexp_dask.io.storage.retries import retrying

_NOT_ZARR = "Check that it is a complete Zarr array or group."


def open_zarr(path: str, variables: Sequence[str]) -> Container:
    """`variables` are looked for by name where the store cannot be listed, as over HTTP."""
    container = retrying(path, _open, absolute(path), variables, advice=_NOT_ZARR)
    container = replace(container, arrays=_with_deliberate_zeros(container.arrays))
    container = replace(container, outer=retrying(path, _outer_attributes, absolute(path)))
    if not container.arrays and is_url(path):
        raise ValueError(
            f"{redact(path)} lists no arrays{' of those names' * bool(variables)}. If its server "
            "gives no listing, name them with variables, or consolidate the store's metadata."
        )
    return container


def _open(path: str, variables: Sequence[str]) -> Container:
    node = zarr.open(_store(path), mode="r")
    may_list = _may_list(path)
    if isinstance(node, zarr.Array):
        parent, name = posixpath.split(path)
        arrays = {name: _describe(path, node, may_list)}
        arrays = _fetched(parent, _companions(name, arrays[name]), may_list) | arrays
        return Container(path, arrays, target=name)

    members: dict[str, Any] = {}
    with suppress(FileNotFoundError, PermissionError):
        members = dict(node.members(max_depth=None))
    # A group has no order of its own: put B2 before B10.
    names = sorted(members, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    groups = {"": node} | {name: members[name] for name in names if not _is_array(members[name])}
    arrays = {n: _describe(f"{path}/{n}", members[n], may_list) for n in names if n not in groups}
    if not members:
        arrays = _fetched(path, variables, may_list)
        for name, array in list(arrays.items()):
            arrays |= _fetched(path, set(_companions(name, array)) - arrays.keys(), may_list)
    return Container(path, arrays, {name: dict(group.attrs) for name, group in groups.items()})


def _companions(name: str, array: Stored) -> list[str]:
    """The arrays that may be needed to read one."""
    beside = coordinate_names(array) if array.dims else []
    scales = names_of_scales(name) if array.dtype == "int8" else []
    return [*(posixpath.join(posixpath.dirname(name), each) for each in beside), *scales]


def _outer_attributes(path: str) -> tuple[dict[str, Any], ...]:
    """Of the groups above a path such as a.zarr/measurements/r10m, nearest first."""
    found = []
    while ".zarr/" in redact(path):
        path = parent_and_name(path)[0]
        try:
            found.append(dict(zarr.open_group(_store(path), mode="r").attrs))
        except Exception as error:
            # Access may have been given to the inner part alone.
            if not (isinstance(error, FileNotFoundError | ValueError) or refusal_in(error)):
                raise
    return tuple(found)


def _with_deliberate_zeros(arrays: Mapping[str, Stored]) -> Mapping[str, Stored]:
    """Where the coordinates show that the writer chose its fill values, it chose 0 too."""
    coordinates = [each for name, each in arrays.items() if each.dims == (name,)]
    if not coordinates or any(ZERO_FILL in each.encoding for each in coordinates):
        return arrays
    return {
        name: replace(each, attrs={"_FillValue": 0} | each.attrs, encoding={})
        if ZERO_FILL in each.encoding
        else each
        for name, each in arrays.items()
    }


def _is_array(node: Any) -> bool:
    return isinstance(node, zarr.Array)


def _fetched(path: str, names: Iterable[str], may_list: bool) -> dict[str, Stored]:
    """Those of these arrays that exist, found without a listing."""
    arrays = {}
    for name in names:
        with suppress(FileNotFoundError, PermissionError, zarr.errors.NodeTypeValidationError):
            location = f"{path}/{name}"
            array = zarr.open_array(_store(location), mode="r")
            arrays[name] = _describe(location, array, may_list)
    return arrays


def dimension_names(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else ()


def stored_attributes(array: Any) -> dict[str, Any]:
    """The array's attributes, with `_FillValue` as a number wherever xarray has kept one."""
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    fill = attrs.get("_FillValue")
    if array.dtype.kind == "f" and isinstance(fill, str) and fill.endswith("="):
        # xarray's spelling of a float, since JSON has no NaN.
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    elif _xarray_fill(array):
        attrs.setdefault("_FillValue", _xarray_fill(array))
    return attrs


def _xarray_fill(array: Any) -> Any:
    """In v2 xarray keeps nodata as the fill value. Zero, though, is Zarr's own default."""
    is_xarray_v2 = dimension_names(array) and array.metadata.zarr_format == 2
    return array.metadata.fill_value if is_xarray_v2 else None


def _describe(path: str, array: Any, may_list: bool) -> Stored:
    layout = array.metadata.zarr_format, array.shape, array.dtype
    return Stored(
        dims=dimension_names(array),
        shape=array.shape,
        dtype=array.dtype,
        block=array.shards or array.chunks,
        read=partial(retrying, path, partial(_read, path, layout, may_list)),
        attrs=stored_attributes(array),
        witness=joined(path, array.metadata.encode_chunk_key((0,) * array.ndim)),
        encoding={ZERO_FILL: True} if _xarray_fill(array) == 0 else {},
    )


def _store(path: str, may_list: bool = False) -> Any:
    """To those who may not list a bucket, S3 says "forbidden" of a key that is not there."""
    if not is_url(path):
        return LocalStore(path, read_only=True)
    filesystem(path)  # names the extra to install, where Zarr would not
    absent = (FileNotFoundError, IsADirectoryError, NotADirectoryError)
    absent += () if may_list else (PermissionError,)  # type: ignore[assignment]
    return FsspecStore.from_url(path, fsspec_options(path), True, absent)


def _may_list(path: str) -> bool:
    fs, inner = filesystem(path)
    try:
        return "s3" not in fs.protocol or fs.ls(inner) is not None
    except PermissionError:
        return False


def _read(
    path: str, layout: tuple[Any, Any, np.dtype], may_list: bool, window: Window
) -> np.ndarray:
    zarr_format, shape, dtype = layout

    def reopened() -> zarr.Array:
        array = zarr.open_array(store, mode="r", zarr_format=zarr_format)
        if array.dtype != dtype or array.ndim != len(shape) or np.less(array.shape, shape).any():
            raise OSError("it was rewritten with another shape or type since it was opened")
        return array

    store = _store(path, may_list)
    values = np.asarray(quick_reader(reopened())[window])
    # If the store went away meanwhile, its chunks were read as fill values.
    reopened()
    return values
