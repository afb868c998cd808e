"""Spreading the labels' classes to all that is like them, by kernel ridge regression."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist, pdist

from kexp_dask.kernels.named.landmarks import Landmarks, class_rows
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_empty, contiguous
from kexp_dask.methods.named.description import FLOAT, Description
from kexp_dask.methods.named.relevance import likeness, relevance

# The kernel's unit of distance, in median distances between labels.
_WIDTH = 1.4
_RIDGE = 0.1
# Without it, close landmarks get huge coefficients that cancel, which float32 cannot follow.
_JITTER = 1e-4
# Memberships are in proportion to exp(score · this), which makes them about as often right.
_SHARPNESS = 5.5
# These bound the cost of a pixel.
_MOST_DIMENSIONS, _MOST_LANDMARKS, _MOST_OF_A_CLASS = 16, 1024, 64
_MEDIAN_ROWS, _LLOYD_STEPS = 512, 8


class Spread(NamedTuple):
    landmarks: Landmarks
    held_out: np.ndarray  # (labels, classes): the memberships that the other groups give


def median_distance(rows: np.ndarray) -> float:
    """Between those that differ; 0 if none do."""
    distances = pdist(rows[:: -(-len(rows) // _MEDIAN_ROWS)])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def metric(
    description: Description, features: np.ndarray, classes: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """A factor for each feature, under which the kernel's width is 1."""
    factors = description.factors(features)
    factors /= _WIDTH * median_distance(features * factors) or 1
    # One row of each group, or a polygon's own surroundings would seem to tell its class.
    apart = np.sort(np.unique(np.column_stack([groups, classes]), axis=0, return_index=True)[1])
    rows = (features[apart] - features.mean(axis=0)) * factors
    return factors * relevance(rows, classes[apart], description.families, _RIDGE)


def spread(
    features: np.ndarray,
    factors: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
) -> Spread:
    """From labelled rows, in random order within each class. Classes are numbered from 0."""
    origin = features.mean(axis=0, dtype=np.float64)
    rows, n_classes = (features - origin) * factors, classes.max() + 1
    basis = np.linalg.eigh(rows.T @ rows)[1].T[::-1][:_MOST_DIMENSIONS]
    most = min(_MOST_OF_A_CLASS, _MOST_LANDMARKS // n_classes)
    points = np.vstack([centres_of(rows[classes == k] @ basis.T, most) for k in range(n_classes)])

    # In these coordinates the kernel's norm is the plain one, so plain ridge regression remains.
    root = cholesky(likeness(points, points) + _JITTER * np.eye(len(points)), lower=True)
    alike = likeness(rows, points @ basis)
    gains = np.sqrt(weights)[:, None]
    design = solve_triangular(root, alike.T, lower=True, overwrite_b=True).T
    design *= gains
    outer = cholesky(design.T @ design + _RIDGE * np.eye(len(points)), lower=True)
    hat = solve_triangular(outer, design.T, lower=True, overwrite_b=True).T  # H = hat·hatᵀ
    targets = (np.eye(n_classes)[classes] - 1 / n_classes) * gains
    solution = hat.T @ targets
    scores = (targets - _held_out_residuals(hat, targets - hat @ solution, groups)) / gains
    for triangle in outer, root:
        solution = solve_triangular(triangle, solution, lower=True, trans="T")
    shares = np.exp(_SHARPNESS * (scores - scores.max(axis=1, keepdims=True)))
    landmarks = Landmarks(origin, factors, basis, points, _SHARPNESS * solution.T)
    return Spread(landmarks, shares / shares.sum(axis=1, keepdims=True))


def scores_of(landmarks: Landmarks, features: np.ndarray) -> np.ndarray:
    """(rows, classes), for a few rows."""
    rows = (features - landmarks.origin) * landmarks.factors
    return likeness(rows, landmarks.points @ landmarks.basis) @ landmarks.coefficients.T


def classed(
    landmarks: Landmarks, values: np.ndarray, features: Tiles, names: Collection[str]
) -> dict[str, np.ndarray]:
    """(tiles, ROWS) "labels" and "confidence", and (tiles, ROWS, classes) "memberships"."""
    n_tiles = len(features.values)
    labels = aligned_empty((n_tiles, ROWS), np.int32)
    confidence = aligned_empty((n_tiles, ROWS), FLOAT)
    table = aligned_empty((n_tiles * ("memberships" in names), len(values), ROWS), FLOAT)
    *model, values = contiguous(FLOAT, *landmarks, values)
    class_rows(*features, Landmarks(*model), values, labels, confidence, table)
    found = {"labels": labels, "confidence": confidence, "memberships": table.swapaxes(1, 2)}
    return {name: found[name] for name in names}


def centres_of(rows: np.ndarray, most: int) -> np.ndarray:
    """The rows themselves, or else their k-means centres, started from the first ones."""
    centres = rows[:most].copy()
    for _ in range(_LLOYD_STEPS * (len(rows) > most)):
        members = np.eye(most)[cdist(rows, centres, "sqeuclidean").argmin(axis=1)]
        counts = members.sum(axis=0)[:, None]
        np.divide(members.T @ rows, counts, out=centres, where=counts > 0)
    return centres


def _held_out_residuals(hat: np.ndarray, residuals: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Those of a fit without each row's group: (I − H)⁻¹ of the group's own, with no new fit."""
    result = residuals / (1 - np.einsum("ij,ij->i", hat, hat))[:, None]
    order = np.argsort(groups, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        own, left = hat[members], residuals[members]
        if len(members) > hat.shape[1]:
            inner = np.eye(hat.shape[1]) - own.T @ own
            result[members] = left + own @ np.linalg.solve(inner, own.T @ left)
        elif len(members) > 1:
            result[members] = np.linalg.solve(np.eye(len(members)) - own @ own.T, left)
    return result
