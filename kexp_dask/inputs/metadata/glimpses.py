"""A few rows of an array, on which to base a guess. Which they are depends on its shape alone."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np

_MOST_ROWS, _WINDOW_ROWS = 4096, 2**18
_PLACES = (0.5, 0.2, 0.8)


def glimpses(values: Any, axis: int | None, is_thorough: bool = False) -> Iterator[np.ndarray]:
    """(bands, rows) from one window after another, until the caller has found rows with values.

    If it `is_thorough`, the last is spread over the whole array, which costs a pass.
    """
    values = values[np.newaxis] if axis is None else np.moveaxis(values, axis, 0)
    if math.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    shape = values.shape[1:]
    n_wide = min(len(shape), 2) or 1
    # One step of any further dimension, such as time, whose steps lie in separate chunks.
    sides = [1] * (len(shape) - n_wide) + [round(_WINDOW_ROWS ** (1 / n_wide))] * n_wide
    starts = (
        dict.fromkeys(int(max(size - side, 0) * place) for place in _PLACES)
        for size, side in zip(shape, sides, strict=False)
    )
    windows = [(corner, sides) for corner in itertools.islice(itertools.product(*starts), 9)]
    for corner, lengths in windows + [((0,) * len(shape), list(shape))] * is_thorough:
        parts = (
            slice(start, start + n, max(min(n, size) // round(_MOST_ROWS ** (1 / n_wide)), 1))
            for start, n, size in zip(corner, lengths, shape, strict=False)
        )
        (seen,) = dask.compute(values[(slice(None), *parts)])
        yield seen.reshape(len(seen), -1)
