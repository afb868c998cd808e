"""Assignment fused with the sums of residuals that the expectile methods need."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.losses import Loss, assign
from kexp_dask.kernels.simd import (
    GROUP,
    ROWS,
    Vec,
    any_of,
    fma,
    load,
    load_group,
    maximum,
    minimum,
    store,
)
from kexp_dask.kernels.tiles import row_buffer, unpack_rows

# What is summed, times the row's weight: d, |d|, clip(d/h, −½, ½), and on request d², d·|d|.
SIGNED, ABSOLUTE, BALANCE, SQUARE, SIGNED_SQUARE = range(5)
# The columns of a tally.
COUNT, WEIGHT = range(2)


@inline
def soft_side(d: Vec, sharpness: Vec) -> Vec:
    return minimum(maximum(d * sharpness, -0.5), 0.5)


@inline
def add_to(sums: np.ndarray, index: tuple[int, ...], term: Vec, weight: float) -> None:
    store(sums, index, fma(term, weight, load_group(sums, index)))


@kernel
def sum_sides(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    centers: np.ndarray,  # (clusters, grouped features) float64
    sharpness: np.ndarray,  # likewise: 1/h
    tally: np.ndarray,  # added to: (copies, clusters, 2)
    sums: np.ndarray,  # added to: (copies, clusters, 3 or 5, grouped features)
) -> float:
    """Return the objective.

    Rows take turns at the copies (a power of two), because neighbouring pixels mostly share a
    cluster and would otherwise each wait for the addition before.
    """
    rows = row_buffer(values)
    labels = np.empty(ROWS, np.int32)
    objective = 0.0
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        objective += assign(values, weights, t, loss, labels)
        unpack_rows(values, t, rows)
        for i in range(ROWS):
            if labels[i] < 0:
                continue
            copy, k, weight = np.uintp(i & (len(sums) - 1)), np.uintp(labels[i]), weights[t, i]
            tally[copy, k, COUNT] += 1
            tally[copy, k, WEIGHT] += weight
            for group in range(len(rows)):
                j = group * GROUP
                d = load_group(rows, (group, i)) - load_group(centers, (k, j))
                add_to(sums, (copy, k, SIGNED, j), d, weight)
                add_to(sums, (copy, k, ABSOLUTE, j), abs(d), weight)
                side = soft_side(d, load_group(sharpness, (k, j)))
                add_to(sums, (copy, k, BALANCE, j), side, weight)
                if sums.shape[2] > SQUARE:
                    add_to(sums, (copy, k, SQUARE, j), d * d, weight)
                    add_to(sums, (copy, k, SIGNED_SQUARE, j), d * abs(d), weight)
    return objective
