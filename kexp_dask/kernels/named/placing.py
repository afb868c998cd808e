"""From a row's features, some of which may be gaps, to its place along a few axes."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.vectors import (
    any_of,
    fma,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from kexp_dask.kernels.tiles import tile_buffer

# Wild values are held here, so that float32 can square them.
_FARTHEST = 1e6


@inline
def _normal_equations(
    offsets: np.ndarray, loadings: np.ndarray, noise: float, system: np.ndarray
) -> None:
    """The upper triangle of BᵀB + noise·I over each row's own features, and then Bᵀx."""
    rank = loadings.shape[1]
    for i in range(rank):
        for j in range(i, rank + 1):
            result = full(system, noise if i == j else 0)
            for f in range(len(loadings)):
                x = load(offsets, (f,))
                factor = x if j == rank else full(system, loadings[f, j])
                result = fma(where(x != x, 0, factor), loadings[f, i], result)
            store(system, (i, j), result)


@inline
def _solve(system: np.ndarray) -> None:
    """The last column becomes the solution. The matrix is positive definite, so needs no pivots."""
    rank = len(system)
    for k in range(rank):
        for i in range(k + 1, rank):
            factor = -load(system, (k, i)) / load(system, (k, k))
            for j in range(i, rank + 1):
                store(system, (i, j), fma(factor, load(system, (k, j)), load(system, (i, j))))
    for i in range(rank - 1, -1, -1):
        result = load(system, (i, rank))
        for j in range(i + 1, rank):
            result = fma(-load(system, (i, j)), load(system, (j, rank)), result)
        store(system, (i, rank), result / load(system, (i, i)))


@inline
def _fill_gaps(offsets: np.ndarray, loadings: np.ndarray, noise: float, system: np.ndarray) -> None:
    _normal_equations(offsets, loadings, noise, system)
    _solve(system)
    for f in range(len(loadings)):
        x, expected = load(offsets, (f,)), full(system, 0)
        for i in range(len(system)):
            expected = fma(load(system, (i, len(system))), loadings[f, i], expected)
        store(offsets, (f,), where(x != x, expected, x))


@kernel
def place_rows(
    values: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,  # (features,) in the precision of the values
    axes: np.ndarray,  # (axes, features) float32
    loadings: np.ndarray,  # (features, factors) float32: the model by which gaps are filled
    noise: float,
    places: np.ndarray,  # out: (tiles, axes, ROWS) float32; 0 in skipped rows
) -> None:
    offsets = tile_buffer(1, len(origin), places)[0]
    system = tile_buffer(loadings.shape[1], loadings.shape[1] + 1, places)
    for t in range(len(values)):
        probe = full(places, 0)
        for f in range(len(origin)):
            x = load(values, (t, f)) - origin[f]
            x = full(places, maximum(-_FARTHEST, minimum(_FARTHEST, x)))  # NaN passes
            store(offsets, (f,), x)
            probe = fma(x, 0, probe)
        if any_of(probe != 0):
            _fill_gaps(offsets, loadings, noise, system)
        for i in range(len(axes)):
            result = full(places, 0)
            for f in range(len(origin)):
                result = fma(load(offsets, (f,)), axes[i, f], result)
            store(places, (t, i), where(full(places, load(weights, (t,))) < 0, 0, result))
