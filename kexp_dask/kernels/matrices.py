"""Small linear algebra on QUARTER problems at once, one in each lane.

A vector is a flat array of such lanes, entry after entry. A symmetric matrix is its lower triangle,
row after row. Its factor L·D·Lᵀ has the same layout, with 1/D on the diagonal. An operand called
`shared` has plain numbers, the same for all lanes, and `lanes` is a mask of those to change.
"""

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.elementary import log
from kexp_dask.kernels.simd import (
    GROUP,
    QUARTER,
    Vec,
    filled_quarter,
    fma,
    join,
    load_group,
    load_quarter,
    maximum,
    minimum,
    store,
    transpose_groups,
    where,
)
from kexp_dask.kernels.unrolling import Size, length_of, unroll_loops_above

# Pivots whose product float64 holds.
_PIVOTS_PER_LOGARITHM = 16
_FLOAT64 = np.zeros(1)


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
def scale(size: Size, vector: np.ndarray, shared: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(vector, i, get(vector, i) * shared[i])
    unroll_loops_above(size)


@inline
def subtract(size: Size, vector: np.ndarray, shared: np.ndarray, difference: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(difference, i, get(vector, i) - shared[i])
    unroll_loops_above(size)


@inline
def add_multiple(size: Size, vector: np.ndarray, factor: Vec, shared: np.ndarray) -> None:
    for i in range(length_of(size)):
        put(vector, i, fma(factor, shared[i], get(vector, i)))
    unroll_loops_above(size)


@inline
def dot(size: Size, vector: np.ndarray, shared: np.ndarray, start: Vec) -> Vec:
    for i in range(length_of(size)):
        start = fma(get(vector, i), shared[i], start)
    unroll_loops_above(size)
    return start


@inline
def copy_vector(size: Size, source: np.ndarray, target: np.ndarray, lanes: Vec) -> None:
    for i in range(length_of(size)):
        put(target, i, where(lanes, get(source, i), get(target, i)))
    unroll_loops_above(size)


@inline
def copy_matrix(size: Size, source: np.ndarray, target: np.ndarray, lanes: Vec) -> None:
    for n in range(n_entries(size)):
        put(target, n, where(lanes, get(source, n), get(target, n)))
    unroll_loops_above(size)


@inline
def subtract_product(size: Size, vector: np.ndarray, matrix: np.ndarray, other: np.ndarray) -> None:
    for i in range(length_of(size)):
        for j in range(length_of(size)):
            put(vector, j, fma(-get(matrix, at(i, j)), get(other, i), get(vector, j)))
    unroll_loops_above(size)


@inline
def factorise(
    size: Size,
    matrix: np.ndarray,
    shared: np.ndarray,  # added to the matrix
    least_pivot: float,
    work: np.ndarray,
    factor: np.ndarray,  # out
) -> Vec:
    """Return the logarithm of the determinant."""
    n = length_of(size)
    logarithm, product = filled_quarter(matrix, 0), filled_quarter(_FLOAT64, 1)
    for j in range(n):
        # Below the diagonal `work` keeps L·D, and above it L.
        for i in range(j, n):
            put(work, i * n + j, get(matrix, at(i, j)) + shared[at(i, j)])
        for m in range(j):
            for i in range(j, n):
                entry = fma(-get(work, i * n + m), get(work, m * n + j), get(work, i * n + j))
                put(work, i * n + j, entry)
        pivot = maximum(get(work, j * n + j), least_pivot)
        put(factor, at(j, j), 1 / pivot)
        for i in range(j + 1, n):
            put(work, j * n + i, get(work, i * n + j) * (1 / pivot))
            put(factor, at(i, j), get(work, j * n + i))
        product = pivot * product
        if (n - 1 - j) % _PIVOTS_PER_LOGARITHM == 0:
            logarithm = log(minimum(product, 1e300)) + logarithm
            product = filled_quarter(_FLOAT64, 1)
    unroll_loops_above(size)
    return logarithm


@inline
def solve_forward(size: Size, factor: np.ndarray, vector: np.ndarray) -> Vec:
    """v becomes D⁻¹·L⁻¹·v. Return vᵀ·(L·D·Lᵀ)⁻¹·v."""
    square = filled_quarter(vector, 0)
    for j in range(length_of(size)):
        entry = get(vector, j)
        for i in range(j + 1, length_of(size)):
            put(vector, i, fma(-entry, get(factor, at(i, j)), get(vector, i)))
        put(vector, j, entry * get(factor, at(j, j)))
        square = fma(entry, get(vector, j), square)
    unroll_loops_above(size)
    return square


@inline
def solve_back(size: Size, factor: np.ndarray, vector: np.ndarray, lanes: Vec) -> None:
    """v becomes L⁻ᵀ·v."""
    for i in range(length_of(size) - 1, 0, -1):
        entry = where(lanes, -get(vector, i), 0)
        for j in range(i):
            put(vector, j, fma(entry, get(factor, at(i, j)), get(vector, j)))
    unroll_loops_above(size)


@inline
def invert(size: Size, factor: np.ndarray, work: np.ndarray, inverse: np.ndarray) -> None:
    """By Takahashi's recurrence, from the last column back."""
    n = length_of(size)
    for j in range(n - 1, -1, -1):
        for i in range(j + 1, n):
            put(work, at(i, j), filled_quarter(factor, 0))
        for m in range(j + 1, n):
            share = -get(factor, at(m, j))
            for i in range(j + 1, n):
                put(work, at(i, j), fma(share, get(work, at(i, m)), get(work, at(i, j))))
        diagonal = get(factor, at(j, j))
        for i in range(j + 1, n):
            diagonal = fma(-get(factor, at(i, j)), get(work, at(i, j)), diagonal)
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
def transpose(source: np.ndarray, n_rows: int, n_columns: int, target: np.ndarray) -> None:
    """Between flat arrays. Both lengths are multiples of QUARTER."""
    for i in range(0, n_rows, QUARTER):
        for j in range(0, n_columns, GROUP):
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
