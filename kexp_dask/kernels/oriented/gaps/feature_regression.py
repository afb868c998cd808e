"""What an oriented cluster expects in a row's gaps, where the axes are features.

All clusters share one set of `factors`. A row's record holds its place, gaps and all, and then its
factors from its own cluster's centre.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.oriented.gaps.factors import FACTORS, N_FACTORS, Factors, factorise_present
from kexp_dask.kernels.oriented.gaps.lost_scatter import add_unseen, count_patterns
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    clear,
    copy,
    get,
    put,
    select,
    solve,
)
from kexp_dask.kernels.oriented.gaps.workspace import Room, Unseen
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


class FeatureRegression(NamedTuple):
    factors: Factors
    features: np.ndarray  # (axes,)
    origin: np.ndarray  # (axes,)
    scales: np.ndarray  # (axes,); 0 for a spare axis
    centers: np.ndarray  # (clusters, axes)
    center_scores: np.ndarray  # (clusters, axes, factors): each axis' part of ΛᵀΨ⁻¹·centre
    fadings: np.ndarray  # (clusters, axes): a gap's factor on the formula
    shapes: np.ndarray  # (clusters, axes, axes): each covariance, at a size that float32 holds


def regress(
    size: Size, values: np.ndarray, t: int, first: int, model: FeatureRegression, room: Room
) -> Vec:
    """Keep each cluster's u. Its steps wait on each other, and overlap in this short loop."""
    present, work = room.d, room.work
    n_gaps = _read(size, values, t, first, model, room.place, present, room.scores)
    factorise_present(size, model.factors, present, room.system, work, room.factor)
    for k in range(len(model.centers)):
        _score_residual(size, model.center_scores[k], present, room.scores, work)
        solve(FACTORS, room.factor, work)
        copy(FACTORS, work, room.kept[k])
    return n_gaps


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
        x = (load_quarter(values, (t, model.features[a], first)) - model.origin[a]) * model.scales[
            a
        ]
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


def expect(size: Size, model: FeatureRegression, k: int, room: Room) -> Vec:
    u, loadings, fading = room.kept[k], model.factors.loadings, filled_quarter(room.d, 1)
    for a in range(length_of(size)):
        x, expected = get(room.place, a), get(u, 0) * loadings[a, 0]
        for f in range(1, N_FACTORS):
            expected = fma(get(u, f), loadings[a, f], expected)
        put(room.d, a, where(x != x, expected, x - model.centers[k, a]))
        fading = where(x != x, fading * model.fadings[k, a], fading)
    unroll_loops_above(size)
    return fading


def record(size: Size, model: FeatureRegression, nearest: Vec, room: Room) -> None:
    clear(FACTORS, room.work)
    for k in range(len(model.centers)):
        select(FACTORS, nearest == k, room.kept[k], room.work)
    copy(size, room.place, room.record)
    copy(FACTORS, room.work, room.record[length_of(size) * QUARTER :])


def finish(
    model: FeatureRegression, k: int, binned: np.ndarray, pulls: np.ndarray, unseen: Unseen
) -> None:
    n, loadings = len(model.scales), model.factors.loadings
    if unseen.counts.size:
        count_patterns(n, binned, pulls, unseen.counts[k])
    else:
        add_unseen(binned, pulls, model.factors, model.shapes[k], unseen.triangles[k])
    for t in range(len(binned)):
        for a in range(n):
            x, expected = load(binned, (t, a)), full(binned, 0)
            for f in range(N_FACTORS):
                expected = fma(load(binned, (t, n + f)), loadings[a, f], expected)
            store(binned, (t, a), where(x != x, expected, x - model.centers[k, a]))
