"""Small linear algebra on QUARTER problems at once, one in each lane.

A vector is a flat array of such lanes, entry after entry. A symmetric matrix is its lower triangle,
row after row. Its factor L·D·Lᵀ is a square, with 1/D on the diagonal and L on both sides of it: a
solve then reads each entry once, as part of the instruction that uses it. An operand called
`shared` has plain numbers, the same for all lanes.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.unrolling import Size, length_of, unroll_loops_above
from kexp_dask.kernels.simd.vectors import (
    GROUP,
    QUARTER,
    ROWS,
    Vec,
    filled_quarter,
    fma,
    join,
    load_group,
    load_quarter,
    maximum,
    store,
    transpose_groups,
    where,
)
from kexp_dask.kernels.tiles import tile_buffer


@kernel
def vectors(count: int, n_entries: int, like: np.ndarray) -> np.ndarray:
    """Unfilled, each with at least that many entries."""
    return tile_buffer(count, n_entries * QUARTER // ROWS + 1, like).reshape(count, -1)


@kernel
def triangle_width(n: int) -> int:
    """The entries of a symmetric matrix, padded to a multiple of ROWS."""
    return (n_entries(n) + ROWS - 1) // ROWS * ROWS


def triangles(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., np.tri(matrices.shape[-1], dtype=bool)]


def squares(lower: np.ndarray, n: int) -> np.ndarray:
    """The reverse of `triangles`."""
    index = np.arange(n)
    later, earlier = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return lower[..., later * (later + 1) // 2 + earlier]


@inline
def flush(recent: np.ndarray, totals: np.ndarray) -> None:
    for n in range(len(recent)):
        totals[n] += recent[n]
        recent[n] = 0


@inline
def get(vector: np.ndarray, n: int) -> Vec:
    return load_quarter(vector, (n * QUARTER,))


@inline
def put(vector: np.ndarray, n: int, entry: Vec) -> None:
    store(vector, (n * QUARTER,), entry)


@inline
def at(i: int, j: int) -> int:
    """Where entry (i, j) of a symmetric matrix lies."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@inline
def n_entries(size: Size) -> int:
    return length_of(size) * (length_of(size) + 1) // 2


@inline
def clear(size: Size, vector: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(vector, i, filled_quarter(vector, 0))
    unroll_loops_above(size)


@inline
def broadcast(size: Size, shared: np.ndarray, vector: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(vector, i, filled_quarter(vector, shared[i]))
    unroll_loops_above(size)


@inline
def add_multiple(size: Size, vector: np.ndarray, factor: Vec, shared: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(vector, i, fma(factor, shared[i], get(vector, i)))
    unroll_loops_above(size)


@inline
def copy(size: Size, source: np.ndarray, target: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(target, i, get(source, i))
    unroll_loops_above(size)


@inline
def difference(size: Size, vector: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(out, i, get(vector, i) - get(other, i))
    unroll_loops_above(size)


@inline
def select(size: Size, lanes: Vec, source: np.ndarray, target: np.ndarray) -> None:
    """Copy the lanes of a mask."""
    for i in range(length_of(size)):
        put(target, i, where(lanes, get(source, i), get(target, i)))
    unroll_loops_above(size)


@inline
def dot(size: Size, vector: np.ndarray, other: np.ndarray) -> Vec:
    product = get(vector, 0) * get(other, 0)
    for i in range(1, length_of(size)):
        product = fma(get(vector, i), get(other, i), product)
    unroll_loops_above(size)
    return product


@inline
def factorise(
    size: Size,
    shared: np.ndarray,
    less: np.ndarray,
    least_pivots: np.ndarray,  # shared
    work: np.ndarray,
    factor: np.ndarray,  # out: of the matrix shared − less
) -> None:
    n = length_of(size)
    for j in range(n):
        # Below the diagonal `work` keeps L·D, and above it L.
        for i in range(j, n):
            put(work, i * n + j, shared[at(i, j)] - get(less, at(i, j)))
        for m in range(j):
            for i in range(j, n):
                entry = fma(-get(work, i * n + m), get(work, m * n + j), get(work, i * n + j))
                put(work, i * n + j, entry)
        reciprocal = 1 / maximum(get(work, j * n + j), least_pivots[j])
        put(factor, j * n + j, reciprocal)
        for i in range(j + 1, n):
            put(work, j * n + i, get(work, i * n + j) * reciprocal)
            put(factor, i * n + j, get(work, j * n + i))
            put(factor, j * n + i, get(work, j * n + i))
    unroll_loops_above(size)


@inline
def solve(size: Size, factor: np.ndarray, vector: np.ndarray) -> None:
    """v becomes (L·D·Lᵀ)⁻¹·v."""
    n = length_of(size)
    for j in range(n):
        for i in range(j + 1, n):
            put(vector, i, fma(-get(vector, j), get(factor, j * n + i), get(vector, i)))
        put(vector, j, get(vector, j) * get(factor, j * n + j))
    for i in range(n - 1, 0, -1):
        for j in range(i - 1, -1, -1):
            put(vector, j, fma(-get(vector, i), get(factor, i * n + j), get(vector, j)))
    unroll_loops_above(size)


@inline
def invert(size: Size, factor: np.ndarray, work: np.ndarray, inverse: np.ndarray) -> None:
    """By Takahashi's recurrence, from the last column back."""
    n = length_of(size)
    for j in range(n - 1, -1, -1):
        for i in range(j + 1, n):
            put(work, at(i, j), filled_quarter(factor, 0))
        for m in range(j + 1, n):
            share = -get(factor, m * n + j)
            for i in range(j + 1, n):
                put(work, at(i, j), fma(share, get(work, at(i, m)), get(work, at(i, j))))
        diagonal = get(factor, j * n + j)
        for i in range(j + 1, n):
            diagonal = fma(-get(factor, i * n + j), get(work, at(i, j)), diagonal)
        put(work, at(j, j), diagonal)
        for i in range(j, n):
            put(inverse, at(i, j), get(work, at(i, j)))
    unroll_loops_above(size)


@inline
def _groups_of_rows(source: np.ndarray, first: int, step: int) -> Vec:
    """A group from each of four rows, GROUP rows apart."""
    a, b = load_group(source, (first,)), load_group(source, (first + GROUP * step,))
    c = load_group(source, (first + 2 * GROUP * step,))
    return join(join(a, b), join(c, load_group(source, (first + 3 * GROUP * step,))))


@inline
def transpose(
    source: np.ndarray, n_rows: int, n_columns: int, n_used: int, target: np.ndarray
) -> None:
    """The first columns of a flat array, in whole groups. Both lengths are multiples of QUARTER."""
    for i in range(0, n_rows, QUARTER):
        for j in range(0, n_used, GROUP):
            first, to = i * n_columns + j, j * n_rows + i
            a, b, c, d = transpose_groups(
                (
                    _groups_of_rows(source, first, n_columns),
                    _groups_of_rows(source, first + n_columns, n_columns),
                    _groups_of_rows(source, first + 2 * n_columns, n_columns),
                    _groups_of_rows(source, first + 3 * n_columns, n_columns),
                )
            )
            store(target, (to,), a)
            store(target, (to + n_rows,), b)
            store(target, (to + 2 * n_rows,), c)
            store(target, (to + 3 * n_rows,), d)
