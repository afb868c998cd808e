"""The scatter that rows lack when `factors` have filled their gaps.

Filling is a linear map M = D + A·(D·Ψ⁻¹·Λ)ᵀ, where D keeps the features that a row has, and A is
Λ·N⁻¹ in its gaps. So rows of covariance Σ lack Σ − M·Σ·Mᵀ. Adding that back also undoes what
the shared factors get wrong about a cluster's own correlations.

It depends on the gaps alone. With few axes, rows are only counted by their gaps until a task ends.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.oriented.gaps.factors import FACTORS, N_FACTORS, Factors, factorise_present
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    at,
    clear,
    copy,
    dot,
    get,
    n_entries,
    put,
    solve,
    vectors,
)
from kexp_dask.kernels.simd.unrolling import as_size, registers
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    ROWS,
    filled_quarter,
    fma,
    full,
    load,
    load_quarter,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import tile_buffer

_SQUARE, _LINE = as_size(N_FACTORS**2), N_FACTORS * QUARTER


@kernel
def add_unseen(
    tiles: np.ndarray,  # (tiles, axes or more, ROWS), with NaN in the gaps
    pulls: np.ndarray,  # (tiles, ROWS)
    factors: Factors,
    covariance: np.ndarray,  # (axes, axes)
    scatter: np.ndarray,  # added to: (triangle,)
) -> None:
    n = len(covariance)
    room = registers(FACTORS, tiles), registers(FACTORS, tiles), registers(FACTORS, tiles)
    lines = vectors(2, n_entries(n), tiles)
    lines[:] = 0
    sides = vectors(2 * n, N_FACTORS, tiles)
    _add_layers(tiles, pulls, factors, covariance, room, lines[0], sides[:n], sides[n:], lines[1])
    for e in range(n_entries(n)):
        scatter[e] += total(get(lines[1], e))


@inline
def _add_layers(
    tiles: np.ndarray,
    pulls: np.ndarray,
    factors: Factors,
    covariance: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    present: np.ndarray,
    left: np.ndarray,  # scratch for A, by rows
    right: np.ndarray,  # and for V, such that M·Σ·Mᵀ = D·Σ·D + A·Vᵀ + V·Aᵀ
    sums: np.ndarray,
) -> None:
    n, (line, square, factor) = len(covariance), room
    for t in range(len(tiles)):
        for first in range(0, ROWS, QUARTER):
            for a in range(n):
                x = load_quarter(tiles, (t, a, first))
                put(present, a, where(x != x, filled_quarter(tiles, 0), 1))
            factorise_present(n, factors, present, line, square, factor)
            for a in range(n):
                clear(FACTORS, line)
                add_multiple(FACTORS, line, 1 - get(present, a), factors.loadings[a])
                solve(FACTORS, factor, line)
                copy(FACTORS, line, left[a])
            _find_right(factors, covariance, present, left, right, line, square)
            pull = load_quarter(pulls, (t, first))
            for a in range(n):
                for b in range(a + 1):
                    lack = (1 - get(present, a) * get(present, b)) * covariance[a, b]
                    lack = lack - dot(FACTORS, left[a], right[b]) - dot(FACTORS, right[a], left[b])
                    put(sums, at(a, b), fma(pull, lack, get(sums, at(a, b))))


@inline
def _find_right(
    factors: Factors,
    covariance: np.ndarray,
    present: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    line: np.ndarray,
    square: np.ndarray,
) -> None:
    """V = Y + A·Z/2, with Y = D·Σ·D·Ψ⁻¹·Λ and Z = ΛᵀΨ⁻¹·Y."""
    clear(_SQUARE, square)
    for a in range(len(covariance)):
        clear(FACTORS, line)
        for b in range(len(covariance)):
            add_multiple(FACTORS, line, get(present, b) * covariance[a, b], factors.scorings[b])
        for f in range(N_FACTORS):
            put(right[a], f, get(line, f) * get(present, a))
            add_multiple(FACTORS, square[f * _LINE :], get(right[a], f), factors.scorings[a])
    for a in range(len(covariance)):
        for f in range(N_FACTORS):
            more = dot(FACTORS, left[a], square[f * _LINE :])
            put(right[a], f, fma(more, 0.5, get(right[a], f)))


@kernel
def count_patterns(
    n_axes: int,
    tiles: np.ndarray,
    pulls: np.ndarray,
    counts: np.ndarray,  # added to: (2^axes,), with a bit for each gap
) -> None:
    codes = np.empty(ROWS, np.int32)
    for t in range(len(tiles)):
        code = full(tiles, 0)
        for a in range(n_axes - 1, -1, -1):
            x = load(tiles, (t, a))
            code = where(x != x, code + code + 1, code + code)
        store(codes, (0,), code)
        for i in range(ROWS):
            counts[np.uintp(codes[i])] += pulls[t, i]


@kernel
def add_counted(
    counts: np.ndarray,  # (clusters, 2^axes)
    factors: Factors,
    covariances: np.ndarray,  # (clusters, axes, axes)
    scatters: np.ndarray,  # added to: (clusters, triangle)
) -> None:
    n_tiles, n_axes = counts.shape[1] // ROWS + 1, covariances.shape[1]
    tiles = tile_buffer(n_tiles, n_axes, covariances)
    codes, pulls = np.empty(n_tiles * ROWS, np.int32), np.empty(n_tiles * ROWS, tiles.dtype)
    for k in range(len(counts)):
        n = 0
        for code in range(1, counts.shape[1]):
            codes[n], pulls[n] = code, counts[k, code]
            n += counts[k, code] > 0
        n_used = -(-n // ROWS)
        codes[n : n_used * ROWS], pulls[n : n_used * ROWS] = 0, 0
        for t in range(n_used):
            for a in range(n_axes):
                for i in range(ROWS):
                    tiles[t, a, i] = np.nan if codes[np.uintp(t * ROWS + i)] >> a & 1 else 0
        by_tile = pulls.reshape(-1, ROWS)
        add_unseen(tiles[:n_used], by_tile, factors, covariances[k], scatters[k])
