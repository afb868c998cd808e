"""The oriented loss.

Rows are first projected on the model's axes. With d the residual there, z = whitening·d and
q = Σ (z + skew·|z|)², the loss is a multiple of log(base·(1 + q/ν)). The logarithm keeps the
order, so it is taken once for a row, and not once for each centre.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import log_if_finite
from kexp_dask.kernels.simd.vectors import Tile, Vec, fma, full, full_at, load, store


class OrientedLoss(NamedTuple):
    """base + slope·q, which is base·(1 + q/ν)."""

    centers: np.ndarray  # (clusters, axes)
    whitening: np.ndarray  # (clusters, axes rounded up to a pair, axes)
    skew: np.ndarray  # (clusters, axes rounded up to a pair)
    base: np.ndarray  # (clusters,)
    slope: np.ndarray  # (clusters,)
    paired: np.ndarray  # (clusters, any number, 2): −whitening, in the order of its use
    symmetric: bool  # all skews are 0, and the whitening is lower triangular

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        # numba checks each signed index for being negative, which would cost a third of the time.
        n_axes, own, step = np.uintp(values.shape[1]), np.uintp(k), np.uintp(0)
        q = full_at(values, t, 0)
        # Two axes at a time share their residuals, and keep the multipliers busy.
        for i in range(np.uintp(0), n_axes, np.uintp(2)):
            first, second = full_at(values, t, 0), full_at(values, t, 0)
            for j in range(min(i + np.uintp(2), n_axes) if self.symmetric else n_axes):
                # This way round, one instruction both reads x and subtracts.
                e = self.centers[own, j] - load(values, (t, j))
                first = fma(e, self.paired[own, step, 0], first)
                second = fma(e, self.paired[own, step, 1], second)
                step += np.uintp(1)
            if not self.symmetric:
                first = fma(abs(first), self.skew[own, i], first)
                second = fma(abs(second), self.skew[own, i + np.uintp(1)], second)
            q = fma(first, first, fma(second, second, q))
        return fma(q, self.slope[own], self.base[own])


def in_pairs(whitening: np.ndarray, symmetric: bool) -> np.ndarray:
    n_clusters, n_lines, n_axes = whitening.shape
    pairs = whitening.reshape(n_clusters, n_lines // 2, 2, n_axes).swapaxes(2, 3)
    is_used = np.arange(n_axes) < np.arange(2, n_lines + 1, 2)[:, None]
    return -pairs[:, is_used | (not symmetric)]


@inline
def multiply(
    matrix: np.ndarray, values: np.ndarray, t: int, origin: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Tile `at` of `out` becomes matrix·(tile t − origin). The matrix is often diagonal."""
    for i in range(np.uintp(out.shape[1])):
        result = full(values, 0)
        for j in range(np.uintp(values.shape[1])):
            if matrix[i, j] != 0:
                result = fma(origin[j] - load(values, (t, j)), -matrix[i, j], result)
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


def decoder_of(axes: np.ndarray) -> np.ndarray:
    """(axes, features): from a step along the axes back to one in the features."""
    squares = (axes**2).sum(axis=1, keepdims=True)
    return axes / np.where(squares > 0, squares, 1)


@kernel
def take_logarithms(table: np.ndarray, factor: float) -> None:
    """Turn a (tiles, clusters, ROWS) table of the formula's values into losses."""
    for t in range(len(table)):
        for k in range(table.shape[1]):
            store(table, (t, k), log_if_finite(load(table, (t, k))) * factor)
