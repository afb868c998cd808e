"""The nearest centre under the expectile loss, without computing most of the losses.

The loss is at least the squared distance times the lighter side's weight. That distance is at
least the one along a few axes, with what lies off them as one more coordinate. An expanded square
gives these bounds cheaply, and a centre whose bound exceeds a row's loss to another is ruled out.
Labels are those of `nearest_center`, which decides wherever rounding could.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.nearest.losses import ExpectileLoss, TableLoss, nearest_center, record
from kexp_dask.kernels.nearest.rivals import WIDEST_MARGIN, rank_in_part
from kexp_dask.kernels.simd.vectors import (
    HALF,
    PART,
    ROWS,
    RUN,
    Vec,
    bits_of,
    count_bits,
    filled_half,
    filled_run,
    fma,
    full,
    load,
    load_half,
    load_run,
    lowest_bit,
    maximum,
    rough_total,
    sqrt,
    store,
    where,
)
from kexp_dask.kernels.tiles import run_buffer, tile_buffer, unpack_runs

AT_ONCE = 3  # centres: with half a tile, their sums fill twelve of AVX2's sixteen registers
# Where bounds rule out too little, tiles go without for a while, which grows up to this.
_LONGEST_REST = 64


class Screen(NamedTuple):
    origin: np.ndarray  # (features,)
    axes: np.ndarray  # (a multiple of AT_ONCE, features), orthonormal; none to use the features
    points: np.ndarray  # (clusters rounded up, coordinates): −2 × each centre's
    squares: np.ndarray  # (clusters rounded up,): each centre's squared length, less the slack
    floors: np.ndarray  # likewise: the least loss for each unit of squared distance
    centers: np.ndarray  # (clusters, features in whole runs)
    skew: np.ndarray  # likewise
    slack: float  # covers the rounding of a bound, as a share of the squared lengths
    margin: float  # covers the order of a loss's sum, as a share of it
    tiny: float  # covers underflow
    most_rivals: int  # in a tile, beyond which all its losses cost less; 0 to try no bounds
    huge: float  # a row of this squared length or more may overflow its bounds


@inline
def _products(
    matrix: np.ndarray, first: int, columns: np.ndarray, lane: int
) -> tuple[Vec, Vec, Vec]:
    """AT_ONCE lines of the matrix, times half of the (coordinates, ROWS) columns."""
    a = b = c = filled_half(columns, 0)
    for j in range(matrix.shape[1]):
        x = load_half(columns, (j, lane))
        a = fma(x, matrix[first, j], a)
        b = fma(x, matrix[first + 1, j], b)
        c = fma(x, matrix[first + 2, j], c)
    return a, b, c


@inline
def _bound(
    values: np.ndarray, t: int, screen: Screen, scratch: np.ndarray, bounds: np.ndarray
) -> None:
    """Fill (1, clusters, ROWS) with lower bounds on the losses of tile t."""
    centred, placed, n_axes = scratch[0], scratch[1], len(screen.axes)
    square = full(values, 0)
    for j in range(values.shape[1]):
        x = load(values, (t, j)) - screen.origin[j]
        store(centred, (j,), x)
        square = fma(x, x, square)
    if n_axes:
        for first in range(0, n_axes, AT_ONCE):
            for lane in range(0, ROWS, HALF):
                a, b, c = _products(screen.axes, first, centred, lane)
                store(placed, (first, lane), a)
                store(placed, (first + 1, lane), b)
                store(placed, (first + 2, lane), c)
        off_axes = square
        for j in range(n_axes):
            off_axes = fma(-load(placed, (j,)), load(placed, (j,)), off_axes)
        store(placed, (n_axes,), sqrt(fma(square, 2 * screen.slack, maximum(off_axes, 0))))
    store(scratch, (2, 0), square * (1 - screen.slack) - screen.tiny)

    columns = placed if n_axes else centred
    for lane in range(0, ROWS, HALF):
        for k in range(0, len(screen.points), AT_ONCE):
            a, b, c = _products(screen.points, k, columns, lane)
            own = load_half(scratch, (2, 0, lane))
            store(bounds, (0, k, lane), (a + own + screen.squares[k]) * screen.floors[k])
            store(
                bounds, (0, k + 1, lane), (b + own + screen.squares[k + 1]) * screen.floors[k + 1]
            )
            store(
                bounds, (0, k + 2, lane), (c + own + screen.squares[k + 2]) * screen.floors[k + 2]
            )


@inline
def _row_loss(rows: np.ndarray, i: int, screen: Screen, k: int) -> float:
    twice = filled_run(rows, 0)
    for j in range(0, rows.shape[1], RUN):
        d = load_run(rows, (i, j)) - load_run(screen.centers, (k, j))
        twice = fma(d, fma(abs(d), load_run(screen.skew, (k, j)), d), twice)
    return rough_total(twice) * np.float32(0.5)


@inline
def _try_rivals(
    rows: np.ndarray, rivals: np.ndarray, screen: Screen, labels: np.ndarray, losses: np.ndarray
) -> None:
    """Keep each row's least loss, its second least, and the centre of the least."""
    for k in range(len(rivals)):
        waiting = rivals[k]
        while waiting:
            i = lowest_bit(waiting)
            waiting &= waiting - np.uint64(1)
            loss, least = _row_loss(rows, i, screen, k), losses[0, i]
            labels[i] = k if loss < least else labels[i]
            losses[1, i] = min(losses[1, i], max(loss, least))
            losses[0, i] = min(loss, least)


