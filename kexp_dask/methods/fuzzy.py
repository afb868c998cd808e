"""Fuzzy K-expectiles (D'Urso et al. 2025): K-expectiles with rows weighted by membership^m."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kexp_dask.kernels.fuzzy import sum_fuzzy_sides, tabulate_memberships
from kexp_dask.kernels.nearest.losses import for_tiles
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Params, Summary
from kexp_dask.methods.expectiles import Expectiles


@dataclass(frozen=True, eq=False)
class FuzzyExpectiles(Expectiles):
    m: float = 1.5

    has_margins: ClassVar = False

    def needs_float64(self, n_clusters: int) -> bool:
        # A row shared evenly weighs K^−m, which must stay far from float32's underflow.
        return bool(self.m * np.log(n_clusters) > 30)

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        loss, sharpness = self.loss(params, dtype), (1 / params["width"]).astype(dtype)
        n_clusters, n_features = loss.centers.shape
        tally, sums = np.zeros((n_clusters, 2)), np.zeros((n_clusters, 3, n_features))
        absent = np.zeros((n_clusters, n_features))
        objective = sum(
            sum_fuzzy_sides(*tiles, for_tiles(loss, tiles), self.m, sharpness, tally, sums, absent)
            for tiles in slabs
        )
        return Summary.of(tally, objective, sums).lacking(absent)

    def memberships(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        loss = self.loss(params, dtype)
        for tiles in slabs:
            table = np.empty((len(tiles.values), len(loss.centers), ROWS), dtype)
            tabulate_memberships(*tiles, for_tiles(loss, tiles), self.m, table)
            yield table
