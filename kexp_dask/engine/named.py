"""A model that gives each row the class of the labels that it is like."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kexp_dask.engine.data.chunks import Packing
from kexp_dask.engine.labelling import Output
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.spatial.patches import Piece, Stencil, around
from kexp_dask.kernels.named.landmarks import Landmarks
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.named.description import FLOAT, Description
from kexp_dask.methods.named.regression import classed


@dataclass(frozen=True)
class Describer:
    """A `Stencil`, whose one result is a pixel's "features"."""

    description: Description
    packing: Packing

    @property
    def reach(self) -> int:
        return self.description.reach

    @property
    def depth(self) -> int:
        return self.description.n_features

    def of_patches(
        self, patches: Iterable[Tiles], heights: Iterable[int], names: Collection[str]
    ) -> Iterator[dict[str, np.ndarray]]:
        for patch, height in zip(patches, heights, strict=True):
            found = self._results(self.description.of_patch(patch, height), names)
            yield {name: each.reshape(height, -1, *each.shape[2:]) for name, each in found.items()}

    def at(self, places: np.ndarray, pieces: Sequence[Piece]) -> np.ndarray:
        """The features of some pixels of a single map. The first is NaN where one is missing."""
        (ys, xs), found = places.T, np.empty((len(places), self.depth), FLOAT)
        for some, box, patch in around(self, ys, xs, pieces):
            features, weights = self.description.of_patch(patch, box.shape[0])
            line = len(features) // box.shape[0] * ROWS
            at = (ys[some] - box.top) * line + xs[some] - box.left + self.reach
            found[some] = features[at // ROWS, :, at % ROWS]
            found[some[weights.ravel()[at] < 0], 0] = np.nan
        return found

    def objective(self, patch: Tiles) -> float:
        return 0.0

    def _results(self, features: Tiles, names: Collection[str]) -> dict[str, np.ndarray]:
        return {"features": features.values.swapaxes(1, 2)}


@dataclass(frozen=True)
class _Namer(Describer):
    landmarks: Landmarks
    values: np.ndarray

    def _results(self, features: Tiles, names: Collection[str]) -> dict[str, np.ndarray]:
        return classed(self.landmarks, self.values, features, names)


@dataclass(frozen=True, kw_only=True)
class NamedPredictor(Predictor):
    """Its method and parameters are those of the few clusters that its description comes from."""

    description: Description
    landmarks: Landmarks
    values: np.ndarray  # the label of each class

    def _row_of_shares(self, packing: Packing) -> Output:
        return Output((len(self.values),), FLOAT)

    def _stencil(self, packing: Packing, width: int) -> Stencil:
        return _Namer(self.description, packing, self.landmarks, self.values)

    def _of_slabs(
        self, slabs: Iterable[Tiles], names: Collection[str], dtype: np.dtype
    ) -> Iterator[tuple[Tiles, dict[str, np.ndarray]]]:
        for tiles in slabs:
            features = self.description.of_rows(tiles)
            yield tiles, classed(self.landmarks, self.values, features, names)
