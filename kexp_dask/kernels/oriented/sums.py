"""The sums from which each oriented cluster's centre and covariance follow.

Rows are sorted into a bin for each cluster, so that the products are taken on whole vectors.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import kernel
from kexp_dask.kernels.nearest.losses import loss_to
from kexp_dask.kernels.oriented.loss import OrientedLoss, multiply
from kexp_dask.kernels.sides import ABSOLUTE, BALANCE, COUNT, SIGNED, WEIGHT
from kexp_dask.kernels.simd.elementary import log_if_finite
from kexp_dask.kernels.simd.vectors import PART, ROWS, fma, full, load, store, total, where

# Along each axis, SIGNED, ABSOLUTE and BALANCE are as in `sides`, with z for d. Then z² and z³.
SECOND, THIRD = 3, 4
_BIN_BYTES, _MOST_BIN_TILES = 2**19, 8


class OrientedSums(NamedTuple):
    """Per cluster, in float64. Each row counts with its pull: weight/(1 + q/ν)."""

    pull: np.ndarray  # (clusters,)
    residuals: np.ndarray  # (clusters, features)
    products: np.ndarray  # (clusters, axes, axes): of d, in the lower triangle
    sides: np.ndarray  # (clusters, 5, axes); left alone for a symmetric loss
    lost: np.ndarray  # (clusters, axes, axes): what filling gaps took from the products

    @classmethod
    def zeros(cls, n_clusters: int, n_features: int, n_axes: int) -> "OrientedSums":
        tails = (), (n_features,), (n_axes, n_axes), (5, n_axes), (n_axes, n_axes)
        return cls._make(np.zeros((n_clusters, *tail)) for tail in tails)


def bin_depth(n_clusters: int, n_lines: int, dtype: np.dtype) -> int:
    """In tiles."""
    tile_bytes = n_clusters * n_lines * ROWS * dtype.itemsize
    return min(max(_BIN_BYTES // max(tile_bytes, 1), 1), _MOST_BIN_TILES)


@kernel
def sum_shape(
    d: np.ndarray,  # (tiles or more, axes or more, ROWS): residuals on the axes, all of cluster k
    pulls: np.ndarray,  # (tiles, ROWS)
    k: int,
    loss: OrientedLoss,
    z: np.ndarray,  # scratch: (tiles or more, any number, ROWS)
    sums: OrientedSums,  # added to, but for the residuals
) -> None:
    zero, n_axes = full(d, 0), loss.centers.shape[1]
    pull = zero
    for t in range(len(pulls)):
        pull = pull + load(pulls, (t,))
    sums.pull[k] += total(pull)
    for i in range(n_axes):
        for t in range(len(pulls)):
            store(z, (t, 0), load(d, (t, i)) * load(pulls, (t,)))
        for j in range(i + 1):
            product = zero
            for t in range(len(pulls)):
                product = fma(load(z, (t, 0)), load(d, (t, j)), product)
            sums.products[k, i, j] += total(product)
    if loss.symmetric:
        return

    for i in range(n_axes):
        signed, absolute, balance, second, third = zero, zero, zero, zero, zero
        for t in range(len(pulls)):
            along, pull = zero, load(pulls, (t,))
            for j in range(n_axes):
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
def _empty_bin(
    rows: np.ndarray,  # (tiles, features, ROWS), all of cluster k
    pulls: np.ndarray,  # (as many tiles or more, ROWS): their weights, and 0 after the last row
    k: int,
    center: np.ndarray,
    axes: np.ndarray,
    loss: OrientedLoss,
    scratch: np.ndarray,  # (2, tiles or more, axes, ROWS)
    sums: OrientedSums,
) -> float:
    d, objective = scratch[0], 0.0
    for t in range(len(rows)):
        multiply(axes, rows, t, center, d, t)
        for lane in range(0, ROWS, PART):
            part = np.intp(t), lane
            store(scratch[1], (part, 0), loss_to(loss, d, part, k))
        weight, value = load(pulls, (t,)), load(scratch, (1, t, 0))
        objective += total(where(weight > 0, weight * log_if_finite(value), 0))
        store(pulls, (t,), where(weight > 0, weight / value * loss.base[k], 0))
    for j in range(rows.shape[1]):
        residual = full(rows, 0)
        for t in range(len(rows)):
            residual = fma(load(rows, (t, j)) - center[j], load(pulls, (t,)), residual)
        sums.residuals[k, j] += total(residual)
    sum_shape(d, pulls[: len(rows)], k, loss, scratch[1], sums)
    return objective


@kernel
def sum_oriented(
    values: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,  # (tiles, ROWS)
    axes: np.ndarray,  # (axes, features)
    centers: np.ndarray,  # (clusters, features)
    loss: OrientedLoss,  # of residuals: its centres are 0
    bins: np.ndarray,  # scratch: (clusters, a few tiles, features, ROWS), finite
    pulls: np.ndarray,  # scratch: (clusters, as many tiles, ROWS)
    scratch: np.ndarray,  # (2, as many tiles, axes, ROWS)
    tally: np.ndarray,  # added to: (clusters, 2)
    sums: OrientedSums,  # added to
) -> float:
    """Return the weighted sum of the logarithm of each row's value of the formula."""
    capacity, filled = bins.shape[1] * ROWS, np.zeros(len(centers), np.uintp)
    objective = 0.0
    for t in range(np.uintp(len(values))):
        for i in range(np.uintp(ROWS)):
            if labels[t, i] < 0:
                continue
            k = np.uintp(labels[t, i])
            tile, lane = filled[k] // np.uintp(ROWS), filled[k] % np.uintp(ROWS)
            for j in range(np.uintp(values.shape[1])):
                bins[k, tile, j, lane] = values[t, j, i]
            pulls[k, tile, lane] = weights[t, i]
            tally[k, COUNT] += 1
            tally[k, WEIGHT] += weights[t, i]
            filled[k] += np.uintp(1)
            if filled[k] == capacity:
                full_one, filled[k] = np.intp(k), 0
                objective += _empty_bin(
                    bins[k], pulls[k], full_one, centers[k], axes, loss, scratch, sums
                )

    for own in range(len(centers)):
        n_rows = np.intp(filled[own])
        n_tiles = (n_rows + ROWS - 1) // ROWS
        for at in range(n_rows, n_tiles * ROWS):
            pulls[own, at // ROWS, at % ROWS] = 0
        rows = bins[own, :n_tiles]
        objective += _empty_bin(rows, pulls[own], own, centers[own], axes, loss, scratch, sums)
    return objective
