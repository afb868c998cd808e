"""Labelling tiles by their least loss, through a screen of cheap bounds where that pays."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.nearest.losses import ExpectileLoss, Loss, for_tiles, label_rows
from kexp_dask.kernels.nearest.rivals import label_contested, label_shortlisted
from kexp_dask.kernels.nearest.screening import AT_ONCE, Screen, label_screened
from kexp_dask.kernels.simd.vectors import ROWS, RUN
from kexp_dask.kernels.tiles import Tiles, padded

# Below this many clusters, or clusters × features, all the losses cost less than the bounds.
_LEAST_CLUSTERS, _LEAST_VALUES = 12, 700
_AXIS_COUNTS = (3, 6, 9, 15, 24, 48)
_PROBES = 64  # centres that stand in for rows when the axes are counted
_MOST_DECOMPOSED = 512  # centres
# A row's loss to one centre, in a bound's multiply-adds: for each feature, and besides.
_LOSS_COST, _LOSS_OVERHEAD = 4, 250
_NO_STAKES = np.empty((0, ROWS), np.float32)


def is_many(n_clusters: int, n_features: int) -> bool:
    """Whether it pays not to compute every loss."""
    return n_clusters >= _LEAST_CLUSTERS and n_clusters * n_features >= _LEAST_VALUES


class Rule(NamedTuple):
    """How a row finds its cluster."""

    loss: Loss
    floor: float = 0.0  # no loss is less
    # From the values of tiles to those that the loss takes.
    place: Callable[[np.ndarray], np.ndarray] = np.asarray


def labelled(rule: Rule, slabs: Iterable[Tiles]) -> Iterator[tuple[Tiles, np.ndarray, float]]:
    """Each slab with its (tiles, ROWS) labels, and the weighted sum of their least losses."""
    loss, screen = rule.loss, None
    screens = isinstance(loss, ExpectileLoss) and is_many(*loss.centers.shape)
    for tiles in slabs:
        labels = tiles.labels = np.empty(tiles.weights.shape, np.int32)
        rows = rule.place(tiles.values), tiles.weights
        if tiles.shortlists:
            objective = label_shortlisted(*rows, loss, *tiles.shortlists, labels)
        elif screens and not tiles.gaps:
            screen = screen or screen_of(loss)
            stakes = _NO_STAKES if tiles.stakes is None else tiles.stakes
            objective = label_screened(*rows, loss, screen, stakes, labels)
        elif tiles.stakes is not None:
            objective = label_contested(*rows, loss, rule.floor, tiles.stakes, labels)
        else:
            objective = label_rows(*rows, for_tiles(loss, tiles), labels)
        yield tiles, labels, objective


def screen_of(loss: ExpectileLoss) -> Screen:
    centers = loss.centers
    return _screen(centers.tobytes(), loss.skew.tobytes(), centers.shape, centers.dtype)


# Every block of a pass asks for the same one.
@lru_cache(maxsize=4)
def _screen(centers: bytes, skew: bytes, shape: tuple[int, int], dtype: np.dtype) -> Screen:
    rounded, skews = (np.frombuffer(each, dtype).reshape(shape) for each in (centers, skew))
    origin = np.sort(rounded, axis=0)[len(rounded) // 2]
    rounding = (shape[1] + 8) * float(np.finfo(dtype).eps)
    floors = np.maximum(1 - np.abs(skews).max(axis=1).astype(float) - 2 * rounding, 0) / 2
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = rounded.astype(np.float64) - origin
        axes = _cheapest_axes(offsets, floors)
        slack = 2 * (np.sqrt(len(axes)) + 1) * rounding
        points = _placed(offsets, axes, slack) if len(axes) else offsets
        squares = np.sum(offsets**2, axis=1) * (1 - slack)
        spare = (0, -len(offsets) % AT_ONCE)
        parts = np.pad(-2 * points, (spare, (0, 0))), np.pad(squares, spare), np.pad(floors, spare)
        arrays = [np.array(each, dtype, order="C") for each in (origin, axes, *parts)]
    tiny, huge = float(np.finfo(dtype).tiny) * shape[1], float(np.finfo(dtype).max) / 8
    huge = huge if squares.max() < huge else -np.inf
    return Screen._make(
        (
            *arrays,
            padded(rounded, RUN),
            padded(skews, RUN),
            slack,
            2 * rounding,
            tiny,
            _most_rivals(*shape, axes.size + points.size),
            huge,
        )
    )


def _most_rivals(n_clusters: int, n_features: int, bound_products: int) -> int:
    """Alone, a loss runs at half the pace that it has in a tile, and so do the bounds."""
    spared = n_clusters * _LOSS_COST * n_features - 2 * bound_products
    alone = 2 * (_LOSS_COST * n_features + _LOSS_OVERHEAD)
    return max(ROWS * spared // alone, 0) if is_many(n_clusters, n_features) else 0


def _placed(offsets: np.ndarray, axes: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Coordinates along the axes, and then no less than the distance from them."""
    along, squares = offsets @ axes.T, np.sum(offsets**2, axis=1)
    off_axes = np.maximum(squares - np.sum(along**2, axis=1), 0) + 2 * slack * squares
    return np.column_stack([along, np.sqrt(off_axes)])


def _cheapest_axes(offsets: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Leading principal axes of the centres: more cost more, and leave fewer rivals."""
    n_clusters, n_features = offsets.shape
    none, some = np.empty((0, n_features)), offsets[:: -(-n_clusters // _MOST_DECOMPOSED)]
    if not np.abs(offsets).max() < 1e100:
        return none
    directions = np.linalg.svd(some, full_matrices=False)[2]
    step = -(-n_clusters // _PROBES)

    def distances(points: np.ndarray) -> np.ndarray:
        squares = np.sum(points**2, axis=1)
        return squares[::step, None] + squares - 2 * points[::step] @ points.T

    # A row is taken to lie as far from its centre as that centre's neighbour does.
    reach = np.partition(distances(offsets), 1, axis=1)[:, 1:2] / 2

    def cost(axes: np.ndarray) -> float:
        points = _placed(offsets, axes) if len(axes) else offsets
        n_rivals = np.mean(distances(points) * floors <= reach) * n_clusters
        bounds = axes.size + points.size
        return float(bounds + n_rivals * (_LOSS_COST * n_features + _LOSS_OVERHEAD))

    counts = [count for count in _AXIS_COUNTS if count <= len(directions) and count < n_features]
    return min([none, *(directions[:count] for count in counts)], key=cost)
