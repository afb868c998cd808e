"""Tiles: the one layout that kernels compute on, whatever the layout and dtype of the data.

A tile holds ROWS rows, transposed, so that each feature is one vector.
"""

import math
from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import log
from kexp_dask.kernels.simd.vectors import (
    GROUP,
    ROWS,
    RUN,
    Vec,
    any_of,
    filled_group,
    fma,
    full,
    interleave,
    join,
    load,
    load_group,
    minimum,
    prefetch,
    store,
    transpose_groups,
    where,
)

MISSING = -1  # both the weight and the label of a skipped row
MOST_LOGGED = 1e37  # larger values count as this, which float32 holds

# True where values may be NaN. It is a type of its own, so a kernel compiles apart for gaps.
Gaps = bool | None


class _Arrays(NamedTuple):
    values: np.ndarray  # (tiles, features, ROWS); 0 in skipped rows
    weights: np.ndarray  # (tiles, ROWS); MISSING in skipped rows and after the last row


class Tiles(_Arrays):
    # What the engine may tell `labelled`: the centres that each tile is to try, with where each
    # tile's begin; or a stake for each row, to be cleared where the row's margin is wider.
    shortlists: tuple[np.ndarray, np.ndarray] | None = None
    stakes: np.ndarray | None = None
    # And what that leaves for the engine.
    labels: np.ndarray | None = None
    # The rows' part of the method's objective, where labelling them has given that too.
    objective: float | None = None

    @property
    def gaps(self) -> Gaps:
        return None

    @classmethod
    def allocate(cls, n_rows: int, n_features: int, dtype: np.dtype) -> "Tiles":
        n_tiles = -(-n_rows // ROWS)
        values = aligned_zeros((n_tiles, n_features, ROWS), dtype)
        return cls(values, aligned_zeros((n_tiles, ROWS), dtype))

    def leading(self, n_rows: int) -> "Tiles":
        return type(self)(self.values[: n_rows // ROWS], self.weights[: n_rows // ROWS])

    def rows(self, index: np.ndarray | np.integer) -> np.ndarray:
        """The rows at these positions, as float64."""
        return self.values[index // ROWS, :, index % ROWS].astype(np.float64)


class GappyTiles(Tiles):
    """With NaN for each feature that a row lacks."""

    @property
    def gaps(self) -> Gaps:
        return True


def aligned_empty(shape: tuple[int, ...], dtype: np.typing.DTypeLike) -> np.ndarray:
    """It starts on a cache line: a vector that straddles two costs twice as much."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.__array_interface__["data"][0] % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
    result = aligned_empty(shape, dtype)
    result.fill(0)
    return result


def contiguous(dtype: np.dtype, *arrays: np.ndarray) -> list[np.ndarray]:
    """Copies of the one kind that a kernel is compiled for."""
    return [np.array(array, dtype, order="C") for array in arrays]


def padded(per_feature: np.ndarray, multiple: int) -> np.ndarray:
    """An aligned copy whose last axis is filled with zeros up to whole groups or runs."""
    *lead, n_features = per_feature.shape
    result = aligned_zeros((*lead, -(-n_features // multiple) * multiple), per_feature.dtype)
    result[..., :n_features] = per_feature
    return result


def grouped(per_feature: np.ndarray) -> np.ndarray:
    return padded(np.asarray(per_feature, np.float64), GROUP)


@inline
def _row_pair(source: np.ndarray, at: int, row_step: int) -> Vec:
    return join(load_group(source, (at,)), load_group(source, (at + 4 * row_step,)))


@inline
def _transpose(source: np.ndarray, first: int, row_step: int, values: np.ndarray, t: int) -> None:
    """Fill tile t from rows whose features are adjacent. It reads up to GROUP − 1 too many."""
    last = values.shape[1] - 1
    line = 64 // source.itemsize
    for j in range(0, last + 1, GROUP):
        # The processor does not foresee this order of reads, so fetch a share of the next tile.
        for ahead in range(j * ROWS, (j + GROUP) * ROWS, line):
            prefetch(source, (first + 2 * ROWS * row_step + ahead,))
        for i in range(0, ROWS, 8):
            at = first + i * row_step + j
            a, b, c, d = transpose_groups(
                (
                    full(values, _row_pair(source, at, row_step)),
                    full(values, _row_pair(source, at + row_step, row_step)),
                    full(values, _row_pair(source, at + 2 * row_step, row_step)),
                    full(values, _row_pair(source, at + 3 * row_step, row_step)),
                )
            )
            store(values, (t, min(j + 3, last), i), d)
            store(values, (t, min(j + 2, last), i), c)
            store(values, (t, min(j + 1, last), i), b)
            store(values, (t, j, i), a)


@kernel
def pack(
    source: np.ndarray,  # flat; row i, feature j is at i·row_step + j·feature_step
    row_step: int,
    feature_step: int,
    start: int,  # the rows to pack
    stop: int,
    nodata: np.ndarray,  # (any number, features) values that mark a row as missing
    shift: np.ndarray,  # (features,)
    factor: np.ndarray,  # (features,)
    is_partial: bool,  # whether one feature is enough for a row
    needs_look: bool,  # False if no value can be missing, and none is to change
    values: np.ndarray,  # out: (x − shift)·factor, and NaN in gaps
    weights: np.ndarray,  # in and out: rows found to be missing become MISSING
) -> bool:
    """Return whether any gaps remain."""
    n_features, has_gaps = values.shape[1], False
    for t in range(len(values)):
        first = (start + t * ROWS) * row_step
        count = min(ROWS, stop - start - t * ROWS)
        has_slack = first + (ROWS - 1) * row_step + n_features + GROUP <= len(source)
        if count == ROWS and row_step == 1:
            for j in range(n_features):
                store(values, (t, j), load(source, (first + j * feature_step,)))
        elif count == ROWS and feature_step == 1 and has_slack:
            _transpose(source, first, row_step, values, t)
        else:
            for j in range(n_features):
                for i in range(count):
                    values[t, j, i] = source[np.uintp(first + i * row_step + j * feature_step)]

        # NaN, once a row lacks a feature; and how many it has.
        probe, n_present = full(values, 0), full(values, 0)
        for j in range(n_features if needs_look else 0):
            x = load(values, (t, j))
            for marker in range(len(nodata)):
                x = where(x != nodata[marker, j], x, np.nan)
            probe = fma(x, 0, probe)
            if is_partial:
                x = fma(x, 0, x)
                n_present = where(x != x, n_present, n_present + 1)
            if is_partial or shift[j] != 0 or factor[j] != 1:
                store(values, (t, j), (x - shift[j]) * factor[j])
        weight = load(weights, (t,))
        if any_of(probe + minimum(weight, 0) != 0):
            weight = where((n_present if is_partial else probe + 1) > 0, weight, MISSING)
            has_gaps |= any_of(where(weight < 0, 0, probe) != 0)
            store(weights, (t,), weight)
            for j in range(n_features if any_of(weight < 0) else 0):
                store(values, (t, j), where(load(weights, (t,)) < 0, 0, load(values, (t, j))))
    return has_gaps


@kernel
def take_signed_logs(
    values: np.ndarray,  # in and out: x becomes (±log(1 + |x|) − shift)·factor
    weights: np.ndarray,
    shift: np.ndarray,  # (features,)
    factor: np.ndarray,  # (features,)
) -> None:
    for t in range(len(values)):
        usable = load(weights, (t,)) >= 0
        for j in range(values.shape[1]):
            x = load(values, (t, j))
            size = log(minimum(abs(x), MOST_LOGGED) + 1)
            scaled = (where(x < 0, -size, size) - shift[j]) * factor[j]
            store(values, (t, j), where(usable, where(x != x, x, scaled), 0))


@kernel
def tile_buffer(n_tiles: int, n_lines: int, like: np.ndarray) -> np.ndarray:
    """Unfilled tiles that start on a cache line."""
    memory = np.empty((n_tiles * n_lines + 1) * ROWS, like.dtype)
    start = -np.intp(memory.ctypes.data) % 64 // like.itemsize
    return memory[start : start + n_tiles * n_lines * ROWS].reshape(n_tiles, n_lines, ROWS)


@kernel
def row_buffer(values: np.ndarray) -> np.ndarray:
    return np.empty(((values.shape[1] + GROUP - 1) // GROUP, ROWS, GROUP), values.dtype)


@inline
def _interleaved(values: np.ndarray, t: int, j: int) -> Vec:
    """The group of features from j on, row after row. The last is repeated to fill it."""
    last = values.shape[1] - 1
    a, b = load(values, (t, j)), load(values, (t, min(j + 1, last)))
    c, d = load(values, (t, min(j + 2, last))), load(values, (t, min(j + 3, last)))
    return interleave(join(join(a, b), join(c, d)))


@inline
def unpack_rows(values: np.ndarray, t: int, rows: np.ndarray) -> None:
    """Transpose tile t into a row buffer."""
    for group in range(len(rows)):
        store(rows, (group,), _interleaved(values, t, group * GROUP))


@kernel
def run_buffer(values: np.ndarray) -> np.ndarray:
    return np.zeros((ROWS, (values.shape[1] + RUN - 1) // RUN * RUN), values.dtype)


@inline
def _four_rows(values: np.ndarray, t: int, j: int, i: int) -> Vec:
    """Of features j and j + GROUP, with zeros beyond the last."""
    zeros = filled_group(values, 0)
    low = load_group(values, (t, j, i)) if j < values.shape[1] else zeros
    high = load_group(values, (t, j + GROUP, i)) if j + GROUP < values.shape[1] else zeros
    return join(low, high)


@inline
def unpack_runs(values: np.ndarray, t: int, rows: np.ndarray) -> None:
    """Transpose tile t into (ROWS, features in whole groups or runs)."""
    n_features = values.shape[1]
    for j in range(0, n_features - RUN + 1, RUN):
        _unpack_run(values, t, j, rows)
    if n_features > RUN and n_features % RUN:
        _unpack_run(values, t, n_features - RUN, rows)
    elif rows.shape[1] == GROUP:
        store(rows, (0,), _interleaved(values, t, 0))
    elif n_features < RUN:
        for i in range(0, ROWS, GROUP):
            a, b = _four_rows(values, t, 0, i), _four_rows(values, t, 1, i)
            _store_rows(
                (a, b, _four_rows(values, t, 2, i), _four_rows(values, t, 3, i)), rows, i, 0
            )


@inline
def _unpack_run(values: np.ndarray, t: int, j: int, rows: np.ndarray) -> None:
    for i in range(0, ROWS, GROUP):
        a = join(load_group(values, (t, j, i)), load_group(values, (t, j + 4, i)))
        b = join(load_group(values, (t, j + 1, i)), load_group(values, (t, j + 5, i)))
        c = join(load_group(values, (t, j + 2, i)), load_group(values, (t, j + 6, i)))
        d = join(load_group(values, (t, j + 3, i)), load_group(values, (t, j + 7, i)))
        _store_rows((a, b, c, d), rows, i, j)


@inline
def _store_rows(columns: tuple[Vec, ...], rows: np.ndarray, i: int, j: int) -> None:
    a, b, c, d = transpose_groups(columns)
    store(rows, (i, j), a)
    store(rows, (i + 1, j), b)
    store(rows, (i + 2, j), c)
    store(rows, (i + 3, j), d)
