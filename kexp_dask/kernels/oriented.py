"""The oriented loss, and the sums from which each cluster's covariance follows.

Rows are first projected on the model's axes. With d the residual there, z = whitening·d and
q = Σ (z + skew·|z|)², the loss is a multiple of log(base·(1 + q/ν)). The logarithm keeps the
order, so it is taken once for a row, and not once for each centre.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.elementary import log
from kexp_dask.kernels.losses import TableLoss, formula_of, loss_to, nearest_center
from kexp_dask.kernels.sides import ABSOLUTE, BALANCE, COUNT, SIGNED, WEIGHT
from kexp_dask.kernels.simd import (
    ROWS,
    Tile,
    Vec,
    any_of,
    fma,
    full,
    full_at,
    load,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import tile_buffer

# Along each axis, SIGNED, ABSOLUTE and BALANCE are as in `sides`, with z for d. Then z² and z³.
SECOND, THIRD = 3, 4


class OrientedLoss(NamedTuple):
    """base + slope·q, which is base·(1 + q/ν)."""

    centers: np.ndarray  # (clusters, axes)
    whitening: np.ndarray  # (clusters, axes rounded up to a pair, axes)
    skew: np.ndarray  # (clusters, axes rounded up to a pair)
    base: np.ndarray  # (clusters,)
    slope: np.ndarray  # (clusters,)
    symmetric: bool  # all skews are 0, and the whitening is lower triangular


@formula_of(OrientedLoss)
def _oriented(values: np.ndarray, t: Tile, loss: OrientedLoss, k: int) -> Vec:
    n_axes = values.shape[1]
    q = full_at(values, t, 0)
    # Two axes at a time share their residuals, and keep the multipliers busy.
    for i in range(0, n_axes, 2):
        first, second = full_at(values, t, 0), full_at(values, t, 0)
        for j in range(min(i + 2, n_axes) if loss.symmetric else n_axes):
            d = load(values, (t, j)) - loss.centers[k, j]
            first = fma(d, loss.whitening[k, i, j], first)
            second = fma(d, loss.whitening[k, i + 1, j], second)
        if not loss.symmetric:
            first = fma(abs(first), loss.skew[k, i], first)
            second = fma(abs(second), loss.skew[k, i + 1], second)
        q = fma(first, first, fma(second, second, q))
    return fma(q, loss.slope[k], loss.base[k])


@inline
def multiply(
    matrix: np.ndarray, values: np.ndarray, t: int, origin: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Tile `at` of `out` becomes matrix·(tile t − origin). The matrix is often diagonal."""
    for i in range(out.shape[1]):
        result = full(values, 0)
        for j in range(values.shape[1]):
            if matrix[i, j] != 0:
                result = fma(load(values, (t, j)) - origin[j], matrix[i, j], result)
        store(out, (at, i), result)


@kernel
def project(
    values: np.ndarray,
    origin: np.ndarray,  # (features,)
    axes: np.ndarray,  # (axes, features)
    projected: np.ndarray,  # out: (tiles, axes, ROWS)
) -> None:
    for t in range(len(values)):
        multiply(axes, values, t, origin, projected, t)


@kernel
def tabulate_whole_rows(
    values: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    axes: np.ndarray,
    loss: OrientedLoss,
    table: np.ndarray,  # out: (tiles, clusters, ROWS); NaN in all other rows
) -> None:
    """The formula, for the rows that have no gap."""
    projected = tile_buffer(1, len(axes), values)
    for t in range(len(values)):
        weight = load(weights, (t,))  # a gap turns it into NaN
        for j in range(values.shape[1]):
            weight = fma(load(values, (t, j)), 0, weight)
            if not any_of(weight >= 0):
                break
        if not any_of(weight >= 0):
            table[t] = np.nan
            continue
        multiply(axes, values, t, origin, projected, 0)
        for k in range(table.shape[1]):
            store(table, (t, k), where(weight >= 0, loss_to(projected, 0, loss, k), np.nan))


@inline
def _log_if_finite(x: Vec) -> Vec:
    return where(x < np.inf, log(x), x)


@kernel
def take_logarithms(table: np.ndarray, factor: float) -> None:
    """Turn a (tiles, clusters, ROWS) table of the formula's values into losses."""
    for t in range(len(table)):
        for k in range(table.shape[1]):
            store(table, (t, k), _log_if_finite(load(table, (t, k))) * factor)


class OrientedSums(NamedTuple):
    """Per cluster, in float64. Each row counts with its pull: weight/(1 + q/ν)."""

    pull: np.ndarray  # (clusters,)
    residuals: np.ndarray  # (clusters, features)
    products: np.ndarray  # (clusters, axes, axes): of d, in the lower triangle
    sides: np.ndarray  # (clusters, 5, axes); left alone for a symmetric loss


