"""The oriented loss of rows with gaps: that of each cluster's marginal over what a row has.

Least squares place a row on the axes from its features. What the gaps leave uncertain is a
covariance of the row's own, which is added to each cluster's. Each lane of a vector is a row, so
a tile factorises all its rows' small matrices at once.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.elementary import exp, log
from kexp_dask.kernels.losses import TableLoss, loss_to, nearest_center
from kexp_dask.kernels.oriented import OrientedLoss, multiply
from kexp_dask.kernels.simd import (
    ROWS,
    Vec,
    any_of,
    fma,
    full,
    load,
    maximum,
    store,
    total,
    where,
)

# Scratch matrices, and the lines of a further one that holds vectors.
_GRAM, _DOUBT, _FACTOR = range(3)
_PLACE, _SOLVED, _PIVOTS = range(3)
_LEAST_PIVOT = 1e-6


class Marginal(NamedTuple):
    origin: np.ndarray  # (features,): a point on the axes, among the data
    directions: np.ndarray  # (axes, features): the axes at unit length
    lengths: np.ndarray  # (axes,)
    decoder: np.ndarray  # (features, axes): from a place on the axes back to features
    centers: np.ndarray  # (clusters, axes), from the origin
    covariances: np.ndarray  # (clusters, axes, axes)
    log_proportions: np.ndarray  # (clusters,)
    noise: float  # the variance of a feature off the axes
    ridge: float  # noise over the variance that stands for "unknown"
    tail: float
    exponent: float


@inline
def _factorise(matrix: np.ndarray, pivots: np.ndarray, least: float, like: np.ndarray) -> Vec:
    """L·D·Lᵀ in place, with L below the diagonal and 1/D in `pivots`. Return the determinant."""
    determinant = full(like, 1)
    for i in range(len(matrix)):
        pivot = load(matrix, (i, i))
        # The upper triangle keeps L·D.
        for j in range(i):
            entry = load(matrix, (i, j))
            for m in range(j):
                entry = fma(-load(matrix, (m, i)), load(matrix, (j, m)), entry)
            share = entry * load(pivots, (j,))
            store(matrix, (j, i), entry)
            store(matrix, (i, j), share)
            pivot = fma(-entry, share, pivot)
        pivot = maximum(pivot, least)
        store(pivots, (i,), 1 / pivot)
        determinant = full(like, pivot) * determinant
    return determinant


@inline
def _solve_forward(factor: np.ndarray, pivots: np.ndarray, vector: np.ndarray) -> Vec:
    """v becomes D⁻¹·L⁻¹·v. Return vᵀ·(L·D·Lᵀ)⁻¹·v."""
    square = full(vector, 0)
    for i in range(len(vector)):
        entry = load(vector, (i,))
        for j in range(i):
            entry = fma(-load(factor, (j, i)), load(vector, (j,)), entry)
        store(vector, (i,), entry * load(pivots, (i,)))
        square = fma(entry, load(vector, (i,)), square)
    return square


@inline
def _solve_back(factor: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(vector) - 2, -1, -1):
        entry = load(vector, (i,))
        for j in range(i + 1, len(vector)):
            entry = fma(-load(factor, (j, i)), load(vector, (j,)), entry)
        store(vector, (i,), entry)


@inline
def _gather(
    values: np.ndarray,
    t: int,
    model: Marginal,
    gram: np.ndarray,
    place: np.ndarray,
    held: np.ndarray,
) -> None:
    """The normal equations of the features that each row has."""
    directions = model.directions
    for j in range(values.shape[1]):
        x = load(values, (t, j))
        store(held, (0, j), where(x != x, 0, x - model.origin[j]))
        store(held, (1, j), where(x != x, 0, full(values, 1)))
    for a in range(len(directions)):
        along = full(values, 0)
        for j in range(values.shape[1]):
            along = fma(load(held, (0, j)), directions[a, j], along)
        store(place, (a,), along)
        for b in range(a + 1):
            entry = full(values, model.ridge if a == b else 0)
            for j in range(values.shape[1]):
                entry = fma(load(held, (1, j)), directions[a, j] * directions[b, j], entry)
            store(gram, (a, b), entry)


@inline
def _locate(model: Marginal, matrices: np.ndarray, lines: np.ndarray) -> tuple[Vec, Vec]:
    """Solve for each row's place and its doubt. Return a determinant, and the unknown axes."""
    gram, doubt, place, pivots = matrices[_GRAM], matrices[_DOUBT], lines[_PLACE], lines[_PIVOTS]
    determinant = _factorise(gram, pivots, model.ridge, model.log_proportions)
    n_unknown = full(place, 0)
    _solve_forward(gram, pivots, place)
    _solve_back(gram, place)
    _invert(gram, pivots, doubt)
    for a in range(len(place)):
        store(place, (a,), load(place, (a,)) * model.lengths[a])
        n_unknown = fma(load(doubt, (a, a)), model.ridge * (model.lengths[a] > 0), n_unknown)
        store(doubt, (a, a), load(doubt, (a, a)) - 1 / (1 + model.ridge))
        for b in range(len(place)):
            store(doubt, (a, b), load(doubt, (a, b)) * model.noise)
    return determinant, n_unknown


