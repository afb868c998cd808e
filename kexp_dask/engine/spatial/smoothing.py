"""Neighbours help to decide a pixel's cluster."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kexp_dask.engine.data.chunks import Packing
from kexp_dask.kernels.memberships import weigh_neighbours
from kexp_dask.kernels.simd.unrolling import as_size
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method, Params

WIDEST_WINDOW = 99


@dataclass(frozen=True)
class Smoother:
    """A `Stencil`."""

    method: Method
    params: Params
    packing: Packing
    width: int

    @property
    def reach(self) -> int:
        return self.width // 2

    @property
    def depth(self) -> int:
        return len(self.params["centers"])

    def of_patches(
        self, patches: Iterable[Tiles], heights: Iterable[int], names: Collection[str]
    ) -> Iterator[dict[str, np.ndarray]]:
        tables = self.method.memberships(self.params, patches, self.packing.dtype)
        for table, height in zip(tables, heights, strict=True):
            shares = table.reshape(height + 2 * self.reach, -1, self.depth, ROWS)
            labels = np.empty((height, shares.shape[1] * ROWS), np.int32)
            confidence = np.empty(
                (height * (set(names) != {"labels"}), labels.shape[1]), table.dtype
            )
            memberships = np.empty(
                (self.depth * ("memberships" in names), *labels.shape), table.dtype
            )
            weigh_neighbours(shares, as_size(self.width), labels, confidence, memberships)
            found = {"labels": labels, "confidence": confidence}
            yield {name: found.get(name, np.moveaxis(memberships, 0, -1)) for name in names}

    def objective(self, patch: Tiles) -> float:
        return self.method.objective(self.params, patch)
