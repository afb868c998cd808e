"""Dask arrays over files, in chunks that follow the files' own blocks."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]

# Large enough to hide the cost of a task, small enough for many threads to hold one each.
CHUNK_BYTES = 16 * 2**20
# A chunk may grow to this size in order to keep all the features together.
MAX_CHUNK_BYTES = 128 * 2**20


def plan_chunks(
    shape: Sequence[int], block: Sequence[int], itemsize: int, feature_axes: Sequence[int]
) -> tuple[int, ...]:
    """A chunk shape made of whole blocks, with all of `feature_axes` where that fits."""
    chunk = [max(1, min(size, step)) for size, step in zip(shape, block, strict=True)]

    def grow(axis: int, budget: int) -> None:
        times = max(1, budget // (math.prod(chunk) * itemsize))
        chunk[axis] = max(1, min(shape[axis], chunk[axis] * times))

    for axis in feature_axes:
        grow(axis, MAX_CHUNK_BYTES)
    # The last axis first: its neighbours are also neighbours in the file.
    for axis in reversed(range(len(shape))):
        grow(axis, CHUNK_BYTES)
    return tuple(chunk)


def lazy_array(
    read: Reader, shape: Sequence[int], dtype: np.dtype, chunks: Sequence[int]
) -> da.Array:
    """The array of which `read` returns any window.

    `read` travels to the workers, so it holds paths and no open file.
    """
    source = _Source(read, tuple(shape), dtype.newbyteorder("="))
    return da.from_array(
        source,
        chunks=tuple(chunks),
        # No date or size shows that a chunk or a sidecar was rewritten. Under a new name, a
        # cluster cannot take the file for one that it has in memory.
        name=f"read-{uuid.uuid4().hex}",
        getitem=_read_chunk,
        meta=np.empty((0,) * len(shape), source.dtype),
        inline_array=True,
    )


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
