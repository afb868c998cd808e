"""The oriented method on rows with gaps."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels import patterns
from kexp_dask.kernels.losses import TableLoss, label_rows
from kexp_dask.kernels.marginal import (
    CODE_BITS,
    MarginalModel,
    PassSums,
    Workspace,
    tabulate_marginals,
)
from kexp_dask.kernels.oriented import OrientedLoss, tabulate_whole_rows
from kexp_dask.kernels.simd import QUARTER, ROWS
from kexp_dask.kernels.tiles import MISSING, Tiles, aligned_zeros, tile_buffer
from kexp_dask.kernels.unrolling import as_size
from kexp_dask.methods.base import Params, ratio

# Along an axis, whose features have a variance of 1. Float32 still resolves a cluster beside it.
_UNKNOWN_VARIANCE = 1e3
# With fewer rows to a pattern of gaps, moving them together costs more than it saves.
_LEAST_SHARING = 1.25
# The table of Gram matrices grows with features × axes², and each task makes its own.
_MOST_GRAM_VALUES = 2**20

# The origin, axes and loss for rows without gaps.
Whole = tuple[np.ndarray, np.ndarray, OrientedLoss]


class Completed(NamedTuple):
    """The rows may have changed their order."""

    tiles: Tiles  # with what each row's cluster expects in its gaps
    table: np.ndarray
    pulls: np.ndarray


class _Batches(NamedTuple):
    """As `kernels.patterns` lays them out. A row's result does not depend on where it lies."""

    tiles: Tiles
    starts: np.ndarray
    positions: np.ndarray | None  # of the rows, if they have moved

    @classmethod
    def of(cls, tiles: Tiles) -> "_Batches":
        numbers = np.empty(tiles.weights.shape, np.int32)
        counts = patterns.number_patterns(*tiles, numbers)
        if counts.sum() < _LEAST_SHARING * len(counts):
            return cls(tiles, np.arange(numbers.size // QUARTER + 1), None)
        positions = numbers.ravel()
        starts = patterns.place_rows(positions, counts)
        moved = Tiles.allocate(starts[-1] * QUARTER, tiles.values.shape[1], tiles.values.dtype)
        moved.weights[:] = MISSING
        patterns.move_rows(tiles.values, positions, moved.values, back=False)
        patterns.move_rows(tiles.weights[:, None], positions, moved.weights[:, None], back=False)
        return cls(moved, starts, positions)


class Marginals:
    """One set of parameters, for any number of slabs."""

    def __init__(self, params: Params, whole: Whole, tail: float, exponent: float) -> None:
        self._whole, self._model = whole, _model_of(params, whole[0].dtype, tail, exponent)
        self._room = Workspace.allocate(self._model)
        self._precisions = aligned_zeros(self._model.covariances.shape)
        self._masses = np.zeros(len(self._precisions))

    def table(self, tiles: Tiles) -> np.ndarray:
        """(tiles, clusters, ROWS) values of the oriented formula."""
        batches = _Batches.of(tiles)
        found, _ = self._tabulate(batches, completes=False)
        if batches.positions is None:
            return found
        table = aligned_zeros((len(tiles.values), *found.shape[1:]), found.dtype)
        table[:] = np.nan
        patterns.move_rows(table, batches.positions, found, back=True)
        return table

    def labels(self, tiles: Tiles) -> np.ndarray:
        labels = np.empty(tiles.weights.shape, np.int32)
        label_rows(self.table(tiles), tiles.weights, TableLoss(self._model.centers), labels)
        return labels

    def completed(self, tiles: Tiles) -> Completed:
        batches = _Batches.of(tiles)
        if batches.positions is None:  # the values are not ours to change
            values = tile_buffer(*tiles.values.shape[:2], self._model.origin)
            values[:] = tiles.values
            batches = batches._replace(tiles=Tiles(values, tiles.weights))
        return Completed(batches.tiles, *self._tabulate(batches, completes=True))

    def unseen_scatter(self) -> np.ndarray:
        """What the completed rows lack. Without it, a cluster under a cloud would shrink away."""
        n_axes = len(self._model.lengths)
        shapes, precisions = (
            _squares(each, n_axes) for each in (self._model.covariances, self._precisions)
        )
        return self._masses[:, None, None] * shapes - shapes @ precisions @ shapes

    def _tabulate(self, batches: _Batches, *, completes: bool) -> tuple[np.ndarray, np.ndarray]:
        (values, weights), model = batches.tiles, self._model
        table = tile_buffer(len(values), len(model.centers), model.origin)
        pulls = np.zeros((len(values) * completes, 1, ROWS), values.dtype)
        out = PassSums(pulls, self._precisions, self._masses)
        tabulate_whole_rows(values, weights, *self._whole, table)
        size = as_size(len(model.lengths))
        tabulate_marginals(
            size, values, weights[:, None], batches.starts, model, self._room, table, out
        )
        return table, pulls[:, 0]


def _model_of(params: Params, dtype: np.dtype, tail: float, exponent: float) -> MarginalModel:
    axes, origin = params["axes"], (params["proportions"] @ params["centers"]).astype(dtype)
    lengths = np.linalg.norm(axes, axis=1)
    directions, decoder = ratio(axes.T, lengths), ratio(axes.T, lengths**2)
    centers = (params["centers"] - origin) @ axes.T
    off_axes = (params["centers"] - origin).T - decoder @ centers.T
    noise = float(params["noise"])
    ridge = noise / _UNKNOWN_VARIANCE
    arrays = (
        origin,
        directions,
        _grams(directions),
        _triangles(ridge * np.eye(len(axes))),
        lengths,
        decoder,
        off_axes if len(axes) < len(origin) else off_axes[:, :0],
        centers,
        _triangles(params["covariances"]),
        np.log(params["proportions"]),
    )
    scalars = noise, ridge, float(tail), float(exponent)
    return MarginalModel._make((*(_aligned(each, dtype) for each in arrays), *scalars))


def _aligned(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    copy = aligned_zeros(array.shape, dtype)
    copy[...] = array
    return copy


def _triangles(matrices: np.ndarray) -> np.ndarray:
    lower = matrices[..., np.tri(matrices.shape[-1], dtype=bool)]
    padded = np.zeros((*lower.shape[:-1], -(-lower.shape[-1] // ROWS) * ROWS))
    padded[..., : lower.shape[-1]] = lower
    return padded


def _squares(triangles: np.ndarray, n_axes: int) -> np.ndarray:
    """The reverse of `_triangles`, in float64."""
    i, j = np.tril_indices(n_axes)
    matrices = np.empty((len(triangles), n_axes, n_axes))
    matrices[:, i, j] = matrices[:, j, i] = triangles[:, : len(i)]
    return matrices


def _grams(directions: np.ndarray) -> np.ndarray:
    padded = np.pad(directions, ((0, -len(directions) % CODE_BITS), (0, 0)))
    width = _triangles(np.eye(directions.shape[1])).size
    if len(padded) // CODE_BITS * 2**CODE_BITS * width > _MOST_GRAM_VALUES:
        padded = padded[:0]
    products = _triangles(padded[:, :, None] * padded[:, None, :])
    is_present = np.arange(2**CODE_BITS)[:, None] >> np.arange(CODE_BITS) & 1 == 0
    return is_present @ products.reshape(-1, CODE_BITS, width)
