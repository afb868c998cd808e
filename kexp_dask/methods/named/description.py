"""What a row is compared by: its place along a few axes and, in an image, its surroundings."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.named.neighbourhood import REACH, described
from kexp_dask.kernels.named.placing import place_rows
from kexp_dask.kernels.oriented.loss import decoder_of
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_empty, contiguous
from kexp_dask.methods.base import Params, ratio

WIDTH = 2 * REACH + 1  # of the neighbourhood
FLOAT = np.dtype(np.float32)
# Added to each variance within the clusters, as a share of their mean: the least are only noise.
_FLOOR = 0.05
# The say of the pixel, its two blends, its window's mean and its texture.
_SAY = 1.0, 1.0, 0.8, 0.5, 0.3


class Description(NamedTuple):
    """It owes nothing to the labels. All is in working units."""

    origin: np.ndarray  # (p,)
    axes: np.ndarray  # (r, p), along which what varies within a cluster counts for little
    loadings: np.ndarray  # (p, r): with the `noise`, a factor model that fills a row's gaps
    noise: float
    has_neighbourhood: bool

    @classmethod
    def of(cls, clusters: Params, has_neighbourhood: bool) -> "Description":
        """From the parameters of a few oriented clusters."""
        in_use = np.any(clusters["axes"], axis=1)
        in_use[0] |= not in_use.any()
        axes, shares = clusters["axes"][in_use], clusters["proportions"]
        origin, decoder = shares @ clusters["centers"], decoder_of(axes)
        within = np.tensordot(shares, clusters["covariances"], 1)[np.ix_(in_use, in_use)]
        offsets = (clusters["centers"] - origin) @ axes.T
        loadings = decoder.T @ np.linalg.cholesky(within + offsets.T * shares @ offsets)
        # The floor is for components of unit length, so that the minor ones stay minor.
        lengths = np.linalg.norm(decoder, axis=1)
        variances, vectors = np.linalg.eigh(within * np.outer(lengths, lengths))
        factors = np.sqrt(ratio(np.ones(()), np.maximum(variances, 0) + _FLOOR * variances.mean()))
        whitening = (vectors * factors) @ vectors.T * lengths
        return cls(origin, whitening @ axes, loadings, float(clusters["noise"]), has_neighbourhood)

    @property
    def reach(self) -> int:
        return REACH * self.has_neighbourhood

    @property
    def n_features(self) -> int:
        return 4 * len(self.axes) + 1 if self.has_neighbourhood else len(self.axes)

    @property
    def families(self) -> np.ndarray:
        """Marks the features of each block, and then those of each axis."""
        r = len(self.axes)
        blocks, axes = np.divmod(np.arange(self.n_features), r)
        is_along = blocks < len(_SAY) - 1
        return np.vstack([np.eye(blocks.max() + 1)[blocks].T, np.eye(r)[axes].T * is_along])

    def factors(self, features: np.ndarray) -> np.ndarray:
        """For each feature: they give each block of these rows its say in their variance."""
        blocks = np.arange(self.n_features) // len(self.axes)
        spreads = np.sqrt(np.bincount(blocks, features.var(axis=0, dtype=np.float64)))
        # A block that hardly varies among a few labels must not be blown up.
        spreads = np.maximum(spreads, 0.1 * np.minimum(spreads.max(), 1))
        return ratio(np.array(_SAY[: len(spreads)]), spreads)[blocks]

    def texture(self, features: np.ndarray) -> np.ndarray:
        """How much each row differs from its neighbours, and those from theirs."""
        return features[:, -1] if self.has_neighbourhood else np.zeros(len(features))

    def of_rows(self, tiles: Tiles) -> Tiles:
        """Their places along the axes."""
        places = aligned_empty((len(tiles.values), len(self.axes), ROWS), FLOAT)
        (origin,), model = contiguous(tiles.values.dtype, self.origin), (self.axes, self.loadings)
        place_rows(*tiles, origin, *contiguous(FLOAT, *model), self.noise, places)
        return Tiles(places, tiles.weights.astype(FLOAT, copy=False))

    def of_patch(self, tiles: Tiles, height: int) -> Tiles:
        """From whole lines, with the `reach` above and below them, to those `height` lines."""
        places, weights = self.of_rows(tiles)
        if not self.has_neighbourhood:
            return Tiles(places, weights)
        weights = weights.reshape(height + 2 * REACH, -1, ROWS)
        features = described(places.reshape(*weights.shape[:2], -1, ROWS), weights)
        inner = weights[REACH:-REACH].reshape(-1, ROWS)
        return Tiles(features.reshape(len(inner), -1, ROWS), inner)
