"""Dask arrays over files, in chunks that follow the files' own blocks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize

from kexp_dask.io.bands import choose_bands
from kexp_dask.io.storage.locations import is_url, naming_errors, redact

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]

# Large enough to hide the cost of a task, small enough for many threads to hold one each.
CHUNK_BYTES = 16 * 2**20
# A chunk may grow to this size in order to keep all the features together.
MAX_CHUNK_BYTES = 128 * 2**20

DAMAGED = "If this happens again, the file is damaged or cut short: copy or download it again."

_RETRY_PAUSES = (0.2, 1.0)


def plan_chunks(
    shape: Sequence[int], block: Sequence[int], itemsize: int, feature_axis: int | None
) -> tuple[int, ...]:
    """A chunk shape made of whole blocks, with all of `feature_axis` where that fits."""
    chunk = [max(1, min(size, step)) for size, step in zip(shape, block, strict=True)]

    def grow(axis: int, budget: int) -> None:
        times = max(1, budget // (math.prod(chunk) * itemsize))
        chunk[axis] = max(1, min(shape[axis], chunk[axis] * times))

    if feature_axis is not None:
        grow(feature_axis, MAX_CHUNK_BYTES)
    # The last axis first: its neighbours are also neighbours in the file.
    for axis in reversed(range(len(shape))):
        grow(axis, CHUNK_BYTES)
    return tuple(chunk)


def guess_feature_axis(shape: Sequence[int]) -> int:
    """Where an array without dimension names probably has its features."""
    return 0 if len(shape) > 2 and shape[0] < min(shape[1:]) / 2 else len(shape) - 1


def check_numeric(dtype: np.dtype, path: str) -> None:
    """Refuse text, dates, records and complex numbers."""
    if dtype.kind not in "biuf":
        raise ValueError(f"{redact(path)} holds {dtype} values: only real numbers can be read.")


def lazy_array(
    read: Reader, shape: Sequence[int], dtype: np.dtype, chunks: Sequence[int], version: object
) -> da.Array:
    """The array of which `read` returns any window.

    `read` travels to the workers, so it holds paths and no open file. `version` keeps a
    cluster from taking a rewritten file for one that it has in memory.
    """
    source = _Source(read, tuple(shape), dtype.newbyteorder("="))
    return da.from_array(
        source,
        chunks=tuple(chunks),
        name=f"read-{tokenize(source, chunks, version)}",
        getitem=_read_chunk,
        meta=np.empty((0,) * len(shape), source.dtype),
        inline_array=True,
    )


def plain_array(
    read: Reader,
    shape: Sequence[int],
    dtype: np.dtype,
    block: Sequence[int],
    bands: Sequence[int | str] | None,
    path: str,
    version: object,
) -> da.Array:
    """An array of bare numbers, of which `bands` selects along the last axis."""
    check_numeric(dtype, path)
    if not shape or 0 in shape:
        raise ValueError(f"{redact(path)} holds no rows: its shape is {tuple(shape)}.")
    axis = guess_feature_axis(shape) if len(shape) > 1 else None
    array = lazy_array(read, shape, dtype, plan_chunks(shape, block, dtype.itemsize, axis), version)
    if bands is None:
        return array
    if axis != len(shape) - 1:
        raise ValueError(
            f"bands selects along the last axis, but {redact(path)} has the shape {tuple(shape)}, "
            "whose last axis does not look like bands."
        )
    return array[..., choose_bands(bands, range(1, shape[-1] + 1), path)]


def read_window(path: str, read: Reader, window: Window) -> np.ndarray:
    """`read(window)`, tried again if `path` is remote, with errors that name `path`."""

    def attempt() -> np.ndarray:
        with naming_errors("read", path, DAMAGED):
            return read(window)

    for pause in _RETRY_PAUSES if is_url(path) else ():
        try:
            return attempt()
        except OSError:
            time.sleep(pause)
    return attempt()


@dataclass(frozen=True)
class _Source:
    read: Reader
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


def _read_chunk(source: _Source, window: Window) -> np.ndarray:
    return np.asarray(source.read(window), dtype=source.dtype)
