"""The sums of residuals that the expectile methods need."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.losses import unless_gap
from kexp_dask.kernels.simd import (
    ROWS,
    RUN,
    Vec,
    any_of,
    filled_run,
    fma,
    load,
    load_group,
    load_run,
    maximum,
    minimum,
    store,
    where,
)
from kexp_dask.kernels.tiles import Gaps, run_buffer, unpack_runs

# What is summed, times the row's weight: d, |d|, clip(d/h, −½, ½), d² and d·|d|, or the first few.
SIGNED, ABSOLUTE, BALANCE, SQUARE, SIGNED_SQUARE = range(5)
# A record is | centre | 1/h | SIGNED | ABSOLUTE | ... |, with a run of features in each field.
# Fields are numbered from the first sum, so the two that lead are negative.
CENTER, SHARPNESS = -2, -1
LEAD = 2
# The columns of a tally.
COUNT, WEIGHT = range(2)
# A slot is summed in the tiles' precision. Every few tiles, those that have this many rows are
# added to their float64 totals.
_SHORT_SUM, _CARRY_TILES = 64, 4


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


@inline
def _add(records: np.ndarray, at: tuple[int, int], field: int, term: Vec, weight: float) -> None:
    index = at[0], at[1] + field * RUN
    store(records, index, fma(term, weight, load_run(records, index)))


@inline
def _add_run(
    x: Vec, weight: float, n_sums: int, gaps: Gaps, records: np.ndarray, at: tuple[int, int]
) -> None:
    d = x - load_run(records, (at[0], at[1] + CENTER * RUN))
    if gaps is not None:
        _add(records, at, n_sums, where(d != d, 1, filled_run(records, 0)), weight)
    d = unless_gap(d, d, 0, gaps)
    _add(records, at, SIGNED, d, weight)
    if n_sums > ABSOLUTE:
        side = soft_side(d, load_run(records, (at[0], at[1] + SHARPNESS * RUN)))
        _add(records, at, ABSOLUTE, abs(d), weight)
        _add(records, at, BALANCE, side, weight)
    if n_sums > SQUARE:
        _add(records, at, SQUARE, d * d, weight)
        _add(records, at, SIGNED_SQUARE, d * abs(d), weight)


class SideSums(NamedTuple):
    """Each slot's sums are those of its records and its totals together."""

    records: np.ndarray  # (runs, slots × (LEAD + sums + the gaps' weight) × RUN)
    totals: np.ndarray  # likewise, in float64
    counts: np.ndarray  # (2, slots) int64: the rows, and how many of them are in the totals
    tally: np.ndarray  # (slots, 2), of the tiles whose weights are not all 1


@inline
def _carry(sums: SideSums, slot: int, size: int) -> None:
    for run in range(len(sums.records)):
        for at in range(slot * size + LEAD * RUN, (slot + 1) * size, RUN):
            store(
                sums.totals,
                (run, at),
                load_run(sums.records, (run, at)) + load_run(sums.totals, (run, at)),
            )
            store(sums.records, (run, at), filled_run(sums.records, 0))
    sums.counts[1, slot] = sums.counts[0, slot]


@kernel
def sum_sides(
    values: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    labels: np.ndarray,  # (tiles, ROWS)
    first_slots: np.ndarray,  # (ROWS,): each row's slot is this + its label
    fields: tuple[int, ...],  # the sums; their number is a constant to the compiler
    sums: SideSums,  # added to
) -> None:
    """All that a row needs for a run of features lies in one record, so the inner loop computes
    one address and has no branch on the row: a skipped row has a slot too, which is ignored."""
    rows, starts, n_summed = run_buffer(values), np.empty(ROWS, np.uintp), 0
    size = (LEAD + len(fields) + 1) * RUN
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        for i in range(ROWS):
            slot = np.uintp(first_slots[i] + labels[t, i])
            sums.counts[0, slot] += 1
            starts[i] = slot * np.uintp(size)
        if any_of(abs(load(weights, (t,))) != 1):
            for i in range(ROWS):
                sums.tally[first_slots[i] + labels[t, i], COUNT] += 1
                sums.tally[first_slots[i] + labels[t, i], WEIGHT] += weights[t, i]
        unpack_runs(values, t, rows)
        for run in range(len(sums.records)):
            for i in range(ROWS):
                x, at = load_run(rows, (i, run * RUN)), (run, np.intp(starts[i]) + LEAD * RUN)
                _add_run(x, weights[t, i], len(fields), gaps, sums.records, at)
        for full_slot in range(len(sums.tally) if n_summed % _CARRY_TILES == 0 else 0):
            if sums.counts[0, full_slot] - sums.counts[1, full_slot] >= _SHORT_SUM:
                _carry(sums, full_slot, size)
        n_summed += 1
