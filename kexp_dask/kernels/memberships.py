"""Memberships from a table of losses, and their smoothing over a window of pixels."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import exp, log_if_finite
from kexp_dask.kernels.simd.unrolling import Size, length_of
from kexp_dask.kernels.simd.vectors import (
    HALF,
    PART,
    ROWS,
    Vec,
    full_at,
    load,
    load_half,
    maximum,
    minimum,
    sqrt,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import MISSING, tile_buffer

_LEAST_SHARE = 1e-24
# Too little to win a pixel. Dropping it keeps most merits clear of the subnormals, which are slow.
_LEAST_SUPPORT = 5e-5


@inline
def _raised(ratio: Vec, power: float) -> Vec:
    """To a whole power, or to one half more."""
    result = sqrt(ratio) * ratio if power % 1 else ratio
    for _ in range(int(power) - 1):
        result = result * ratio
    return result


@kernel
def share_out(table: np.ndarray, weights: np.ndarray, power: float) -> tuple[float, float]:
    """Turn (tiles, clusters, ROWS) losses into shares that sum to 1; NaN stays NaN.

    They are in proportion to loss^−power, or with a power of 0 to exp(−loss). Return the weighted
    sums of each row's least loss, and of its logarithm.
    """
    lowest, leasts = _LEAST_SHARE ** (1 / max(power, 1)), np.empty((1, 1, ROWS), table.dtype)
    plain = logarithms = 0.0
    for t in range(len(table)):
        for lane in range(0, ROWS, PART):
            part = np.intp(t), lane
            least, norm = load(table, (part, 0)), full_at(table, part, 0)
            for k in range(1, table.shape[1]):
                least = minimum(load(table, (part, k)), least)
            for k in range(table.shape[1]):
                loss = load(table, (part, k))
                share = (
                    _raised(maximum(least / loss, lowest), power) if power else exp(least - loss)
                )
                share = where(loss > least, share, 1)
                store(table, (part, k), share)
                norm = norm + share
            inverse = where(least >= -np.inf, 1 / norm, np.nan)
            for k in range(table.shape[1]):
                store(table, (part, k), load(table, (part, k)) * inverse)
            store(leasts, (0, 0, lane), least)
        weight, own = load(weights, (t,)), load(leasts, (0, 0))
        plain += total(where(weight > 0, weight * own, 0))
        logarithms += total(where(weight > 0, weight * log_if_finite(own), 0))
    return plain, logarithms


@inline
def _sum_along(plane: np.ndarray, at: int, step: int, reach: int) -> Vec:
    """Of a flat plane."""
    result = load_half(plane, (at - reach * step,))
    for n in range(1 - reach, reach + 1):
        result = result + load_half(plane, (at + n * step,))
    return result


@inline
def _merit(
    plane: np.ndarray, columns: np.ndarray, line_length: int, y: int, x: int, reach: int
) -> Vec:
    """The product of eight memberships: the pixel's own, the window's, and six times that of the
    best straight line through it. The line keeps rivers and roads."""
    at = y * line_length + x
    line = maximum(load_half(columns, (x,)), _sum_along(plane, at, 1, reach))
    line = maximum(line, _sum_along(plane, at, line_length + 1, reach))
    line = maximum(line, _sum_along(plane, at, line_length - 1, reach))
    line = where(line > _LEAST_SUPPORT, line, 0)
    cube = line * line * line
    return cube * cube * _sum_along(columns, x, 1, reach) * load_half(plane, (at,))


@kernel
def weigh_neighbours(
    shares: np.ndarray,  # (lines, tiles in a line, clusters, ROWS); NaN in missing pixels
    width: Size,  # of the window
    labels: np.ndarray,  # out: (the lines that have a whole window, pixels in a line) int32
    confidence: np.ndarray,  # out, unless empty: like the labels
    memberships: np.ndarray,  # out, unless empty, which it is without confidence: (clusters, ...)
) -> None:
    """A membership is the geometric mean of a merit's factors, over the sum of those.

    Where all pixels of the window agree, that is their own membership. Each sum runs in one order,
    so a result does not depend on where the image was cut.
    """
    n_lines, n_tiles, n_clusters, _ = shares.shape
    reach, n_pixels = length_of(width) // 2, n_tiles * ROWS
    # One cluster's shares, with 0 for whatever is missing or outside.
    line_length = n_pixels + 2 * ROWS
    plane = tile_buffer(n_lines, n_tiles + 2, shares).ravel()
    columns = np.zeros(line_length, shares.dtype)
    kept = np.zeros((3, len(labels), n_pixels), shares.dtype)
    best, leaders, norms = kept[0], kept[1], kept[2]
    plane[:], leaders[:] = 0, MISSING
    for k in range(n_clusters):
        for y in range(n_lines):
            for t in range(n_tiles):
                share = load(shares, (y, t, k))
                store(plane, (y * line_length + (t + 1) * ROWS,), maximum(share, 0))
        for y in range(len(labels)):
            own = reach + y
            for x in range(ROWS, ROWS + n_pixels, HALF):
                store(columns, (x,), _sum_along(plane, own * line_length + x, line_length, reach))
            for x in range(0, n_pixels, HALF):
                merit = _merit(plane, columns, line_length, own, ROWS + x, reach)
                record = load_half(best, (y, x))
                store(leaders, (y, x), where(merit > record, k, load_half(leaders, (y, x))))
                store(best, (y, x), maximum(merit, record))
                if len(confidence):
                    root = _eighth_root(merit)
                    store(norms, (y, x), load_half(norms, (y, x)) + root)
                    if len(memberships):
                        store(memberships, (k, y, x), root)
    for y in range(len(labels)):
        for x in range(0, n_pixels, HALF):
            store(labels, (y, x), load_half(leaders, (y, x)))
            if len(confidence):
                norm = load_half(norms, (y, x))
                store(confidence, (y, x), _eighth_root(load_half(best, (y, x))) / norm)
                for k in range(len(memberships)):
                    store(memberships, (k, y, x), load_half(memberships, (k, y, x)) / norm)


@inline
def _eighth_root(x: Vec) -> Vec:
    return sqrt(sqrt(sqrt(x)))
