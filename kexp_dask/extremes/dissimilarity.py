"""How unlike two series are. Each measure makes points of features, and compares points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from kexp_dask.kernels.tails import GAMMA, SCALE, SCEDASIS

# Where a series has no extremes its scedasis is 0, which has no logarithm. The mean scedasis is 1.
_LEAST_SCEDASIS = 0.01


@dataclass(frozen=True)
class PatternDissimilarity:
    """The paper's D_α. A point is the scedasis on the grid, and then the index."""

    grid: int
    alpha: float
    is_convex: bool = True
    metric: str = "sqeuclidean"

    @property
    def weights(self) -> np.ndarray:
        return np.append(self.alpha * _trapezoid_weights(self.grid), 1 - self.alpha)

    def points(self, table: np.ndarray) -> np.ndarray:
        return np.column_stack([table[:, SCEDASIS:], table[:, GAMMA]])

    def between(self, points: np.ndarray, centers: np.ndarray) -> np.ndarray:
        weights = self.weights
        timing, size = (
            cdist(points[:, part], centers[:, part], self.metric, w=weights[part])
            for part in (slice(-1), slice(-1, None))
        )
        return timing + size if self.is_convex else np.maximum(timing, size)


@dataclass(frozen=True)
class RiskDissimilarity:
    """The integral of the squared difference between points, which are log value-at-risk curves."""

    grid: int
    level: float

    @property
    def weights(self) -> np.ndarray:
        return _trapezoid_weights(self.grid)

    def points(self, table: np.ndarray) -> np.ndarray:
        height = np.log(table[:, SCALE]) - table[:, GAMMA] * np.log1p(-self.level)
        return np.log(np.maximum(table[:, SCEDASIS:], _LEAST_SCEDASIS)) + height[:, None]

    def between(self, points: np.ndarray, centers: np.ndarray) -> np.ndarray:
        return cdist(points, centers, "sqeuclidean", w=self.weights)


Dissimilarity = PatternDissimilarity | RiskDissimilarity


@dataclass(frozen=True)
class Centers:
    """Points with their measure: the functions of a table of features that a model needs."""

    measure: Dissimilarity
    points: np.ndarray

    def distances(self, table: np.ndarray) -> np.ndarray:
        """(series, clusters), NaN for an unusable series."""
        distances = self.measure.between(self.measure.points(table), self.points)
        distances[np.isnan(table[:, GAMMA])] = np.nan
        return distances

    def labels(self, table: np.ndarray) -> np.ndarray:
        return _nearest(self.distances(table))

    def totals(self, table: np.ndarray) -> np.ndarray:
        """For each cluster, sums over its members: 1, distance, log scale, index, scedasis."""
        distances = self.distances(table)
        labels = _nearest(distances)
        totals = np.empty((len(self.points), 4 + self.measure.grid))
        for cluster, row in enumerate(totals):
            members = table[labels == cluster]
            row[:2] = len(members), distances[labels == cluster, cluster].sum()
            row[2:4] = np.log(members[:, SCALE]).sum(), members[:, GAMMA].sum()
            row[4:] = members[:, SCEDASIS:].sum(axis=0)
        return totals


def _nearest(distances: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(distances[:, 0]), -1, distances.argmin(axis=1)).astype(np.int32)


def _trapezoid_weights(grid: int) -> np.ndarray:
    weights = np.full(grid, 1 / (grid - 1))
    weights[[0, -1]] /= 2
    return weights
