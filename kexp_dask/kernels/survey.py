"""Kernels of the first look at the data: the lottery for the sample, and feature moments."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.vectors import full, load, maximum, minimum, store, total, where


@inline
def _splitmix64(state: np.uint64) -> np.uint64:
    """One-to-one, so no two rows share a ticket."""
    z = state * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def draw_tickets(
    line_starts: np.ndarray,  # uint64: seed + the position of the first row of each line
    line_length: int,
    limit: np.uint64,
    rows: np.ndarray,  # out: the rows, numbered in the block, whose ticket is within the limit
    tickets: np.ndarray,  # out: their tickets
) -> int:
    """Give each row a pseudo-random ticket from its position; return how many are kept."""
    kept = 0
    for line in range(len(line_starts)):
        for i in range(line_length):
            ticket = _splitmix64(line_starts[line] + np.uint64(i))
            if ticket <= limit:
                rows[kept], tickets[kept] = line * line_length + i, ticket
                kept += 1
    return kept


@kernel
def draw_stakes(
    line_starts: np.ndarray,  # as for `draw_tickets`
    line_length: int,
    scale: float,
    least: float,
    stakes: np.ndarray,  # out: scale / a draw from (0, 1] for each row, or 0 if that is too little
) -> None:
    for line in range(len(line_starts)):
        for i in range(line_length):
            # The low bits: the high ones chose the sample.
            draw = np.int32(_splitmix64(line_starts[line] + np.uint64(i)) & np.uint64(2**31 - 1))
            stake = np.float32(scale * 2**31) / (np.float32(draw) + np.float32(1))
            stakes[np.uintp(line * line_length + i)] = (
                stake if stake >= np.float32(least) else np.float32(0)
            )


@kernel
def sum_moments(
    values: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,  # (features,) float64, near the data
    sums: np.ndarray,  # added to: (3, features), Σw, Σw·d and Σw·d²
    extremes: np.ndarray,  # in and out: (2, features, ROWS), the least and greatest of each lane
) -> None:
    for j in range(values.shape[1]):
        low, high = load(extremes, (0, j)), load(extremes, (1, j))
        mass, first, second = full(origin, 0), full(origin, 0), full(origin, 0)
        for t in range(len(values)):
            x, weight = load(values, (t, j)), maximum(load(weights, (t,)), 0)
            x, weight = where(x != x, origin[j], x), where(x != x, 0, weight)
            low = where(weight > 0, minimum(x, low), low)
            high = where(weight > 0, maximum(x, high), high)
            d = full(origin, x) - origin[j]
            mass = weight + mass
            first = weight * d + first
            second = weight * d * d + second
        store(extremes, (0, j), low)
        store(extremes, (1, j), high)
        sums[0, j] += total(mass)
        sums[1, j] += total(first)
        sums[2, j] += total(second)
