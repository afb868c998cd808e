"""A row's rivals: the centres that come next after its own.

Its margin is 1 − least loss / second least, with both counted from a floor below which no loss
falls. That is 0 on a boundary, and 1 on a centre.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.nearest.losses import Loss, loss_to, nearest_among, record
from kexp_dask.kernels.simd.vectors import (
    PART,
    ROWS,
    Tile,
    Vec,
    full,
    full_at,
    load,
    maximum,
    minimum,
    store,
    where,
)

RANKED = 3  # centres for each row
# A row whose stake is this or more is contested, whatever its margin.
WIDEST_MARGIN = 0.2


@inline
def rank_in_part(values: np.ndarray, part: Tile, loss: Loss) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """The two least losses, and the three nearest centres. What a caller ignores costs nothing."""
    least = second = third = full_at(values, part, np.inf)
    a = b = c = full_at(values, part, 0)
    for k in range(len(loss.centers)):
        own = loss_to(loss, values, part, k)
        c = where(own < second, b, where(own < third, k, c))
        b = where(own < least, a, where(own < second, k, b))
        a = where(own < least, k, a)
        third = minimum(maximum(own, second), third)
        second = minimum(maximum(own, least), second)
        least = minimum(own, least)
    return least, second, a, b, c


@inline
def _margin(least: Vec, second: Vec, floor: float) -> Vec:
    return where(least < second, 1 - (least - floor) / (second - floor), 0)


@kernel
def label_contested(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    floor: float,
    stakes: np.ndarray,  # in and out: (tiles, ROWS); 0 where a row's margin is wider
    labels: np.ndarray,  # out: (tiles, ROWS) int32
) -> float:
    """As `label_rows`."""
    found, objective = np.empty((1, 3, ROWS), values.dtype), 0.0
    for t in range(len(values)):
        for lane in range(0, ROWS, PART):
            least, second, nearest, _, _ = rank_in_part(values, (np.intp(t), lane), loss)
            store(found, (0, 0, lane), least)
            store(found, (0, 1, lane), nearest)
            store(found, (0, 2, lane), _margin(least, second, floor))
        objective += record(weights, t, load(found, (0, 0)), load(found, (0, 1)), labels[t])
        stake = full(values, load(stakes, (t,)))
        stake = where(minimum(load(found, (0, 2)), WIDEST_MARGIN) > stake, 0, stake)
        store(stakes, (t,), where(load(weights, (t,)) > 0, stake, 0))
    return objective


@kernel
def rank_centers(
    values: np.ndarray,
    loss: Loss,
    floor: float,
    margins: np.ndarray,  # out: (tiles, 1, ROWS)
    ranks: np.ndarray,  # out: (tiles, RANKED, ROWS) int32
) -> None:
    for t in range(len(values)):
        for lane in range(0, ROWS, PART):
            part = np.intp(t), lane
            least, second, a, b, c = rank_in_part(values, part, loss)
            store(margins, (part, 0), _margin(least, second, floor))
            store(ranks, (part, 0), a)
            store(ranks, (part, 1), b)
            store(ranks, (part, 2), c)


@kernel
def label_shortlisted(
    values: np.ndarray,
    weights: np.ndarray,
    loss: Loss,
    listed: np.ndarray,  # the centres that the tiles try, one tile after another
    starts: np.ndarray,  # (tiles + 1,): where each tile's begin
    labels: np.ndarray,  # out: (tiles, ROWS) int32
) -> float:
    """As `label_rows`, if each row's nearest centre is on its tile's list."""
    objective = 0.0
    for t in range(len(values)):
        least, nearest = nearest_among(values, t, loss, listed[starts[t] : starts[t + 1]])
        objective += record(weights, t, least, nearest, labels[t])
    return objective
