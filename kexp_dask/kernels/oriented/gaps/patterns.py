"""Which features QUARTER rows lack, and what that hides of the oriented method's axes.

With u the direction of a feature on the axes, a row's hidden matrix is Σ u·uᵀ over its gaps: 0 for
a whole row, and I for an empty one. It is laid out as in `matrices`.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    at,
    clear,
    n_entries,
    transpose,
    triangle_width,
    vectors,
)
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    ROWS,
    Vec,
    any_of,
    filled_quarter,
    full,
    load,
    load_quarter,
    store,
    where,
)
from kexp_dask.kernels.tiles import aligned_zeros

# The gaps of this many features make one code, with a bit for each.
_CODE_BITS = 5
_BITS = 2.0 ** np.arange(_CODE_BITS)
# The table grows with features × axes², and each pass makes it anew.
_MOST_TABLE_VALUES = 2**20


class Patterns(NamedTuple):
    directions: np.ndarray  # (features, axes)
    table: np.ndarray  # (codes or none, 2^_CODE_BITS, triangle): a code's part of the hidden matrix

    @classmethod
    def of(cls, directions: np.ndarray) -> "Patterns":
        (n_features, n_axes), dtype = directions.shape, directions.dtype
        n_codes, width = -(-n_features // _CODE_BITS), triangle_width(n_axes)
        fits = n_codes * 2**_CODE_BITS * width <= _MOST_TABLE_VALUES
        table = aligned_zeros((n_codes if fits else 0, 2**_CODE_BITS, width), dtype)
        if fits:
            _tabulate(directions, table)
        return cls(directions, table)


class Notes(NamedTuple):
    """Of the latest rows."""

    codes: np.ndarray  # (codes, QUARTER) int32
    hidden: np.ndarray
    by_lane: np.ndarray  # the same, one lane after the other


@kernel
def blank_notes(values: np.ndarray, n_axes: int) -> Notes:
    codes = np.full((-(-values.shape[1] // _CODE_BITS), QUARTER), -1, np.int32)
    matrices = vectors(2, triangle_width(n_axes), values)
    matrices[:] = 0
    return Notes(codes, matrices[0], matrices[1])


@kernel
def _tabulate(directions: np.ndarray, table: np.ndarray) -> None:
    for j in range(len(directions)):
        c, bit = j // _CODE_BITS, 1 << j % _CODE_BITS
        for a in range(directions.shape[1]):
            for b in range(a + 1):
                table[c, bit, at(a, b)] = directions[j, a] * directions[j, b]
        for lower in range(1, bit):
            for n in range(0, table.shape[2], ROWS):
                store(
                    table,
                    (c, bit + lower, n),
                    load(table, (c, bit, n)) + load(table, (c, lower, n)),
                )


@inline
def note_gaps(values: np.ndarray, t: int, first: int, notes: Notes) -> tuple[Vec, bool]:
    """Return which lanes have gaps, and whether any has others than when last noted."""
    either, changes = filled_quarter(values, 0), filled_quarter(values, 0)
    for c in range(len(notes.codes)):
        code = filled_quarter(values, 0)
        for bit in range(_CODE_BITS):
            j = c * _CODE_BITS + bit
            if j < values.shape[1]:
                x = load_quarter(values, (t, j, first))
                code = where(x != x, code + _BITS[bit], code)
        either = either + code
        changes = changes + abs(full(values, load_quarter(notes.codes, (c,))) - code)
        store(notes.codes, (c,), code)
    return either > 0, any_of(changes > 0)


@inline
def find_hidden(values: np.ndarray, t: int, first: int, patterns: Patterns, notes: Notes) -> None:
    """Of the rows last noted."""
    hidden = notes.hidden
    if not len(patterns.table):
        _sum_hidden(values, t, first, patterns.directions, hidden)
        return
    width, n_axes = patterns.table.shape[2], patterns.directions.shape[1]
    for lane in range(QUARTER):
        for start in range(0, width, ROWS):
            entries = full(hidden, 0)
            for c in range(len(notes.codes)):
                entries = entries + load(patterns.table, (c, np.uintp(notes.codes[c, lane]), start))
            store(notes.by_lane, (lane * width + start,), entries)
    transpose(notes.by_lane, QUARTER, width, n_entries(n_axes), hidden)


@inline
def _sum_hidden(
    values: np.ndarray, t: int, first: int, directions: np.ndarray, hidden: np.ndarray
) -> None:
    for a in range(directions.shape[1]):
        line = hidden[at(a, 0) * QUARTER :]
        clear(a + 1, line)
        for j in range(len(directions)):
            x = load_quarter(values, (t, j, first))
            along = where(x != x, filled_quarter(values, directions[j, a]), 0)
            add_multiple(a + 1, line, along, directions[j])
