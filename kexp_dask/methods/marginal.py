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

    def table(self, tiles: Tiles, filled: np.ndarray | None = None) -> np.ndarray:
        """(tiles, clusters, ROWS) values of the oriented formula."""
        values = tiles.values
        table = aligned_zeros((len(values), len(self.off_axes), ROWS), values.dtype)
        tabulate_marginals(
            *tiles, *self.whole, self.model, table, values[:0] if filled is None else filled
        )
        return table

    def labels(self, tiles: Tiles, table: np.ndarray) -> np.ndarray:
        labels = np.empty(tiles.weights.shape, np.int32)
        label_rows(table, tiles.weights, TableLoss(self.off_axes), labels)
        return labels

    def completed(self, tiles: Tiles) -> tuple[Tiles, np.ndarray]:
        """The rows with what their own clusters expect in the gaps, and their table."""
        filled = aligned_zeros(tiles.values.shape, tiles.values.dtype)
        table = self.table(tiles, filled)
        if len(self.model.lengths) < tiles.values.shape[1]:
            add_off_axis_parts(tiles.values, self.labels(tiles, table), self.off_axes, filled)
        return Tiles(filled, tiles.weights), table