@inline
def _marginal(
    model: Marginal,
    k: int,
    matrices: np.ndarray,
    lines: np.ndarray,
    determinant: Vec,
    n_unknown: Vec,
) -> Vec:
    """As OrientedLoss's formula."""
    factor, solved = matrices[_FACTOR], lines[_SOLVED]
    for a in range(len(solved)):
        store(solved, (a,), load(lines, (_PLACE, a)) - model.centers[k, a])
        for b in range(a + 1):
            store(factor, (a, b), load(matrices, (_DOUBT, a, b)) + model.covariances[k, a, b])
    determinant = determinant * _factorise(
        factor, lines[_PIVOTS], _LEAST_PIVOT, model.log_proportions
    )
    q = _solve_forward(factor, lines[_PIVOTS], solved)
    offset = full(solved, log(maximum(determinant, 1e-300)) / 2 - model.log_proportions[k])
    return exp(offset / model.exponent) * (q / (n_unknown + model.tail) + 1)


@inline
def _fill(
    values: np.ndarray,
    t: int,
    model: Marginal,
    doubt: np.ndarray,
    lines: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Put in the gaps what the nearest cluster expects there, as far as it lies on the axes."""
    place = lines[_PLACE]
    for a in range(len(place)):
        expected = load(place, (a,))
        for b in range(len(place)):
            expected = fma(-load(doubt, (a, b)), load(lines, (_SOLVED, b)), expected)
        store(place, (a,), expected)
    for j in range(values.shape[1]):
        x, expected = load(values, (t, j)), full(values, model.origin[j])
        for a in range(len(place)):
            expected = fma(load(place, (a,)), model.decoder[j, a], expected)
        store(filled, (t, j), where(x != x, expected, x))


@inline
def _invert(factor: np.ndarray, pivots: np.ndarray, inverse: np.ndarray) -> None:
    for a in range(len(inverse)):
        for b in range(len(inverse)):
            store(inverse, (a, b), full(inverse, a == b))
        _solve_forward(factor, pivots, inverse[a])
        _solve_back(factor, inverse[a])


@inline
def _solve_nearest(model: Marginal, nearest: Vec, matrices: np.ndarray, lines: np.ndarray) -> Vec:
    """Solve each row's residual by its own cluster's matrix, whose inverse replaces the Gram.

    Return q.
    """
    factor, solved = matrices[_FACTOR], lines[_SOLVED]
    for a in range(len(solved)):
        center = full(lines, 0)
        for k in range(len(model.centers)):
            center = where(nearest != k, center, model.centers[k, a])
        store(solved, (a,), load(lines, (_PLACE, a)) - center)
        for b in range(a + 1):
            entry = full(lines, 0)
            for k in range(len(model.centers)):
                entry = where(nearest != k, entry, model.covariances[k, a, b])
            store(factor, (a, b), load(matrices, (_DOUBT, a, b)) + entry)
    _factorise(factor, lines[_PIVOTS], _LEAST_PIVOT, model.log_proportions)
    q = _solve_forward(factor, lines[_PIVOTS], solved)
    _solve_back(factor, solved)
    _invert(factor, lines[_PIVOTS], matrices[_GRAM])
    return q


@inline
def _add_precisions(
    inverse: np.ndarray, nearest: Vec, weight: Vec, precisions: np.ndarray, masses: np.ndarray
) -> None:
    for k in range(len(masses)):
        own = where(nearest != k, 0, weight)
        masses[k] += total(own)
        for a in range(len(inverse) if any_of(own > 0) else 0):
            for b in range(a + 1):
                precisions[k, a, b] += total(own * load(inverse, (a, b)))


@kernel
def tabulate_marginals(
    values: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,  # this, the axes and the loss are for the rows that have no gap
    axes: np.ndarray,
    loss: OrientedLoss,
    model: Marginal,
    table: np.ndarray,  # out: (tiles, clusters, ROWS) values of the formula; NaN in skipped rows
    filled: np.ndarray,  # out: like `values`; if it is empty, the rest are left alone too
    pulls: np.ndarray,  # out: (tiles, ROWS), for the rows with gaps
    precisions: np.ndarray,  # added to: (clusters, axes, axes), the lower triangle of Σ w·matrix⁻¹
    masses: np.ndarray,  # added to: (clusters,), the weight of the rows with gaps
) -> None:
    n_axes = len(axes)
    matrices = np.zeros((3, n_axes, n_axes, ROWS), values.dtype)
    lines = np.zeros((3, n_axes, ROWS), values.dtype)
    held = np.empty((2, values.shape[1], ROWS), values.dtype)
    for t in range(len(values)):
        probe = full(values, 0)
        for j in range(values.shape[1]):
            probe = fma(load(values, (t, j)), 0, probe)
        is_gappy, is_skipped = probe != 0, load(weights, (t,)) < 0
        if any_of(probe >= 0):
            multiply(axes, values, t, origin, lines, _PLACE)
            for k in range(table.shape[1]):
                store(table, (t, k), where(is_skipped, np.nan, loss_to(lines, _PLACE, loss, k)))
        if not any_of(is_gappy):
            for j in range(values.shape[1] if len(filled) else 0):
                store(filled, (t, j), load(values, (t, j)))
            continue

        _gather(values, t, model, matrices[_GRAM], lines[_PLACE], held)
        determinant, n_unknown = _locate(model, matrices, lines)
        for k in range(table.shape[1]):
            candidate = _marginal(model, k, matrices, lines, determinant, n_unknown)
            store(table, (t, k), where(is_gappy, candidate, load(table, (t, k))))
        if len(filled):
            nearest = nearest_center(table, t, TableLoss(model.centers))[1]
            q = _solve_nearest(model, nearest, matrices, lines)
            weight = where(is_gappy, load(weights, (t,)), 0)
            store(pulls, (t,), weight * model.tail / (q + n_unknown + model.tail))
            _add_precisions(matrices[_GRAM], nearest, weight, precisions, masses)
            _fill(values, t, model, matrices[_DOUBT], lines, filled)


@kernel
def add_off_axis_parts(
    values: np.ndarray,
    labels: np.ndarray,  # (tiles, ROWS)
    parts: np.ndarray,  # (clusters, features): what each centre has beside its place on the axes
    filled: np.ndarray,  # added to, in the gaps of `values`
) -> None:
    for t in range(len(values)):
        for k in range(len(parts)):
            is_other = full(values, load(labels, (t,))) != k
            for j in range(
                values.shape[1] if any_of(where(is_other, 0, full(values, 1)) > 0) else 0
            ):
                x, part = load(values, (t, j)), where(is_other, 0, full(values, parts[k, j]))
                store(filled, (t, j), load(filled, (t, j)) + where(x != x, part, 0))
