"""The rows to be clustered, as a Dask array whose chunks hold whole rows."""

import itertools
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.task_spec import DataNode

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


@dataclass(frozen=True)
class Source:
    values: da.Array  # (..., features)
    encoding: Encoding
    usable: da.Array | None = None  # (...) False where a row is missing
    weights: da.Array | None = None  # (...)
    in_memory: bool = False
    watch: Callable[[Chunk], None] | None = None  # is shown each chunk as it is predicted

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
    name = f"kexp-array-{uuid.uuid4().hex}"
    keys = itertools.product([name], *(range(len(sizes)) for sizes in chunks))
    pieces = zip(keys, slices_from_chunks(chunks), strict=True)
    graph = {key: DataNode(key, array[index]) for key, index in pieces}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def _align(per_row: Array | None, values: da.Array) -> da.Array | None:
    if per_row is None:
        return None
    if isinstance(per_row, np.ndarray):
        return _wrap(per_row, values.chunks[:-1])
    return per_row.rechunk(values.chunks[:-1], method="tasks")
