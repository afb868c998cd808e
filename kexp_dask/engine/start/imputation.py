"""Likely values for the gaps of a sample, from which to choose axes and seeds.

A feature's mean would do for scattered gaps. But a cloud takes the same features from many rows,
and filled with means those would form a component, and then a class.
"""

import numpy as np

from kexp_dask.methods.base import ratio

_RANK, _STEPS = 12, 25
_MOST_VALUES = 2**17  # from which the components are learned
_LEAST_NOISE = 1e-3


def imputed(rows: np.ndarray) -> np.ndarray:
    """With its expectation under probabilistic principal components in each NaN."""
    present = ~np.isnan(rows)
    counts = present.sum(axis=0)
    mean = ratio(np.nansum(rows, axis=0), counts)
    spread = np.sqrt(ratio(np.nansum((rows - mean) ** 2, axis=0), counts))
    scores = ratio(np.nan_to_num(rows - mean), spread)
    some = slice(max(_MOST_VALUES // rows.shape[1], 16 * _RANK))
    loadings, noise = _fit(scores[some], present[some])
    places, _ = _places(scores, present, loadings, noise)
    return np.where(present, rows, mean + spread * (places @ loadings.T))


def _fit(scores: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, float]:
    """By expectation and maximisation (Tipping & Bishop 1999). The last loading is an offset."""
    _, sizes, directions = np.linalg.svd(scores, full_matrices=False)
    rank = min(_RANK, max(len(sizes) - 1, 1))
    loadings = np.pad(directions[:rank].T * sizes[:rank] / np.sqrt(len(scores)), ((0, 0), (0, 1)))
    noise = 0.5
    for _ in range(_STEPS):
        places, doubts = _places(scores, present, loadings, noise)
        squares = doubts + places[:, None] * places[..., None]
        gram = (present.T @ squares.reshape(len(scores), -1)).reshape(-1, rank + 1, rank + 1)
        crossed = scores.T @ places
        loadings = np.linalg.solve(gram + np.eye(rank + 1), crossed[..., None])[..., 0]
        left = np.sum(scores**2) - np.sum(loadings * crossed)
        noise = max(left / max(present.sum(), 1), _LEAST_NOISE)
    return loadings, noise


def _places(
    scores: np.ndarray, present: np.ndarray, loadings: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected components and their covariance."""
    axes, rank = loadings[:, :-1], loadings.shape[1] - 1
    # Rows under one cloud share their pattern of gaps, and so one inverse.
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, firsts, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    products = (axes[:, None] * axes[..., None]).reshape(len(axes), -1)
    grams = (present[firsts] @ products).reshape(-1, rank, rank)
    inverses = np.linalg.inv(grams + noise * np.eye(rank))[pattern]
    places = np.einsum("nij,nj->ni", inverses, (scores - present * loadings[:, -1]) @ axes)
    return np.pad(places, ((0, 0), (0, 1)), constant_values=1), np.pad(
        noise * inverses, ((0, 0), (0, 1), (0, 1))
    )
