"""The loss from each row of a tile to a centre, and the search for the nearest centre.

A loss is a named tuple of arrays in the tiles' dtype, (clusters, features) unless marked.
Its `formula` is compiled into the kernels that call `loss_to`. Below, d = x − centre.
A loss whose `gaps` is set is summed over the features that a row has.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from kexp_dask.kernels.compile import by_type, inline, kernel
from kexp_dask.kernels.simd.vectors import (
    PART,
    ROWS,
    Tile,
    Vec,
    any_of,
    fma,
    full,
    full_at,
    load,
    minimum,
    shift_in,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import MISSING, Gaps, Tiles

Loss = Any  # a named tuple with a `formula`


@by_type
def loss_to(loss: Loss, values: np.ndarray, t: Tile, k: int) -> Callable[..., Vec]:
    """The loss from the rows of tile t to centre k."""
    return loss.instance_class.formula


@by_type
def unless_gap(x: Vec, present: Vec, absent: Vec, gaps: Any) -> Callable[..., Vec]:
    """`absent` where x is NaN. Without `gaps` there is no such test."""
    if isinstance(gaps, types.NoneType):
        return lambda x, present, absent, gaps: present
    return lambda x, present, absent, gaps: where(x != x, absent, present)


def for_tiles(loss: Loss, tiles: Tiles) -> Loss:
    return loss._replace(gaps=True) if tiles.gaps else loss


@inline
def residual(values: np.ndarray, t: Tile, j: int, loss: Loss, k: int) -> Vec:
    """d, and 0 in a gap."""
    x = load(values, (t, j))
    return unless_gap(x, x - loss.centers[k, j], 0, loss.gaps)


class TableLoss(NamedTuple):
    """The tile holds the losses themselves, one line for each centre."""

    centers: np.ndarray

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        return load(values, (t, k))


class ExpectileLoss(NamedTuple):
    """Σ ½·d·(d + skew·|d|), which with skew = 2τ − 1 needs no branch on the side."""

    centers: np.ndarray
    skew: np.ndarray
    symmetric: bool  # all skews are 0, and half of the work can be left out
    gaps: Gaps = None

    @classmethod
    def of(cls, centers: np.ndarray, tau: np.ndarray | float, dtype: np.dtype) -> "ExpectileLoss":
        skew = np.full(centers.shape, 2 * tau - 1, dtype)
        return cls(np.array(centers, dtype, order="C"), skew, not skew.any())

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        twice = full_at(values, t, 0)
        if self.symmetric:
            for j in range(values.shape[1]):
                e = _shortfall(values, t, j, self, k)
                twice = fma(e, e, twice)
        else:
            for j in range(values.shape[1]):
                e = _shortfall(values, t, j, self, k)
                twice = fma(e, fma(abs(e), -self.skew[k, j], e), twice)
        return twice * 0.5


@inline
def _shortfall(values: np.ndarray, t: Tile, j: int, loss: Loss, k: int) -> Vec:
    """−d, and 0 in a gap. This way round, one instruction both reads x and subtracts."""
    x = load(values, (t, j))
    return unless_gap(x, loss.centers[k, j] - x, 0, loss.gaps)


class SplitNormalLoss(NamedTuple):
    """offset + Σ d·(even·d + odd·|d|): a parabola with a free weight on each side."""

    centers: np.ndarray
    even: np.ndarray
    odd: np.ndarray
    offsets: np.ndarray  # (clusters,)
    feature_offsets: np.ndarray  # the part of the offset that is each feature's
    gaps: Gaps = None

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        result = full_at(values, t, self.offsets[k])
        for j in range(values.shape[1]):
            d = load(values, (t, j)) - self.centers[k, j]
            more = fma(d, fma(abs(d), self.odd[k, j], d * self.even[k, j]), result)
            result = unless_gap(d, more, result - self.feature_offsets[k, j], self.gaps)
        return result


@inline
def nearest_among(
    values: np.ndarray, t: int, loss: Loss, centers: Iterable[int]
) -> tuple[Vec, Vec]:
    """The least loss of each row of tile t, and its centre: the first, in a tie."""
    all_least, all_nearest = full(values, 0), full(values, 0)
    for lane in range(0, ROWS, PART):
        part = np.intp(t), lane
        least, nearest = full_at(values, part, np.inf), full_at(values, part, 0)
        for k in centers:
            candidate = loss_to(loss, values, part, k)
            nearest = where(candidate < least, k, nearest)
            least = minimum(candidate, least)
        all_least, all_nearest = shift_in(all_least, least), shift_in(all_nearest, nearest)
    return all_least, all_nearest


@inline
def nearest_center(values: np.ndarray, t: int, loss: Loss) -> tuple[Vec, Vec]:
    return nearest_among(values, t, loss, range(len(loss.centers)))


@inline
def record(weights: np.ndarray, t: int, least: Vec, nearest: Vec, labels: np.ndarray) -> float:
    """Write the labels of tile t; sum its losses."""
    weight = load(weights, (t,))
    store(labels, (0,), where(weight < 0, MISSING, nearest))
    return total(where(weight > 0, weight * least, 0))


@inline
def assign(
    values: np.ndarray, weights: np.ndarray, t: int, loss: Loss, labels: np.ndarray
) -> float:
    least, nearest = nearest_center(values, t, loss)
    return record(weights, t, least, nearest, labels)


@kernel
def label_rows(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    labels: np.ndarray,  # out: (tiles, ROWS) int32
) -> float:
    """Return the objective."""
    objective = 0.0
    for t in range(len(values)):
        if any_of(load(weights, (t,)) >= 0):
            objective += assign(values, weights, t, loss, labels[t])
        else:
            labels[t] = MISSING
    return objective


@kernel
def tabulate_losses(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    table: np.ndarray,  # out: (tiles, clusters, ROWS); NaN in skipped rows
) -> None:
    for t in range(len(values)):
        for lane in range(0, ROWS, PART):
            part = np.intp(t), lane
            for k in range(len(loss.centers)):
                store(table, (part, k), loss_to(loss, values, part, k))
        if any_of(load(weights, (t,)) < 0):
            for k in range(len(loss.centers)):
                store(table, (t, k), where(load(weights, (t,)) < 0, np.nan, load(table, (t, k))))
