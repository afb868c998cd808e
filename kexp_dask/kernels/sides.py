"""The sums of residuals that the expectile methods need."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.nearest.losses import unless_gap
from kexp_dask.kernels.simd.vectors import (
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
from kexp_dask.kernels.tiles import Gaps, unpack_runs

# What is summed, times the row's weight: d, |d|, clip(d/h, −½, ½), d² and d·|d|, or the first few.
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
    d: Vec, gaps: Gaps, absent: np.ndarray, index: tuple[int, ...], weight: float
) -> Vec:
    """A group of residuals with 0 in its gaps, whose weight is added to `absent`."""
    if gaps is not None:
        known = load_group(absent, index)
        store(absent, index, where(d != d, known + weight, known))
    return unless_gap(d, d, 0, gaps)


@inline
def _add_group(
    x: Vec, weight: float, n_sums: int, gaps: Gaps, records: np.ndarray, at: int
) -> None:
    d = x - load_group(records, (at + CENTER * GROUP,))
    d = without_gaps(d, gaps, records, (at + n_sums * GROUP,), weight)
    add_to(records, (at + SIGNED * GROUP,), d, weight)
    if n_sums > ABSOLUTE:
        side = soft_side(d, load_group(records, (at + SHARPNESS * GROUP,)))
        add_to(records, (at + ABSOLUTE * GROUP,), abs(d), weight)
        add_to(records, (at + BALANCE * GROUP,), side, weight)
    if n_sums > SQUARE:
        add_to(records, (at + SQUARE * GROUP,), d * d, weight)
        add_to(records, (at + SIGNED_SQUARE * GROUP,), d * abs(d), weight)


@kernel
def sum_sides(
    values: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    labels: np.ndarray,  # (tiles, ROWS)
    first_slots: np.ndarray,  # (ROWS,): each row's slot is this + its label
    fields: tuple[int, ...],  # the sums; their number is a constant to the compiler
    counts: np.ndarray,  # added to: (slots,) int64
    tally: np.ndarray,  # added to: (slots, 2), for the tiles whose weights are not all 1
    records: np.ndarray,  # added to: flat (slots, groups, LEAD + sums + the gaps' weight, GROUP)
) -> None:
    """All that a row needs for a group of features lies in one record, so the inner loop computes
    one address and has no branch on the row: a skipped row has a slot too, which is ignored."""
    size = (LEAD + len(fields) + 1) * GROUP
    n_groups = len(records) // (len(counts) * size)
    rows = np.zeros((ROWS, n_groups * GROUP), values.dtype)
    starts, row_weights = np.empty(ROWS, np.intp), np.empty(ROWS)
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        store(row_weights, (0,), load(weights, (t,)))
        for i in range(ROWS):
            slot = np.uintp(first_slots[i] + labels[t, i])
            counts[slot] += 1
            starts[i] = np.intp(slot) * n_groups * size + LEAD * GROUP
        if any_of(abs(load(weights, (t,))) != 1):
            for i in range(ROWS):
                tally[first_slots[i] + labels[t, i], COUNT] += 1
                tally[first_slots[i] + labels[t, i], WEIGHT] += row_weights[i]
        unpack_runs(values, t, rows)
        if n_groups == 1:  # a loop over one group would cost as much as its body
            for i in range(ROWS):
                x = load_group(rows, (i,))
                _add_group(x, row_weights[i], len(fields), gaps, records, starts[i])
            continue
        for i in range(ROWS):
            weight, at = row_weights[i], starts[i]
            for group in range(n_groups):
                x = load_group(rows, (i, group * GROUP))
                _add_group(x, weight, len(fields), gaps, records, at + group * size)
