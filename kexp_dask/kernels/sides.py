"""Assignment fused with the sums of residuals that the expectile methods need."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.losses import Loss, assign, unless_gap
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
    where,
)
from kexp_dask.kernels.tiles import Gaps, row_buffer, unpack_rows

# What is summed, times the row's weight: d, |d|, clip(d/h, −½, ½), and on request d², d·|d|.
SIGNED, ABSOLUTE, BALANCE, SQUARE, SIGNED_SQUARE = range(5)
# A record is | centre | 1/h | SIGNED | ABSOLUTE | ... |, with GROUP features in each field.
# Fields are numbered from the first sum, so the two that lead are negative.
CENTER, SHARPNESS = -2, -1
LEAD = 2
# The columns of a tally.
COUNT, WEIGHT = range(2)


@inline
def soft_side(d: Vec, sharpness: Vec) -> Vec:
    return minimum(maximum(d * sharpness, -0.5), 0.5)


@inline
def add_to(sums: np.ndarray, index: tuple[int, ...], term: Vec, weight: float) -> None:
    store(sums, index, fma(term, weight, load_group(sums, index)))


@inline
def without_gaps(
    d: Vec, gaps: Gaps, absent: np.ndarray, index: tuple[int, int], weight: float
) -> Vec:
    """A group of residuals with 0 in its gaps, whose weight is added to `absent`."""
    if gaps is not None:
        known = load_group(absent, index)
        store(absent, index, where(d != d, known + weight, known))
    return unless_gap(d, d, 0, gaps)


@kernel
def sum_sides(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    first_slots: np.ndarray,  # (ROWS,) in the tiles' dtype: each row's slot is this + its label
    tally: np.ndarray,  # added to: (slots, 2)
    records: np.ndarray,  # added to: (groups of features, slots × 5 or 7 fields × GROUP)
    absent: np.ndarray,  # added to: (slots, grouped features), the weight of the gaps
) -> float:
    """Return the objective.

    All that a row needs for a group of features lies in one record, so the inner loop computes
    one address and has no branch on the row: a skipped row has a slot too, which is ignored.
    """
    rows = row_buffer(values)
    slots, starts = np.empty(ROWS, np.int32), np.empty(ROWS, np.int32)
    row_weights = np.empty(ROWS)
    size = records.shape[1] // len(tally)
    with_squares = size > (LEAD + SQUARE) * GROUP
    objective = 0.0
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        objective += assign(values, weights, t, loss, slots)
        slot = load(slots, (0,)) + load(first_slots, (0,))
        store(slots, (0,), slot)
        store(starts, (0,), fma(slot, size, LEAD * GROUP))
        store(row_weights, (0,), load(weights, (t,)))
        for i in range(ROWS):
            own = np.uintp(slots[i])
            tally[own, COUNT] += 1
            tally[own, WEIGHT] += row_weights[i]

        unpack_rows(values, t, rows)
        for group in range(len(rows)):
            for i in range(ROWS):
                at, weight = np.intp(starts[i]), row_weights[i]
                d = load_group(rows, (group, i)) - load_group(records, (group, at + CENTER * GROUP))
                d = without_gaps(d, loss.gaps, absent, (slots[i], group * GROUP), weight)
                side = soft_side(d, load_group(records, (group, at + SHARPNESS * GROUP)))
                add_to(records, (group, at + SIGNED * GROUP), d, weight)
                add_to(records, (group, at + ABSOLUTE * GROUP), abs(d), weight)
                add_to(records, (group, at + BALANCE * GROUP), side, weight)
                if with_squares:
                    add_to(records, (group, at + SQUARE * GROUP), d * d, weight)
                    add_to(records, (group, at + SIGNED_SQUARE * GROUP), d * abs(d), weight)
    return objective
