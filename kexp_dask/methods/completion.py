"""The oriented method on rows with gaps."""

import numpy as np

from kexp_dask.kernels.oriented.gaps.completion import class_rows
from kexp_dask.kernels.oriented.gaps.gappy_sums import GappySums
from kexp_dask.kernels.oriented.gaps.workspace import Unseen
from kexp_dask.kernels.oriented.loss import OrientedLoss
from kexp_dask.kernels.oriented.sums import OrientedSums
from kexp_dask.kernels.simd.unrolling import as_size
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_zeros
from kexp_dask.methods.base import Params, ratio
from kexp_dask.methods.regression import OnComponents, OnFactors


class Completion:
    """One set of parameters. Nothing in it changes, so threads can share it."""

    def __init__(
        self, params: Params, origin: np.ndarray, loss: OrientedLoss, tail: float, exponent: float
    ) -> None:
        self.axes, self._loss, self._tail = params["axes"], loss, tail
        per_axis, dtype = np.count_nonzero(self.axes, axis=1), loss.centers.dtype
        kind = OnFactors if per_axis.max() <= 1 else OnComponents
        self.regression = kind(params, origin, loss, exponent)
        self.decoder = ratio(self.axes, (self.axes**2).sum(axis=1, keepdims=True))
        holds_all = kind is OnFactors and per_axis.sum() == self.axes.shape[1]
        # Residuals are summed by feature only if there is more to them than the axes.
        self.centers = params["centers"][:, : 0 if holds_all else None].astype(dtype)
        nothing = Unseen(np.empty((0, 0)), np.empty((0, 0), dtype), np.empty((0, 0)))
        self._no_sums = GappySums.zeros(self.centers[:0, :0], len(self.axes), nothing)

    def labels(self, tiles: Tiles) -> np.ndarray:
        return self.run(tiles, tiles.values[:0], self._no_sums)[0]

    def table(self, tiles: Tiles) -> np.ndarray:
        """(tiles, clusters, ROWS) values of the oriented formula, and NaN in skipped rows."""
        table = aligned_zeros((len(tiles.values), len(self.centers), ROWS), self.centers.dtype)
        self.run(tiles, table, self._no_sums)
        np.copyto(table, np.nan, where=tiles.weights[:, None] < 0)
        return table

    def run(self, tiles: Tiles, table: np.ndarray, sums: GappySums) -> tuple[np.ndarray, float]:
        labels, size = np.empty(tiles.weights.shape, np.int32), as_size(len(self.axes))
        model = self.regression.model, self._loss, self._tail
        return labels, class_rows(size, *tiles, *model, labels, table, sums)


class GappyPass:
    """The sums of a task's slabs that have gaps."""

    def __init__(self, completion: Completion) -> None:
        self._completion, unseen = completion, completion.regression.nothing_unseen()
        self._sums = GappySums.zeros(completion.centers, len(completion.axes), unseen)

    def add_rows(self, tiles: Tiles) -> float:
        """Return the weighted sum of the logarithm of each row's least value of the formula."""
        return self._completion.run(tiles, tiles.values[:0], self._sums)[1]

    def add_to(self, tally: np.ndarray, sums: OrientedSums) -> None:
        """Those of the slabs without gaps."""
        own, completion, axes = self._sums, self._completion, self._completion.axes
        # Off the axes, a centre follows the members that have each feature.
        had = own.residuals[:, : axes.shape[1]] if own.centers.size else 0 * sums.residuals
        residuals = had + (own.on_axes.residuals - had @ axes.T) @ completion.decoder
        unseen = completion.regression.scatter_of(own.unseen)
        parts = own.on_axes._replace(residuals=residuals, unseen=unseen)
        for total, part in zip((tally, *sums), (own.tally, *parts), strict=True):
            total += part
