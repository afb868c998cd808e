"""The loss from each row of a tile to a centre, and the search for the nearest centre.

A loss is a named tuple of arrays in the tiles' dtype, (clusters, features) unless marked.
Below, d = x − centre. A loss whose `gaps` is set is summed over the features that a row has.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from kexp_dask.kernels.compile import INLINE_OPTIONS, inline, kernel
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

Loss = Any  # a named tuple that has been given a formula
_FORMULAS: dict[type, Callable[..., Vec]] = {}


def loss_to(values: np.ndarray, t: Tile, loss: Loss, k: int) -> Vec:
    """The loss from the rows of tile t to centre k."""
    raise TypeError("loss_to runs only inside kernels")


@overload(loss_to, jit_options=INLINE_OPTIONS, strict=False)
def _choose_formula(values: Any, t: Any, loss: Any, k: Any) -> Callable[..., Vec]:
    return _FORMULAS[loss.instance_class]


def formula_of(loss_type: type) -> Callable[[Callable[..., Vec]], Callable[..., Vec]]:
    """Register the decorated function as `loss_to` for one type of loss."""
    return lambda formula: _FORMULAS.setdefault(loss_type, formula)


def unless_gap(x: Vec, present: Vec, absent: Vec, gaps: Gaps) -> Vec:
    """`absent` where x is NaN. Without `gaps` there is no such test."""
    raise TypeError("unless_gap runs only inside kernels")


@overload(unless_gap, jit_options=INLINE_OPTIONS, strict=False)
def _choose_test(x: Any, present: Any, absent: Any, gaps: Any) -> Callable[..., Vec]:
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


@formula_of(TableLoss)
def _tabulated(values: np.ndarray, t: Tile, loss: TableLoss, k: int) -> Vec:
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


@inline
def _shortfall(values: np.ndarray, t: Tile, j: int, loss: Loss, k: int) -> Vec:
    """−d, and 0 in a gap. This way round, one instruction both reads x and subtracts."""
    x = load(values, (t, j))
    return unless_gap(x, loss.centers[k, j] - x, 0, loss.gaps)


@formula_of(ExpectileLoss)
def _expectile(values: np.ndarray, t: Tile, loss: ExpectileLoss, k: int) -> Vec:
    twice = full_at(values, t, 0)
    if loss.symmetric:
        for j in range(values.shape[1]):
            e = _shortfall(values, t, j, loss, k)
            twice = fma(e, e, twice)
    else:
        for j in range(values.shape[1]):
            e = _shortfall(values, t, j, loss, k)
            twice = fma(e, fma(abs(e), -loss.skew[k, j], e), twice)
    return twice * 0.5


class SplitNormalLoss(NamedTuple):
    """offset + Σ d·(even·d + odd·|d|): a parabola with a free weight on each side."""

    centers: np.ndarray
    even: np.ndarray
    odd: np.ndarray
    offsets: np.ndarray  # (clusters,)
    feature_offsets: np.ndarray  # the part of the offset that is each feature's
    gaps: Gaps = None


@formula_of(SplitNormalLoss)
def _split_normal(values: np.ndarray, t: Tile, loss: SplitNormalLoss, k: int) -> Vec:
    result = full_at(values, t, loss.offsets[k])
    for j in range(values.shape[1]):
        d = load(values, (t, j)) - loss.centers[k, j]
        more = fma(d, fma(abs(d), loss.odd[k, j], d * loss.even[k, j]), result)
        result = unless_gap(d, more, result - loss.feature_offsets[k, j], loss.gaps)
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
            candidate = loss_to(values, part, loss, k)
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
        for k in range(len(loss.centers)):
            store(
                table, (t, k), where(load(weights, (t,)) < 0, np.nan, loss_to(values, t, loss, k))
            )