@kernel
def _empty_bin(
    rows: np.ndarray,  # (tiles, features, ROWS), all of cluster k
    pulls: np.ndarray,  # (tiles, ROWS), 0 after the last row
    k: int,
    center: np.ndarray,
    axes: np.ndarray,
    loss: OrientedLoss,
    scratch: np.ndarray,  # (2, tiles or more, axes, ROWS)
    sums: OrientedSums,
) -> None:
    zero, d, z = full(rows, 0), scratch[0], scratch[1]
    pull = zero
    for t in range(len(rows)):
        pull = pull + load(pulls, (t,))
        multiply(axes, rows, t, center, d, t)
    sums.pull[k] += total(pull)
    for j in range(rows.shape[1]):
        residual = zero
        for t in range(len(rows)):
            residual = fma(load(rows, (t, j)) - center[j], load(pulls, (t,)), residual)
        sums.residuals[k, j] += total(residual)
    for i in range(len(axes)):
        for t in range(len(rows)):
            store(z, (t, 0), load(d, (t, i)) * load(pulls, (t,)))
        for j in range(i + 1):
            product = zero
            for t in range(len(rows)):
                product = fma(load(z, (t, 0)), load(d, (t, j)), product)
            sums.products[k, i, j] += total(product)
    if loss.symmetric:
        return

    for i in range(len(axes)):
        signed, absolute, balance, second, third = zero, zero, zero, zero, zero
        for t in range(len(rows)):
            along, pull = zero, load(pulls, (t,))
            for j in range(len(axes)):
                along = fma(load(d, (t, j)), loss.whitening[k, i, j], along)
            pulled = along * pull
            signed, absolute = signed + pulled, absolute + abs(pulled)
            balance = balance + where(along < 0, -pull, pull)
            second, third = fma(pulled, along, second), fma(pulled * along, along, third)
        sums.sides[k, SIGNED, i] += total(signed)
        sums.sides[k, ABSOLUTE, i] += total(absolute)
        sums.sides[k, BALANCE, i] += total(balance) / 2
        sums.sides[k, SECOND, i] += total(second)
        sums.sides[k, THIRD, i] += total(third)


@kernel
def sum_oriented(
    values: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,  # (features,)
    axes: np.ndarray,  # (axes, features)
    centers: np.ndarray,  # (clusters, features)
    loss: OrientedLoss,
    table: np.ndarray,  # (tiles, clusters, ROWS): the formula's values, or empty to compute them
    given_pulls: np.ndarray,  # with a table: (tiles, ROWS), positive for the rows that had gaps
    bins: np.ndarray,  # scratch: (clusters, a few tiles, features, ROWS), finite
    pulls: np.ndarray,  # scratch: (clusters, as many tiles, ROWS)
    scratch: np.ndarray,  # (2, as many tiles, axes, ROWS)
    tally: np.ndarray,  # added to: (clusters, 2)
    sums: OrientedSums,  # added to
) -> float:
    """Return the weighted sum of the logarithm of each row's least value of the formula.

    Rows are sorted into a bin for each cluster, so that the products are taken on whole vectors.
    """
    capacity, projected = bins.shape[1] * ROWS, scratch[0]
    filled = np.zeros(len(centers), np.uintp)
    labels, costs = np.empty(ROWS, np.int32), np.empty(ROWS, values.dtype)
    objective = 0.0
    for t in range(len(values)):
        weight = load(weights, (t,))
        if not any_of(weight >= 0):
            continue
        if len(table):
            least, nearest = nearest_center(table, t, TableLoss(centers))
        else:
            multiply(axes, values, t, origin, projected, 0)
            least, nearest = nearest_center(projected, 0, loss)
        objective += total(where(weight > 0, weight * _log_if_finite(least), 0))
        store(labels, (0,), nearest)
        store(costs, (0,), weight / least)
        for i in range(ROWS):
            if weights[t, i] < 0:
                continue
            k = np.uintp(labels[i])
            tile, lane = filled[k] // np.uintp(ROWS), filled[k] % np.uintp(ROWS)
            for j in range(values.shape[1]):
                bins[k, tile, j, lane] = values[t, j, i]
            is_given = len(table) > 0 and given_pulls[t, i] > 0
            pulls[k, tile, lane] = given_pulls[t, i] if is_given else costs[i] * loss.base[k]
            tally[k, COUNT] += 1
            tally[k, WEIGHT] += weights[t, i]
            filled[k] += np.uintp(1)
            if filled[k] == capacity:
                _empty_bin(bins[k], pulls[k], np.intp(k), centers[k], axes, loss, scratch, sums)
                filled[k] = 0

    for own in range(len(centers)):
        n_rows = np.intp(filled[own])
        n_tiles = (n_rows + ROWS - 1) // ROWS
        for at in range(n_rows, n_tiles * ROWS):
            pulls[own, at // ROWS, at % ROWS] = 0
        if n_rows:
            rows = bins[own, :n_tiles]
            _empty_bin(rows, pulls[own], own, centers[own], axes, loss, scratch, sums)
    return objective
