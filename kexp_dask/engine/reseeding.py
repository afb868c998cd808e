"""New centres for empty clusters: the rows that lie farthest from the other centres."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.passes import Rows
from kexp_dask.kernels.nearest.losses import ExpectileLoss, for_tiles, label_rows
from kexp_dask.kernels.tiles import Tiles

# A row this close to a centre, relative to its size and in units of the precision, sits on it.
_ROUNDING = 8


class _Outliers(NamedTuple):
    distances: np.ndarray
    rows: np.ndarray


def farthest_rows(rows: Rows, centers: np.ndarray, unit: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` distinct rows that sit on no centre, by distance in multiples of `unit`."""
    return rows.reduce(partial(_search, centers, unit, count), partial(_merge, count)).rows


def _search(
    centers: np.ndarray, unit: np.ndarray, count: int, slabs: Iterable[Tiles], dtype: np.dtype
) -> _Outliers:
    found = _Outliers(np.zeros(0), np.zeros((0, len(unit))))
    loss = ExpectileLoss.of(centers / unit, 0.5, dtype)
    for tiles in slabs:
        labels = np.empty(tiles.weights.shape, np.int32)
        label_rows(
            tiles.values / unit.astype(dtype)[:, None],
            tiles.weights,
            for_tiles(loss, tiles),
            labels,
        )
        index = np.flatnonzero(tiles.weights > 0)
        points, nearest = tiles.rows(index), centers[labels.ravel()[index]]
        points = np.where(np.isnan(points), nearest, points)
        gaps = np.abs(points - nearest)
        gaps[gaps <= _ROUNDING * np.finfo(dtype).eps * np.maximum(np.abs(points), unit / 1e3)] = 0
        distances = np.sum((gaps / unit) ** 2, axis=1)
        contenders = distances > 0
        if len(levels := np.unique(distances)) > count:
            contenders &= distances >= levels[-count]
        found = _merge(count, found, _Outliers(distances[contenders], points[contenders]))
    return found


def _merge(count: int, first: _Outliers, second: _Outliers) -> _Outliers:
    rows, origins = np.unique(np.concatenate([first.rows, second.rows]), axis=0, return_index=True)
    distances = np.concatenate([first.distances, second.distances])[origins]
    best = np.argsort(-distances, kind="stable")[:count]
    return _Outliers(distances[best], rows[best])
