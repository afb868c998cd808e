"""One chunk of rows, and its way from the stored dtype and layout into tiles."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import MISSING, GappyTiles, Tiles, pack, take_signed_logs

# Tiles are packed a slab at a time: small enough to be still in the processor's cache when the
# kernel reads it, and large enough that Python's share of the time is slight.
_SLAB_BYTES = 2**21


class Chunk(NamedTuple):
    values: np.ndarray  # (..., features), perhaps masked
    usable: np.ndarray | None = None  # (...) False where a row is missing
    weights: np.ndarray | None = None  # (...)
    corner: tuple[int, ...] = ()  # where it starts in the whole array

    @property
    def n_rows(self) -> int:
        return math.prod(self.values.shape[:-1])

    @property
    def is_blank(self) -> bool:
        """Whether no row is usable, as outside a mask."""
        usable = self.usable
        if usable is None or not usable.size:
            return False
        return not (usable.any() if any(usable.strides) else usable.flat[0])

    def unmasked(self) -> np.ndarray | None:
        """False where a row is not usable or has a masked value; None if there is no such row."""
        usable = None if self.usable is None else np.asarray(self.usable, bool)
        if not np.ma.is_masked(self.values):
            return usable
        whole = ~np.asarray(np.ma.getmaskarray(self.values).any(axis=-1))
        return whole if usable is None else usable & whole

    def with_nan_for_mask(self) -> "Chunk":
        """So that a masked value is a gap, and does not take its row along."""
        if not np.ma.is_masked(self.values):
            return self
        floats = self.values.astype(natural_precision(self.values.dtype))
        return self._replace(values=np.ma.filled(floats, np.nan))

    def flat(self) -> "Chunk":
        """The same rows as a plain table: a view where the layout allows."""
        values = self.values.reshape(self.n_rows, self.values.shape[-1])
        usable = None if (usable := self.unmasked()) is None else usable.reshape(-1)
        weights = None if self.weights is None else np.ma.filled(self.weights, 0).reshape(-1)
        if weights is not None:
            check_weights(weights)
        return Chunk(np.asarray(values), usable, weights)

    def at(self, index: tuple[Any, ...]) -> "Chunk":
        """Some rows, by an index on their axes."""
        return Chunk._make((*(part if part is None else part[index] for part in self[:3]), ()))

    def take(self, index: np.ndarray) -> "Chunk":
        """Some rows of a flat chunk."""
        values, usable, weights, _ = self
        return Chunk(
            # `take` is the quicker, but would first copy a strided array.
            values.take(index, axis=0) if values.flags.c_contiguous else values[index],
            None if usable is None else usable[index],
            None if weights is None else weights[index],
        )


def check_weights(weights: np.ndarray) -> None:
    wrong = weights[~(weights >= 0) | np.isinf(weights)]
    if wrong.size:
        raise ValueError(f"sample_weight must be finite and not negative, got {wrong[0]}")


def natural_precision(stored: np.dtype) -> np.dtype:
    """The narrowest float type that holds the stored values."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


class Packing(NamedTuple):
    """How stored values become tiles: (x − shift)·factor in `dtype`, then any logarithm."""

    nodata: np.ndarray  # (any number, features)
    shift: np.ndarray
    factor: np.ndarray
    dtype: np.dtype
    weight_unit: float = 1.0
    after_log: tuple[np.ndarray, ...] = ()  # a second shift and factor
    is_partial: bool = False  # whether a row with gaps is kept

    def slabs(self, chunks: Iterable[Chunk]) -> Iterator[Tiles]:
        """The rows of the chunks, in order. Each slab overwrites the one before."""
        for chunk in map(self.flat, chunks):
            row_bytes = chunk.values.shape[1] * self.dtype.itemsize
            size = max(_SLAB_BYTES // row_bytes // ROWS, 1) * ROWS
            yield from self._slabs_of(chunk, size)

    def flat(self, chunk: Chunk) -> Chunk:
        return (chunk.with_nan_for_mask() if self.is_partial else chunk).flat()

    def whole(self, chunk: Chunk) -> Tiles:
        """All rows of a small, flat, non-empty chunk at once."""
        return next(self._slabs_of(chunk, chunk.n_rows))

    def _slabs_of(self, chunk: Chunk, size: int) -> Iterator[Tiles]:
        n_rows, n_features = chunk.values.shape
        if not n_rows:
            return
        buffer = Tiles.allocate(min(size, n_rows), n_features, self.dtype)
        with np.errstate(over="ignore"):
            nodata, shift, factor, *after_log = (
                np.array(part, self.dtype, order="C")
                for part in (self.nodata, self.shift, self.factor, *self.after_log)
            )
        memory, *steps = _as_memory(chunk.values)
        can_lack = memory.dtype.kind == "f" or len(nodata) > 0 or self.is_partial
        rules = (
            nodata,
            shift,
            factor,
            self.is_partial,
            bool(can_lack or shift.any() or np.any(factor != 1)),
        )
        for start in range(0, n_rows, size):
            stop = min(start + size, n_rows)
            n_tiles = -(-(stop - start) // ROWS)
            tiles = Tiles(buffer.values[:n_tiles], buffer.weights[:n_tiles])
            self._weigh(chunk, start, stop, tiles.weights.reshape(-1))
            has_gaps = pack(memory, *steps, start, stop, *rules, *tiles)
            if after_log:
                take_signed_logs(*tiles, *after_log)
            yield GappyTiles(*tiles) if has_gaps else tiles

    def _weigh(self, chunk: Chunk, start: int, stop: int, weights: np.ndarray) -> None:
        weights[stop - start :] = MISSING
        weights = weights[: stop - start]
        weights[:] = 1 if chunk.weights is None else chunk.weights[start:stop]
        if self.weight_unit != 1:
            weights /= self.weight_unit
        if chunk.usable is not None:
            np.copyto(weights, MISSING, where=~chunk.usable[start:stop])


def _as_memory(table: np.ndarray) -> tuple[np.ndarray, int, int]:
    """A flat read-only view with the table's two steps, so one compilation serves all layouts."""
    if table.dtype.kind not in "iuf" or table.dtype.char in "eg" or not table.dtype.isnative:
        table = table.astype(natural_precision(table.dtype))
    size = table.itemsize
    if not table.flags.aligned or any(step < 0 or step % size for step in table.strides):
        table = table.copy()
    row_step, feature_step = (step // size for step in table.strides)
    span = (table.shape[0] - 1) * row_step + (table.shape[1] - 1) * feature_step + 1
    memory = np.lib.stride_tricks.as_strided(table, (span,), (size,), writeable=False)
    return memory, row_step, feature_step