@inline
def _measure(rows: np.ndarray, screen: Screen, labels: np.ndarray, losses: np.ndarray) -> None:
    for i in range(ROWS):
        losses[0, i] = _row_loss(rows, i, screen, np.uintp(labels[i]))
    store(losses, (1,), full(losses, np.inf))


@inline
def _find_rivals(
    bounds: np.ndarray, limit: Vec, valid: int, labels: np.ndarray, rivals: np.ndarray
) -> int:
    """For each centre, a bit for each row that it may yet win. Return their number."""
    for k in range(len(rivals)):
        rivals[k] = valid & ~bits_of(load(bounds, (0, k)) > limit)
    for i in range(ROWS):
        rivals[np.uintp(labels[i])] &= ~(np.uint64(1) << np.uint64(i))
    n_rivals = 0
    for k in range(len(rivals)):
        n_rivals += count_bits(rivals[k])
    return n_rivals


@inline
def _within_rounding(losses: np.ndarray, screen: Screen) -> Vec:
    least = load(losses, (0,))
    return where(least < screen.huge, fma(least, 1 + screen.margin, screen.tiny), np.inf)


@inline
def _try_all(
    values: np.ndarray, t: int, loss: ExpectileLoss, labels: np.ndarray, losses: np.ndarray
) -> None:
    for lane in range(0, ROWS, PART):
        least, second, nearest, _, _ = rank_in_part(values, (np.intp(t), lane), loss)
        store(losses, (0, lane), least)
        store(losses, (1, lane), second)
        store(labels, (lane,), nearest)


@kernel
def label_screened(
    values: np.ndarray,
    weights: np.ndarray,
    loss: ExpectileLoss,
    screen: Screen,
    stakes: np.ndarray,  # in and out: none, or (tiles, ROWS); 0 where a row's margin is wider
    labels: np.ndarray,  # out: (tiles, ROWS) int32
) -> float:
    """As `label_rows`."""
    n_clusters, rows = len(screen.centers), run_buffer(values)
    scratch = tile_buffer(3, values.shape[1] + 1, values)
    bounds = tile_buffer(1, len(screen.points), values)
    losses, rivals = np.empty((2, ROWS), values.dtype), np.empty(n_clusters, np.uint64)
    own, objective, resting, rest = np.empty(ROWS, np.int32), 0.0, 0, 1
    reach = np.ones(ROWS, values.dtype)  # how many times its least loss a row's rivals may have
    for t in range(len(values)):
        valid, is_decided, resting = bits_of(load(weights, (t,)) >= 0), False, resting - 1
        if len(stakes):
            stake = full(values, load(stakes, (t,)))
            store(reach, (0,), where(stake < WIDEST_MARGIN, 1 / (1 - stake), 1))
        if valid and resting < 0 and screen.most_rivals:
            _bound(values, t, screen, scratch, bounds)
            store(own, (0,), nearest_center(bounds, 0, TableLoss(screen.centers))[1])
            unpack_runs(values, t, rows)
            _measure(rows, screen, own, losses)
            limit = _within_rounding(losses, screen) * load(reach, (0,))
            limit = where(load(scratch, (2, 0)) < screen.huge, limit, np.inf)
            if _find_rivals(bounds, limit, valid, own, rivals) > screen.most_rivals:
                resting, rest = rest - 1, min(8 * rest, _LONGEST_REST)
            else:
                rest = 1
                _try_rivals(rows, rivals, screen, own, losses)
                is_decided = not valid & ~bits_of(
                    load(losses, (1,)) > _within_rounding(losses, screen)
                )
        if valid and not is_decided:
            _try_all(values, t, loss, own, losses)
        objective += record(
            weights, t, load(losses, (0,)), full(values, load(own, (0,))), labels[t]
        )
        if len(stakes):
            stake = full(values, load(stakes, (t,)))
            is_wider = load(losses, (1,)) > _within_rounding(losses, screen) * load(reach, (0,))
            stake = where(is_wider & (stake < WIDEST_MARGIN), 0, stake)
            store(stakes, (t,), where(load(weights, (t,)) > 0, stake, 0))
    return objective
