"""Memberships from a table of losses, and their smoothing over a window of pixels."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import exp
from kexp_dask.kernels.simd.vectors import ROWS, Vec, full, load, maximum, minimum, store, where
from kexp_dask.kernels.tiles import MISSING

# A pixel's merit for a class is the product of this many memberships: its own, the window's, and
# six times that of the best straight line through it. The line keeps rivers and roads.
MERIT_FACTORS = 8
# Too little to win a pixel. Dropping it keeps most merits clear of the subnormals, which are slow.
_LEAST_SUPPORT = 5e-5


@kernel
def share_out(table: np.ndarray, as_likelihood: bool) -> None:
    """Turn (tiles, clusters, ROWS) losses into shares that sum to 1; NaN stays NaN.

    They are in proportion to exp(−loss), or else to loss⁻⁴, which has no unit.
    """
    for t in range(len(table)):
        least = load(table, (t, 0))
        for k in range(1, table.shape[1]):
            least = minimum(load(table, (t, k)), least)
        norm = full(table, 0)
        for k in range(table.shape[1]):
            loss = load(table, (t, k))
            if as_likelihood:
                share = exp(least - loss)
            else:
                ratio = maximum(least / loss, 1e-6)
                share = (ratio * ratio) * (ratio * ratio)
            share = where(loss > least, share, 1)
            store(table, (t, k), share)
            norm = norm + share
        inverse = where(least >= -np.inf, 1 / norm, np.nan)
        for k in range(table.shape[1]):
            store(table, (t, k), load(table, (t, k)) * inverse)


@inline
def _sum_along(plane: np.ndarray, y: int, x: int, down: int, right: int, reach: int) -> Vec:
    result = full(plane, 0)
    for step in range(-reach, reach + 1):
        result = result + load(plane, (y + step * down, x + step * right))
    return result


@inline
def _merit(plane: np.ndarray, columns: np.ndarray, y: int, x: int, reach: int) -> Vec:
    line = maximum(load(columns, (0, x)), _sum_along(plane, y, x, 0, 1, reach))
    line = maximum(line, _sum_along(plane, y, x, 1, 1, reach))
    line = maximum(line, _sum_along(plane, y, x, 1, -1, reach))
    line = where(line > _LEAST_SUPPORT, line, 0)
    cube = line * line * line
    return cube * cube * _sum_along(columns, 0, x, 0, 1, reach) * load(plane, (y, x))


@kernel
def weigh_neighbours(
    shares: np.ndarray,  # (lines, tiles in a line, clusters, ROWS); NaN in missing pixels
    reach: int,  # pixels on each side
    labels: np.ndarray,  # out: (the lines that have `reach` on both sides, pixels in a line) int32
    merits: np.ndarray,  # out, unless empty: (clusters, as many lines, pixels in a line)
) -> None:
    """Each sum runs in one order, so a result does not depend on where the image was cut."""
    n_lines, n_tiles, n_clusters, _ = shares.shape
    # One cluster's shares, with 0 for whatever is missing or outside.
    plane = np.zeros((n_lines, n_tiles * ROWS + 2 * reach), shares.dtype)
    columns = np.zeros((1, plane.shape[1]), shares.dtype)
    best = np.zeros(labels.shape, shares.dtype)
    for k in range(n_clusters):
        for y in range(n_lines):
            for t in range(n_tiles):
                share = load(shares, (y, t, k))
                store(plane, (y, reach + t * ROWS), where(share >= 0, share, 0))
        for y in range(len(labels)):
            own = reach + y
            for x in range(reach, reach + n_tiles * ROWS, ROWS):
                store(columns, (0, x), _sum_along(plane, own, x, 1, 0, reach))
            for x in range(0, n_tiles * ROWS, ROWS):
                merit, record = _merit(plane, columns, own, reach + x, reach), load(best, (y, x))
                leader = full(shares, load(labels, (y, x))) if k else full(shares, MISSING)
                store(labels, (y, x), where(merit > record, k, leader))
                store(best, (y, x), maximum(merit, record))
                if len(merits):
                    store(merits, (k, y, x), merit)
