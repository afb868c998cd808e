"""The rows to be clustered, as a Dask array whose chunks hold whole rows."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.task_spec import DataNode, Task

from kexp_dask.engine.data.chunks import Chunk, natural_precision
from kexp_dask.engine.data.reading import Reads, plan_reads
from kexp_dask.engine.units import Encoding

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]

# A chunk above the first size is cut into pieces of the second.
_HUGE_BYTES, _PIECE_BYTES = 2**27, 2**25
# Arrays in memory are cut into about this many pieces, but none smaller than the size below.
# Neither depends on the machine, so that results do not.
_PIECES_IN_MEMORY, _LEAST_PIECE_BYTES = 16, 2**20

_FUSED_ROWS, _LEAST_FUSED, _MOST_FUSED_CHUNKS = 2**19, 8, 64


@dataclass(frozen=True)
class Source:
    values: da.Array  # (..., features)
    encoding: Encoding
    usable: da.Array | None = None  # (...) False where a row is missing
    weights: da.Array | None = None  # (...)
    in_memory: bool = False
    watch: Callable[[Chunk], None] | None = None  # is shown each chunk as it is predicted
    # Wraps the tasks that read the chunks for a prediction, which are given by their index.
    screen: Callable[[dict[Any, Task]], dict[Any, Task]] | None = None

    @classmethod
    def of(
        cls, values: Array, feature_axis: int, encoding: Encoding, usable: Array | None = None
    ) -> "Source":
        in_memory = isinstance(values, np.ndarray)
        if isinstance(values, np.ndarray):
            values = np.moveaxis(values, feature_axis, -1)
            piece = np.clip(values.nbytes // _PIECES_IN_MEMORY, _LEAST_PIECE_BYTES, _PIECE_BYTES)
            row_bytes = values.shape[-1] * values.itemsize
            chunks = _cut(tuple((size,) for size in values.shape[:-1]), piece // row_bytes)
            rows = _wrap(values, (*chunks, values.shape[-1:]))
        else:
            rows = da.moveaxis(_whole_rows(values, feature_axis), feature_axis, -1)
        return cls(rows, encoding, _align(usable, rows), in_memory=in_memory)

    @classmethod
    def of_chunk(cls, chunk: Chunk, encoding: Encoding) -> "Source":
        """In one piece."""
        rows = _wrap(chunk.values, tuple((size,) for size in chunk.values.shape))
        return cls(rows, encoding, _align(chunk.usable, rows), in_memory=True)

    @property
    def n_features(self) -> int:
        return self.values.shape[-1]

    @property
    def n_rows(self) -> int:
        return math.prod(self.values.shape[:-1])

    @property
    def nbytes(self) -> int:
        return sum(int(part.nbytes) for part in self._parts if part is not None)

    @property
    def least_precision(self) -> np.dtype:
        if self.weights is not None:
            return np.dtype(np.float64)
        return natural_precision(self.values.dtype)

    @property
    def _parts(self) -> tuple[da.Array, da.Array | None, da.Array | None]:
        return self.values, self.usable, self.weights

    @cached_property
    def reads(self) -> Reads:
        return plan_reads(*self._parts)

    def measured(self) -> "Source":
        """The same rows with every chunk's length known, which may cost a pass."""
        if not math.isnan(self.n_rows):
            return self
        return Source.of(self.values.copy().compute_chunk_sizes(), -1, self.encoding)

    def holding(self, chunks: Sequence[Chunk]) -> "Source":
        """The same rows without their weights, from these chunks of theirs."""
        values = _held([chunk.values for chunk in chunks], self.values.chunks)
        masks: Any = [chunk.usable for chunk in chunks]
        usable = None if self.usable is None else _held(masks, self.usable.chunks)
        return Source(values, self.encoding, usable)

    def fused(self) -> "Source":
        """With small chunks merged into rectangles, as long as enough remain to share out."""
        most_rows = min(_FUSED_ROWS, self.n_rows // _LEAST_FUSED)
        chunks, counts = self.values.chunks[:-1], [1] * (self.values.ndim - 1)
        # The shortest side grows first, since a rectangle's rim costs extra.
        while math.prod(counts) * 2 <= _MOST_FUSED_CHUNKS:
            sides = [n * max(sizes) for n, sizes in zip(counts, chunks, strict=True)]
            growing = [axis for axis, sizes in enumerate(chunks) if counts[axis] < len(sizes)]
            if not growing or 2 * math.prod(sides) > most_rows:
                break
            counts[min(growing, key=sides.__getitem__)] *= 2
        merged = (
            tuple(sum(sizes[at : at + n]) for at in range(0, len(sizes), n))
            for n, sizes in zip(counts, chunks, strict=True)
        )
        return self._rechunked(tuple(merged))

    def cut(self, most_rows: int) -> "Source":
        chunks = self.values.chunks[:-1]
        return self if math.isnan(self.n_rows) else self._rechunked(_cut(chunks, most_rows))

    def in_own_chunks(self, result: da.Array) -> da.Array:
        """A result of its fused rows, chunked as it is itself."""
        if result.npartitions >= self.values.npartitions:
            return result
        return result.rechunk(dict(enumerate(self.values.chunks[:-1])), method="tasks")

    def _rechunked(self, chunks: Chunks) -> "Source":
        if chunks == self.values.chunks[:-1]:
            return self
        values = self.values.rechunk((*chunks, -1), method="tasks")
        usable, weights = _align(self.usable, values), _align(self.weights, values)
        return replace(self, values=values, usable=usable, weights=weights)

    def weighted(self, weights: Array | None) -> "Source":
        """The same rows, which must have been measured, with a weight for each."""
        return self if weights is None else replace(self, weights=_align(weights, self.values))


def _cut(chunks: Chunks, most_rows: int) -> Chunks:
    """Cut chunks along the leading axes, which keeps the pieces contiguous."""
    result = []
    for axis, sizes in enumerate(chunks):
        rows_per_step = math.prod(max(later) for later in chunks[axis + 1 :])
        longest = max(most_rows // max(rows_per_step, 1), 1)
        result.append(tuple(piece for size in sizes for piece in _even_pieces(size, longest)))
    return tuple(result)


def _even_pieces(size: int, longest: int) -> list[int]:
    count = max(-(-size // longest), 1)
    return [int(size // count + (piece < size % count)) for piece in range(count)]


def _whole_rows(array: da.Array, feature_axis: int) -> da.Array:
    """Join chunks that split the features, and cut huge ones."""
    feature_axis %= array.ndim
    row_axes = [axis for axis in range(array.ndim) if axis != feature_axis]
    row_chunks = tuple(array.chunks[axis] for axis in row_axes)
    row_bytes = array.shape[feature_axis] * array.dtype.itemsize
    chunks: dict[int, object] = {feature_axis: -1}
    if math.prod(map(max, row_chunks)) * row_bytes > _HUGE_BYTES and not math.isnan(array.size):
        chunks |= dict(zip(row_axes, _cut(row_chunks, _PIECE_BYTES // row_bytes), strict=True))
    elif array.numblocks[feature_axis] == 1:
        return array
    return array.rechunk(chunks, method="tasks")


def _wrap(array: np.ndarray, chunks: Chunks) -> da.Array:
    """Views of an array as a Dask array: `from_array` would copy and hash it."""
    return _held([array[index] for index in slices_from_chunks(chunks)], chunks)


def _held(pieces: Sequence[np.ndarray], chunks: Chunks) -> da.Array:
    name = f"kexp-array-{uuid.uuid4().hex}"
    keys = itertools.product([name], *(range(len(sizes)) for sizes in chunks))
    graph = {key: DataNode(key, piece) for key, piece in zip(keys, pieces, strict=True)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), pieces[0].dtype))


def _align(per_row: Array | None, values: da.Array) -> da.Array | None:
    if per_row is None:
        return None
    if isinstance(per_row, np.ndarray):
        return _wrap(per_row, values.chunks[:-1])
    return per_row.rechunk(values.chunks[:-1], method="tasks")
