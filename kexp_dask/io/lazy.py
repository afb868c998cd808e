"""Dask arrays over files, in chunks that follow the files' own blocks."""

import itertools
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from kexp_dask.geo.window import Reader, Window, regular_chunks, windows_of
from kexp_dask.io.origins import Origin
from kexp_dask.io.storage.access import WithAccess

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
    read: Reader,
    shape: Sequence[int],
    dtype: np.dtype,
    chunks: Sequence[int],
    origin: Origin | None = None,
) -> da.Array:
    """The array of which `read` returns any window.

    `read` travels to the workers, so it holds paths and no open file.
    """
    dtype, origin = dtype.newbyteorder("="), origin or Origin()
    if origin.spill:
        sizes = regular_chunks(shape, chunks)
        readers = dict.fromkeys(np.ndindex(*map(len, sizes)), read)
        return array_of_blocks(readers, sizes, dtype, origin)
    array = da.from_array(
        _Source(WithAccess(read), tuple(shape), dtype),
        chunks=tuple(chunks),
        name=_new_name(),
        getitem=_read_chunk,
        meta=np.empty((0,) * len(shape), dtype),
        inline_array=True,
    )
    return origin.attach(array)


def array_of_blocks(
    readers: Mapping[Any, Reader], chunks: Sequence[Sequence[int]], dtype: np.dtype, origin: Origin
) -> da.Array:
    """From a reader for each block's index. None is asked if a file has changed."""
    name, check, read = _new_name(), origin.check(), WithAccess(_read_as)
    graph: dict[Any, Any] = {check.key: check}
    for index, window in windows_of(chunks):
        key = (name, *index)
        read_block = partial(read, readers[index], window, dtype)
        graph[key] = Task(key, _after, TaskRef(check.key), read_block)
    sizes = tuple(map(tuple, chunks))
    return origin.attach(da.Array(graph, name, sizes, meta=np.empty((0,) * len(chunks), dtype)))


def _new_name() -> str:
    # No date or size shows that a chunk or a sidecar was rewritten. Under a new name, a cluster
    # cannot take the file for one that it has in memory.
    return f"read-{uuid.uuid4().hex}"


def _after(_: None, call: Callable[[], np.ndarray]) -> np.ndarray:
    return call()


def _read_as(read: Reader, window: Window, dtype: np.dtype) -> np.ndarray:
    return np.asarray(read(window), dtype)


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
    return _read_as(source.read, window, source.dtype)
