"""What an oriented cluster expects in a row's gaps, where the axes are features.

All clusters share one set of `factors`. A row's record holds its place, gaps and all, and then its
factors from its own cluster's centre.
"""

from typing import NamedTuple, Self

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.oriented.gaps.factors import (
    FACTORS,
    N_FACTORS,
    Factors,
    add_counted,
    add_lost,
    count_patterns,
    factorise_present,
)
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    clear,
    copy,
    get,
    put,
    select,
    solve,
    squares,
    triangle_width,
)
from kexp_dask.kernels.oriented.gaps.regression import (
    LostScatter,
    Params,
    Workspace,
    common_covariance,
    fadings_of,
)
from kexp_dask.kernels.oriented.loss import OrientedLoss
from kexp_dask.kernels.simd.unrolling import Size, length_of, unroll_loops_above
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    Vec,
    filled_quarter,
    fma,
    full,
    load,
    load_quarter,
    prefetch,
    store,
    where,
)
from kexp_dask.kernels.tiles import contiguous

# Of clusters × patterns of gaps.
_MOST_COUNTS = 2**17


class FeatureRegression(NamedTuple):
    factors: Factors
    features: np.ndarray  # (axes,)
    origin: np.ndarray  # (axes,)
    scales: np.ndarray  # (axes,); 0 for a spare axis
    centers: np.ndarray  # (clusters, axes)
    center_scores: np.ndarray  # (clusters, axes, factors): each axis' part of ΛᵀΨ⁻¹·centre
    fadings: np.ndarray  # (clusters, axes): a gap's factor on the formula
    shapes: np.ndarray  # (clusters, axes, axes): each covariance, at a size that float32 holds
    sizes: np.ndarray  # (clusters, 1, 1) float64: a covariance over its shape

    @classmethod
    def of(cls, params: Params, origin: np.ndarray, loss: OrientedLoss, exponent: float) -> Self:
        axes, dtype = params["axes"], loss.centers.dtype
        features, scales = np.abs(axes).argmax(axis=1), axes.sum(axis=1)
        factors = Factors.of(common_covariance(params), np.flatnonzero(scales))
        sizes = params["covariances"].max(axis=(1, 2), keepdims=True)
        arrays = contiguous(
            dtype,
            origin[features],
            scales,
            loss.centers,
            loss.centers[..., None] * factors.scorings,
            fadings_of(params, exponent),
            params["covariances"] / sizes,
        )
        factors = Factors(*contiguous(dtype, *factors))
        return cls._make((factors, features.astype(np.uintp), *arrays, sizes))

    def nothing_lost(self, n_clusters: int) -> LostScatter:
        n_axes = len(self.scales)
        n_counts = 2**n_axes if len(self.centers) * 2**n_axes <= _MOST_COUNTS else 0
        sums, counts = (np.zeros((n_clusters, n)) for n in (triangle_width(n_axes), n_counts))
        return LostScatter(sums, np.empty((n_clusters, 0), self.centers.dtype), counts)

    def scatter_of(self, lost: LostScatter) -> np.ndarray:
        scatters = lost.triangles.copy()
        if lost.counts.size:
            add_counted(lost.counts, self.factors, self.shapes, scatters)
        return squares(scatters, len(self.scales)) * self.sizes

    def regress(self, size: Size, values: np.ndarray, t: int, first: int, space: Workspace) -> Vec:
        """Keep each cluster's u. Its steps wait on each other, and overlap in this short loop."""
        present, work = space.d, space.work
        n_gaps = _read(size, values, t, first, self, space.place, present, space.scores)
        factorise_present(size, self.factors, present, space.system, work, space.factor)
        for k in range(len(self.centers)):
            _score_residual(size, self.center_scores[k], present, space.scores, work)
            solve(FACTORS, space.factor, work)
            copy(FACTORS, work, space.kept[k])
        return n_gaps

    def expect(self, size: Size, k: int, space: Workspace) -> Vec:
        u, loadings, fading = space.kept[k], self.factors.loadings, filled_quarter(space.d, 1)
        for a in range(length_of(size)):
            x, expected = get(space.place, a), get(u, 0) * loadings[a, 0]
            for f in range(1, N_FACTORS):
                expected = fma(get(u, f), loadings[a, f], expected)
            put(space.d, a, where(x != x, expected, x - self.centers[k, a]))
            fading = where(x != x, fading * self.fadings[k, a], fading)
        unroll_loops_above(size)
        return fading

    def record(self, size: Size, nearest: Vec, space: Workspace) -> None:
        clear(FACTORS, space.work)
        for k in range(len(self.centers)):
            select(FACTORS, nearest == k, space.kept[k], space.work)
        copy(size, space.place, space.record)
        copy(FACTORS, space.work, space.record[length_of(size) * QUARTER :])

    def finish(self, k: int, binned: np.ndarray, pulls: np.ndarray, lost: LostScatter) -> None:
        n, loadings = len(self.scales), self.factors.loadings
        if lost.counts.size:
            count_patterns(n, binned, pulls, lost.counts[k])
        else:
            add_lost(binned, pulls, self.factors, self.shapes[k], lost.triangles[k])
        for t in range(len(binned)):
            for a in range(n):
                x, expected = load(binned, (t, a)), full(binned, 0)
                for f in range(N_FACTORS):
                    expected = fma(load(binned, (t, n + f)), loadings[a, f], expected)
                store(binned, (t, a), where(x != x, expected, x - self.centers[k, a]))


@inline
def _read(
    size: Size,
    values: np.ndarray,
    t: int,
    first: int,
    model: FeatureRegression,
    place: np.ndarray,  # out: NaN in the gaps
    present: np.ndarray,  # out: 0 in the gaps, else 1
    scores: np.ndarray,  # out: ΛᵀΨ⁻¹·place
) -> Vec:
    n_gaps = filled_quarter(values, 0)
    clear(FACTORS, scores)
    for a in range(length_of(size)):
        x = load_quarter(values, (t, model.features[a], first))
        x = (x - model.origin[a]) * model.scales[a]
        prefetch(values, (t + 2, model.features[a], first))
        put(place, a, x)
        put(present, a, where(x != x, filled_quarter(values, 0), 1))
        add_multiple(FACTORS, scores, where(x != x, 0, x), model.factors.scorings[a])
        n_gaps = where(x != x, n_gaps + (model.scales[a] != 0), n_gaps)
    unroll_loops_above(size)
    return n_gaps


@inline
def _score_residual(
    size: Size, center_scores: np.ndarray, present: np.ndarray, scores: np.ndarray, out: np.ndarray
) -> None:
    copy(FACTORS, scores, out)
    for a in range(length_of(size)):
        add_multiple(FACTORS, out, -get(present, a), center_scores[a])
    unroll_loops_above(size)
