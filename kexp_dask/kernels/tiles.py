"""Tiles: the one layout that kernels compute on, whatever the layout and dtype of the data.

A tile holds ROWS rows, transposed, so that each feature is one vector.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd import GROUP, ROWS, interleave, load, store, where

MISSING = -1  # both the weight and the label of a skipped row


class Tiles(NamedTuple):
    values: np.ndarray  # (tiles, features, ROWS); 0 in skipped rows
    weights: np.ndarray  # (tiles, ROWS); MISSING in skipped rows and after the last row

    @classmethod
    def allocate(cls, n_rows: int, n_features: int, dtype: np.dtype) -> "Tiles":
        n_tiles = -(-n_rows // ROWS)
        values = aligned_zeros((n_tiles, n_features, ROWS), dtype)
        return cls(values, aligned_zeros((n_tiles, ROWS), dtype))

    def rows(self, index: np.ndarray | np.integer) -> np.ndarray:
        """The rows at these positions, as float64."""
        return self.values[index // ROWS, :, index % ROWS].astype(np.float64)


def aligned_zeros(shape: tuple[int, ...], dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two costs twice as much."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def grouped_width(n_features: int) -> int:
    return -(-n_features // GROUP) * GROUP


def grouped(per_feature: np.ndarray) -> np.ndarray:
    """A float64 copy whose last axis is padded with zeros to whole groups."""
    n_features = per_feature.shape[-1]
    padded = aligned_zeros((*per_feature.shape[:-1], grouped_width(n_features)))
    padded[..., :n_features] = per_feature
    return padded


@kernel
def pack(
    source: np.ndarray,  # flat; row i, feature j is at i·row_step + j·feature_step
    n_rows: int,
    row_step: int,
    feature_step: int,
    nodata: np.ndarray,  # (any number, features) values that mark a row as missing
    shift: np.ndarray,  # (features,)
    factor: np.ndarray,  # (features,)
    values: np.ndarray,  # out: (x − shift)·factor
    weights: np.ndarray,  # in and out: rows found to be missing become MISSING
) -> None:
    n_features = values.shape[1]
    for t in range(len(values)):
        first = t * ROWS * row_step
        count = min(ROWS, n_rows - t * ROWS)
        if row_step == 1 and count == ROWS:
            for j in range(n_features):
                store(values, (t, j), load(source, (first + j * feature_step,)))
        else:
            for i in range(count):
                for j in range(n_features):
                    values[t, j, i] = source[np.uintp(first + i * row_step + j * feature_step)]

        weight = load(weights, (t,))
        usable = weight >= 0
        for j in range(n_features):
            x = load(values, (t, j))
            usable = usable & (abs(x) < np.inf)
            for marker in range(len(nodata)):
                usable = usable & (x != nodata[marker, j])
        store(weights, (t,), where(usable, weight, MISSING))
        for j in range(n_features):
            store(values, (t, j), where(usable, (load(values, (t, j)) - shift[j]) * factor[j], 0))


@inline
def row_buffer(values: np.ndarray) -> np.ndarray:
    return np.empty(((values.shape[1] + GROUP - 1) // GROUP, ROWS, GROUP), values.dtype)


@inline
def unpack_rows(values: np.ndarray, t: int, rows: np.ndarray) -> None:
    """Transpose tile t into a row buffer. The last feature is repeated to fill its group."""
    last = values.shape[1] - 1
    for group in range(len(rows)):
        j = group * GROUP
        columns = (
            load(values, (t, j)),
            load(values, (t, min(j + 1, last))),
            load(values, (t, min(j + 2, last))),
            load(values, (t, min(j + 3, last))),
        )
        store(rows, (group,), interleave(columns))
