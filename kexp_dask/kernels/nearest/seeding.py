"""Greedy k-means++."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.vectors import (
    ROWS,
    Vec,
    fma,
    full,
    load,
    maximum,
    minimum,
    store,
    total,
)


@inline
def _squared_distance(values: np.ndarray, t: int, row: int) -> Vec:
    result = full(values, 0)
    for j in range(values.shape[1]):
        d = load(values, (t, j)) - values[row // ROWS, j, row % ROWS]
        result = fma(d, d, result)
    return result


@inline
def _draw(weights: np.ndarray, closest: np.ndarray, cumulative: np.ndarray, draw: float) -> int:
    """A row with probability proportional to weight·closest: first its tile, then the lane."""
    target = draw * cumulative[-1]
    t = 0
    while t < len(cumulative) - 1 and cumulative[t] <= target:
        t += 1
    reached = cumulative[t - 1] if t else 0.0
    lane = 0
    for i in range(ROWS):
        if weights[t, i] > 0 and closest[t, i] > 0 and reached <= target:
            reached += weights[t, i] * closest[t, i]
            lane = i
    return t * ROWS + lane


@kernel
def choose_seeds(
    values: np.ndarray,
    weights: np.ndarray,
    draws: np.ndarray,  # (clusters, trials), uniform on [0, 1)
    closest: np.ndarray,  # scratch: (tiles, ROWS), all 1
    seeds: np.ndarray,  # out: (clusters,) row numbers
) -> None:
    """Each seed after the first is the one of several draws that lowers the squared error most."""
    cumulative = np.empty(len(values))
    candidates = np.empty(draws.shape[1], np.intp)
    errors = np.empty(draws.shape[1])
    for k in range(len(seeds)):
        running = 0.0
        for t in range(len(values)):
            if k > 0:
                distance = _squared_distance(values, t, seeds[k - 1])
                store(closest, (t,), minimum(distance, load(closest, (t,))) if k > 1 else distance)
            running += total(load(closest, (t,)) * maximum(load(weights, (t,)), 0))
            cumulative[t] = running

        for trial in range(len(candidates)):
            candidates[trial] = _draw(weights, closest, cumulative, draws[k, trial])
            errors[trial] = 0
        for t in range(len(values) if k > 0 else 0):
            weight = maximum(load(weights, (t,)), 0)
            for trial in range(len(candidates)):
                distance = _squared_distance(values, t, candidates[trial])
                errors[trial] += total(minimum(distance, load(closest, (t,))) * weight)
        best = 0
        for trial in range(len(candidates)):
            if errors[trial] < errors[best]:
                best = trial
        seeds[k] = candidates[best]
