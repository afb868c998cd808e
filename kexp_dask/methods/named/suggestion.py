"""The rows whose labels would help most.

Take each class's score for a Gaussian process. A label then lowers the variance of all that is like
it, by an amount that does not depend on what the label says. Each next row is the one that lowers
most of it, over the rows whose class is in doubt.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from kexp_dask.kernels.named.landmarks import Landmarks
from kexp_dask.methods.named.description import Description
from kexp_dask.methods.named.regression import median_distance, scores_of

_WIDTH = 0.3  # the kernel's unit of distance, in median distances between rows
_NOISE = 0.05
_DOUBTFUL = 0.1  # about this share of the rows count, once there are labels of two classes
# Until then, a row counts for less by this power of the number that are like it, so that rare
# covers are found. Later that would favour mixed pixels.
_LEVELLING = 0.4
_MOST_LABELLED = 1024


def best_rows(
    description: Description,
    candidates: np.ndarray,
    labelled: np.ndarray,
    landmarks: Landmarks | None,
    count: int,
) -> list[int]:
    """The best first. Both sets of rows are the `description`'s features."""
    factors = description.factors(candidates)
    factors /= _WIDTH * median_distance(candidates * factors) or 1
    rows = candidates * factors
    covariance = _covariance(rows, rows)
    alike, texture = covariance**2, description.texture(candidates)
    weights = alike.sum(axis=1) ** -_LEVELLING
    # People can hardly label an edge. But towns are rough throughout, so a row's texture is ranked
    # among those like it too.
    among_alike = np.average(texture < texture[:, None], axis=1, weights=alike)
    preference = 1 - (among_alike + _ranks(texture)) / 2
    if len(labelled):
        known = labelled[:: -(-len(labelled) // _MOST_LABELLED)] * factors
        root = cholesky(_covariance(known, known) + _NOISE * np.eye(len(known)), lower=True)
        explained = solve_triangular(root, _covariance(known, rows), lower=True)
        covariance -= explained.T @ explained
    if landmarks is not None:
        *_, second, first = np.sort(scores_of(landmarks, candidates)).T
        weights = np.exp(-_ranks(first - second) / _DOUBTFUL)

    variances, squares = np.diag(covariance).copy(), covariance**2 @ weights
    steps, chosen = np.zeros((min(count, len(rows)), len(rows))), list[int]()
    for n in range(len(steps)):
        gains = preference * np.maximum(squares, 0) / (variances + _NOISE)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        # The covariance is now the first one less stepsᵀ·steps, and is never formed.
        taken = steps[:n]
        step = (covariance[best] - taken[:, best] @ taken) / np.sqrt(variances[best] + _NOISE)
        pulled = covariance @ (weights * step) - taken @ (weights * step) @ taken
        squares += step * (step * (weights @ step**2) - 2 * pulled)
        variances -= step**2
        steps[n] = step
    return chosen


def _ranks(values: np.ndarray) -> np.ndarray:
    return rankdata(values) / len(values)


def _covariance(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Matérn's, of order 3/2. With the map's heavier tail, a rare cover would seem explained."""
    distances = cdist(rows, others)
    return (1 + distances) * np.exp(-distances)
