"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import math
import zipfile
from functools import partial
from typing import IO, Literal, NamedTuple

import numpy as np

from kexp_dask.geo.window import Window
from kexp_dask.io.read.container import Container, Stored
from kexp_dask.io.storage.locations import absolute, check_file, filesystem, is_url, naming_errors
from kexp_dask.io.storage.retries import DAMAGED, retrying


class _Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    offset: int


def open_npy(path: str) -> Container:
    """A .npy file, of which each task reads only its own part."""
    check_file(path)
    fs, inner = filesystem(path)
    with naming_errors("read", path, DAMAGED), fs.open(inner, "rb") as file:
        header = _read_header(file)
        size = header.offset + math.prod(header.shape) * header.dtype.itemsize
        if not header.dtype.hasobject and fs.size(inner) < size:
            raise OSError(f"it has {fs.size(inner)} of its {size} bytes")
    read = partial(_read_ranges if is_url(path) else _read_mapped, absolute(path), header)
    block = (1,) * len(header.shape)
    array = Stored((), header.shape, header.dtype, block, partial(retrying, path, read))
    return Container(path, {"array": array}, target="array")


def open_npz(path: str) -> Container:
    check_file(path)
    fs, inner = filesystem(path)
    arrays = {}
    with (
        naming_errors("read", path, DAMAGED),
        fs.open(inner, "rb") as file,
        zipfile.ZipFile(file) as archive,
    ):
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            shape, _, dtype, _ = _read_header(archive.open(member))
            read = partial(retrying, path, partial(_read_member, absolute(path), name))
            # A zip member can only be read from its start, so it is one block.
            arrays[name] = Stored((), shape, dtype, shape, read)
    return Container(path, arrays, has_main_array=True)


def _read_header(file: IO[bytes]) -> _Header:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    return _Header(shape, "F" if fortran_order else "C", dtype, file.tell())


def _read_mapped(path: str, header: _Header, window: Window) -> np.ndarray:
    mapped = np.memmap(path, header.dtype, "r", header.offset, header.shape, header.order)
    # A copy, so that the map and its resident pages go when the task ends.
    return np.array(mapped[window], order="C")


def _read_ranges(path: str, header: _Header, window: Window) -> np.ndarray:
    if header.order == "F":
        transposed = header._replace(shape=header.shape[::-1], order="C")
        return _read_ranges(path, transposed, window[::-1]).T
    counts = [part.stop - part.start for part in window]
    # The window is a set of contiguous runs, each from its last partial axis onwards.
    split = max((axis for axis, n in enumerate(counts) if n < header.shape[axis]), default=0)
    corner = np.ravel_multi_index([part.start for part in window], header.shape)
    strides = [math.prod(header.shape[axis + 1 :]) for axis in range(split)]
    firsts = [int(corner + np.dot(index, strides)) for index in np.ndindex(*counts[:split])]
    starts = [header.offset + first * header.dtype.itemsize for first in firsts]
    ends = [start + math.prod(counts[split:]) * header.dtype.itemsize for start in starts]
    fs, inner = filesystem(path)
    runs = fs.cat_ranges([inner] * len(starts), starts, ends)
    for run in runs:
        if isinstance(run, Exception):
            raise run
    return np.frombuffer(bytearray().join(runs), header.dtype).reshape(counts)


def _read_member(path: str, name: str, window: Window) -> np.ndarray:
    fs, inner = filesystem(path)
    with fs.open(inner, "rb") as file, np.load(file, allow_pickle=False) as archive:
        return archive[name][window]
