"""A covariance reduced to a few factors, with loadings Λ, and the features' own variances Ψ.

With d a row's residual, its factors are u = N⁻¹·ΛᵀΨ⁻¹·d, where N = I + ΛᵀΨ⁻¹Λ, and both sums are
over the features that it has. The residual to expect in a gap is its part of Λ·u.

Filling the gaps so is a linear map M = D + A·(D·Ψ⁻¹·Λ)ᵀ, where D keeps the features that a row has,
and A is Λ·N⁻¹ in its gaps. So rows of covariance Σ lose the scatter Σ − M·Σ·Mᵀ. Adding that back
also undoes what the shared factors get wrong about a cluster's own correlations. It depends on the
gaps alone, so with few axes, rows are only counted by their gaps until a task ends.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    at,
    clear,
    copy,
    dot,
    factorise,
    get,
    n_entries,
    put,
    solve,
    triangles,
    vectors,
)
from kexp_dask.kernels.oriented.gaps.regression import own_deviations
from kexp_dask.kernels.simd.unrolling import Size, as_size, length_of, registers, unroll_loops_above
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

# Two lose much of a ten-band spectrum, and four gain nothing.
N_FACTORS = 3
_IDENTITY, _LEAST_PIVOTS = triangles(np.eye(N_FACTORS)), np.ones(N_FACTORS)
FACTORS, _PRODUCTS = as_size(N_FACTORS), as_size(len(_IDENTITY))
_SQUARE, _LINE = as_size(N_FACTORS**2), N_FACTORS * QUARTER


class Factors(NamedTuple):
    loadings: np.ndarray  # (features, factors): Λ
    scorings: np.ndarray  # likewise: Ψ⁻¹·Λ
    products: np.ndarray  # (features, triangle): each one's part of ΛᵀΨ⁻¹Λ

    @classmethod
    def of(cls, covariance: np.ndarray, used: np.ndarray) -> "Factors":
        """Of the features at these positions, by Jöreskog's (1963) method, which does not iterate.

        With at most one feature more than factors, they give back the covariance exactly.
        """
        loadings, own = np.zeros((len(covariance), N_FACTORS)), np.ones(len(covariance))
        if len(used) > 1:
            covariance = covariance[np.ix_(used, used)]
            units, n_minor = own_deviations(covariance), max(len(used) - N_FACTORS, 1)
            variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
            noise = variances[:n_minor].mean()
            sizes = np.sqrt(np.maximum(variances[n_minor:] - noise, 0))
            loadings[used, : len(sizes)] = units[:, None] * directions[:, n_minor:] * sizes
            own[used] = noise * units**2
        scorings = loadings / own[:, None]
        return cls(loadings, scorings, triangles(scorings[..., None] * loadings[:, None]))


@inline
def factorise_present(
    size: Size,  # the number of features
    factors: Factors,
    present: np.ndarray,  # 0 in a gap, else 1
    system: np.ndarray,  # scratch
    work: np.ndarray,
    factor: np.ndarray,  # out: of N
) -> None:
    _sum_products(size, factors, present, system)
    factorise(FACTORS, _IDENTITY, system, _LEAST_PIVOTS, work, factor)


@inline
def _sum_products(size: Size, factors: Factors, present: np.ndarray, system: np.ndarray) -> None:
    clear(_PRODUCTS, system)
    for a in range(length_of(size)):
        add_multiple(_PRODUCTS, system, -get(present, a), factors.products[a])
    unroll_loops_above(size)


@kernel
def add_lost(
    tiles: np.ndarray,  # (tiles, axes or more, ROWS), with NaN in the gaps
    pulls: np.ndarray,  # (tiles, ROWS)
    factors: Factors,
    covariance: np.ndarray,  # (axes, axes)
    scatter: np.ndarray,  # added to: (triangle,)
) -> None:
    n = len(covariance)
    scratch = registers(FACTORS, tiles), registers(FACTORS, tiles), registers(FACTORS, tiles)
    lines = vectors(2, n_entries(n), tiles)
    lines[:] = 0
    sides = vectors(2 * n, N_FACTORS, tiles)
    _add_layers(
        tiles, pulls, factors, covariance, scratch, lines[0], sides[:n], sides[n:], lines[1]
    )
    for e in range(n_entries(n)):
        scatter[e] += total(get(lines[1], e))


@inline
def _add_layers(
    tiles: np.ndarray,
    pulls: np.ndarray,
    factors: Factors,
    covariance: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    present: np.ndarray,
    left: np.ndarray,  # scratch for A, by rows
    right: np.ndarray,  # and for V, such that M·Σ·Mᵀ = D·Σ·D + A·Vᵀ + V·Aᵀ
    sums: np.ndarray,
) -> None:
    n, (line, square, factor) = len(covariance), scratch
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
        add_lost(tiles[:n_used], by_tile, factors, covariances[k], scatters[k])
