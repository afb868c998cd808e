"""The oriented method on rows with gaps."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.losses import TableLoss, label_rows
from kexp_dask.kernels.marginal import Marginal, add_off_axis_parts, tabulate_marginals
from kexp_dask.kernels.oriented import OrientedLoss
from kexp_dask.kernels.simd import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_zeros
from kexp_dask.methods.base import Params, ratio

# Along an axis, whose features have a variance of 1. Float32 still resolves a cluster beside it.
_UNKNOWN_VARIANCE = 1e3


class Completed(NamedTuple):
    tiles: Tiles  # with what each row's cluster expects in its gaps
    table: np.ndarray
    pulls: np.ndarray
    # What such expected values lack. Without it, a cluster under a cloud would shrink away.
    unseen_scatter: np.ndarray


class Marginals(NamedTuple):
    whole: tuple[np.ndarray, np.ndarray, OrientedLoss]  # origin, axes and loss of complete rows
    model: Marginal
    off_axes: np.ndarray

    @classmethod
    def of(
        cls,
        params: Params,
        whole: tuple[np.ndarray, np.ndarray, OrientedLoss],
        tail: float,
        exponent: float,
    ) -> "Marginals":
        axes, dtype = params["axes"], whole[0].dtype
        origin = (params["proportions"] @ params["centers"]).astype(dtype)
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        decoder, centers = ratio(axes, lengths**2).T, (params["centers"] - origin) @ axes.T
        parts = origin, ratio(axes, lengths), lengths[:, 0], decoder, centers, params["covariances"]
        noise = float(params["noise"])
        scalars = noise, noise / _UNKNOWN_VARIANCE, float(tail), float(exponent)
        arrays = (np.array(part, dtype, order="C") for part in parts)
        model = Marginal._make((*arrays, np.log(params["proportions"]), *scalars))
        off_axes = params["centers"] - origin - centers @ decoder.T
        return cls(whole, model, np.array(off_axes, dtype, order="C"))

    def table(self, tiles: Tiles) -> np.ndarray:
        """(tiles, clusters, ROWS) values of the oriented formula."""
        return self._tabulate(tiles, tiles.values[:0]).table

    def _tabulate(self, tiles: Tiles, filled: np.ndarray) -> Completed:
        shapes = self.model.covariances.astype(np.float64)
        table = aligned_zeros((len(tiles.values), len(shapes), ROWS), tiles.values.dtype)
        precisions, masses = np.zeros(shapes.shape), np.zeros(len(shapes))
        pulls = np.zeros_like(tiles.weights)
        tabulate_marginals(
            *tiles, *self.whole, self.model, table, filled, pulls, precisions, masses
        )
        precisions += np.tril(precisions, -1).swapaxes(1, 2)
        unseen_scatter = masses[:, None, None] * shapes - shapes @ precisions @ shapes
        return Completed(Tiles(filled, tiles.weights), table, pulls, unseen_scatter)

    def labels(self, tiles: Tiles, table: np.ndarray) -> np.ndarray:
        labels = np.empty(tiles.weights.shape, np.int32)
        label_rows(table, tiles.weights, TableLoss(self.off_axes), labels)
        return labels

    def completed(self, tiles: Tiles) -> Completed:
        filled = aligned_zeros(tiles.values.shape, tiles.values.dtype)
        completed = self._tabulate(tiles, filled)
        if len(self.model.lengths) < tiles.values.shape[1]:
            labels = self.labels(tiles, completed.table)
            add_off_axis_parts(tiles.values, labels, self.off_axes, filled)
        return completed
