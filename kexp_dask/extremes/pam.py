"""Partitioning around medoids, on a matrix of dissimilarities."""

from typing import NamedTuple

import numpy as np

# A swap must gain this share of the objective, so that rounding cannot make swaps go in circles.
_LEAST_GAIN = 1e-12


class Medoids(NamedTuple):
    rows: np.ndarray
    objective: float
    n_iter: int
    converged: bool


def pam(matrix: np.ndarray, n_clusters: int, max_iter: int, rng: np.random.Generator) -> Medoids:
    """From k-means++ seeds, make the best swap of a medoid with another row, while one helps."""
    rows = _seeds(matrix, n_clusters, rng)
    for n_iter in range(1, max_iter + 1):
        objective = matrix[:, rows].min(axis=1).sum()
        after = _objectives_after_swaps(matrix, rows)
        leaving, entering = np.unravel_index(after.argmin(), after.shape)
        if after[leaving, entering] >= objective * (1 - _LEAST_GAIN):
            return Medoids(rows, objective, n_iter, converged=True)
        rows[leaving] = entering
    return Medoids(rows, matrix[:, rows].min(axis=1).sum(), max_iter, converged=False)


def _seeds(matrix: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    rows = [int(rng.integers(len(matrix)))]
    nearest = matrix[rows[0]]
    while len(rows) < n_clusters:
        # Once only copies of the seeds are left, any row that is no seed will do.
        odds = nearest if nearest.any() else 1.0 - np.isin(np.arange(len(matrix)), rows)
        rows.append(int(rng.choice(len(matrix), p=odds / odds.sum())))
        nearest = np.minimum(nearest, matrix[rows[-1]])
    return np.array(rows)


def _objectives_after_swaps(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(medoid that leaves, row that enters), in n² steps for all medoids together."""
    to_medoids = np.column_stack([matrix[:, rows], np.full(len(matrix), np.inf)])
    owners = to_medoids.argmin(axis=1)
    nearest, second = np.partition(to_medoids, 1, axis=1)[:, :2].T
    if_owner_stays = np.minimum(matrix, nearest[:, None])
    extra_if_it_leaves = np.minimum(matrix, second[:, None]) - if_owner_stays
    extras = [extra_if_it_leaves[owners == medoid].sum(axis=0) for medoid in range(len(rows))]
    return if_owner_stays.sum(axis=0) + np.array(extras)
