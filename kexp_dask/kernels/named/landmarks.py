"""Each class's score in a row: a weighted sum of its likeness to some landmarks.

Likeness is 1/(1 + d²). The square is expanded, which halves the work. That is safe here: rows are
centred on the labels, whose spread is about 1, so its rounding is lost beside the 1.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import exp
from kexp_dask.kernels.simd.vectors import (
    HALF,
    ROWS,
    any_of,
    filled_half,
    fma,
    load_half,
    maximum,
    store,
    where,
)
from kexp_dask.kernels.tiles import MISSING, tile_buffer


class Landmarks(NamedTuple):
    origin: np.ndarray  # (features,)
    factors: np.ndarray  # (features,) which make the kernel's width 1
    basis: np.ndarray  # (dimensions, features) orthonormal rows, in whose span the landmarks lie
    points: np.ndarray  # (landmarks, dimensions)
    coefficients: np.ndarray  # (classes, landmarks)


@inline
def _multiply(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Two lines at a time, which share their loads."""
    last = np.uintp(len(matrix) - 1)
    for i in range(np.uintp(0), np.uintp(len(matrix)), np.uintp(2)):
        first, second, other = filled_half(out, 0), filled_half(out, 0), min(i + np.uintp(1), last)
        for j in range(np.uintp(matrix.shape[1])):
            x = load_half(vectors, (j,))
            first, second = fma(x, matrix[i, j], first), fma(x, matrix[other, j], second)
        store(out, (i,), first)
        store(out, (other,), second)


@inline
def _score(
    features: np.ndarray, t: int, lane: int, model: Landmarks, lengths: np.ndarray, work: np.ndarray
) -> None:
    """Put the scores in work[0]."""
    own = filled_half(work, 1)
    for j in range(np.uintp(features.shape[1])):
        x = (load_half(features, (t, j, lane)) - model.origin[j]) * model.factors[j]
        store(work, (0, j), x)
        own = fma(x, x, own)
    _multiply(model.basis, work[0], work[1])
    _multiply(model.points, work[1], work[2])
    for m in range(np.uintp(len(lengths))):
        store(work, (2, m), 1 / fma(load_half(work, (2, m)), -2, own + lengths[m]))
    _multiply(model.coefficients, work[2], work[0])


@kernel
def class_rows(
    features: np.ndarray,  # (tiles, features, ROWS) float32
    weights: np.ndarray,  # float32
    model: Landmarks,  # float32
    values: np.ndarray,  # (classes,) float32: the label of each
    labels: np.ndarray,  # out: (tiles, ROWS) int32
    confidence: np.ndarray,  # out: (tiles, ROWS); NaN in skipped rows
    memberships: np.ndarray,  # out: (tiles or none, classes, ROWS), in proportion to exp(score)
) -> None:
    n_lines = max(features.shape[1], len(values), len(model.points))
    work = tile_buffer(3, n_lines // 2 + 1, features).reshape(3, -1, HALF)
    lengths = np.zeros(len(model.points), features.dtype)
    for m, i in np.ndindex(model.points.shape):
        lengths[m] += model.points[m, i] * model.points[m, i]
    for t in range(len(features)):
        for lane in range(0, ROWS, HALF):
            is_there = load_half(weights, (t, lane)) >= 0
            if any_of(is_there):
                _score(features, t, lane, model, lengths, work)
            best, leader = load_half(work, (0, 0)), filled_half(work, values[0])
            for k in range(1, len(values)):
                score = load_half(work, (0, k))
                best, leader = maximum(score, best), where(score > best, values[k], leader)
            norm = filled_half(work, 0)
            for k in range(len(values)):
                share = exp(load_half(work, (0, k)) - best)
                store(work, (0, k), share)
                norm = norm + share
            inverse = where(is_there, 1 / norm, np.nan)
            store(labels, (t, lane), where(is_there, leader, MISSING))
            store(confidence, (t, lane), inverse)
            for k in range(len(values) if len(memberships) else 0):
                store(memberships, (t, k, lane), load_half(work, (0, k)) * inverse)
