"""Dask arrays over files, in chunks that follow the files' own blocks."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask.geo.window import Reader, Window
from kexp_dask.io.storage.access import WithAccess

# Large enough to hide the cost of a task, small enough for many threads to hold one each.
CHUNK_BYTES = 16 * 2**20
# A chunk may grow to this size in order to keep all the features together.
MAX_CHUNK_BYTES = 128 * 2**20

_SPILLED = "spilled"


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
    read: Reader,
    shape: Sequence[int],
    dtype: np.dtype,
    chunks: Sequence[Any],
    is_spilled: bool = False,
) -> da.Array:
    """The array of which `read` returns any window.

    `read` travels to the workers, so it holds paths and no open file. It `is_spilled` if it keeps
    what it has read on the disk.
    """
    source = _Source(WithAccess(read), tuple(shape), dtype.newbyteorder("="))
    return da.from_array(
        source,
        chunks=tuple(chunks),
        # No date or size shows that a chunk or a sidecar was rewritten. Under a new name, a
        # cluster cannot take the file for one that it has in memory.
        name=f"{_SPILLED if is_spilled else 'read'}-{uuid.uuid4().hex}",
        getitem=_read_chunk,
        meta=np.empty((0,) * len(shape), source.dtype),
        inline_array=True,
    )


def is_kept_on_disk(array: da.Array) -> bool:
    """Whether reading it again is about as quick as holding it in memory."""
    return any(str(name).startswith(_SPILLED) for name in array.dask.layers)


def from_blocks(
    read_block: Callable[[tuple[int, ...]], np.ndarray],
    shape: Sequence[int],
    block: Sequence[int],
    window: Window,
) -> np.ndarray:
    """A window of an array, from the blocks of a regular grid; a view, if it lies within one."""
    spans = [range(size)[part] for size, part in zip(shape, window, strict=True)]
    if any(span.step != 1 or not span for span in spans):
        raise IndexError("not a plain window")
    pieces = list(itertools.product(*map(_overlaps, spans, block)))
    result = None
    for piece in pieces:
        index, inside, target = zip(*piece, strict=True)
        values = read_block(index)[inside]
        if len(pieces) == 1:
            return values
        result = np.empty([len(span) for span in spans], values.dtype) if result is None else result
        result[target] = values
    assert result is not None
    return result


def _overlaps(span: range, step: int) -> list[tuple[int, slice, slice]]:
    """Each chunk that `span` touches: its number, and their common part in it and in the span."""
    result = []
    for origin in range(span.start // step * step, span.stop, step):
        low, high = max(span.start, origin), min(span.stop, origin + step)
        inside, target = (
            slice(low - origin, high - origin),
            slice(low - span.start, high - span.start),
        )
        result.append((origin // step, inside, target))
    return result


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
