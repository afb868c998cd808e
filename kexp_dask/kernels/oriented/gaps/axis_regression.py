"""What an oriented cluster expects in a row's gaps, where the axes are principal components.

The clusters share a model of probabilistic principal components: J is its noise over its variance
along each axis. With H a row's hidden matrix (see `patterns`), and d its residual on the axes when
the gaps hold the cluster's centre, the expected residual is (I + J)·(I + J − H)⁻¹·d. That is the
row's own place less a place for the centre, which is kept while the gaps stay the same.

The scatter that this leaves out follows from a sum of (I + J − H)⁻¹ − (I + J)⁻¹.
"""

from typing import NamedTuple, Self

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    at,
    broadcast,
    clear,
    difference,
    factorise,
    flush,
    get,
    invert,
    put,
    select,
    solve,
    squares,
    transpose,
    triangle_width,
    triangles,
)
from kexp_dask.kernels.oriented.gaps.patterns import Patterns, find_hidden, note_gaps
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
    load_quarter,
    maximum,
    minimum,
    prefetch,
    where,
)
from kexp_dask.kernels.tiles import aligned_zeros, contiguous

# Beyond these, float32 loses too much of the prior or of the 1 to which it is added.
_LEAST_PRIOR, _MOST_PRIOR = 1e-5, 1e2


class AxisRegression(NamedTuple):
    """The solves work from the data's mean, along axes of length 1."""

    patterns: Patterns
    origin: np.ndarray  # (features,)
    axes: np.ndarray  # (features, axes)
    mean: np.ndarray  # (features,), from the origin
    mean_place: np.ndarray  # (axes,), likewise
    inverse_lengths: np.ndarray  # (axes,)
    prior: np.ndarray  # (axes,): J
    system: np.ndarray  # (triangle,): I + J
    whole_inverse: np.ndarray  # (axes,): (I + J)⁻¹
    gains: np.ndarray  # (axes,): I + J, times the lengths
    centers: np.ndarray  # (clusters, axes), as the loss has them
    offsets: np.ndarray  # (clusters, axes): the same from the mean, times the gains
    tugs: np.ndarray  # (clusters, axes): and times J
    fadings: np.ndarray  # (clusters, axes): an unknown axis' factor on the formula, less 1
    to_scatter: np.ndarray  # (clusters, axes, axes) float64

    @classmethod
    def of(cls, params: Params, origin: np.ndarray, loss: OrientedLoss, exponent: float) -> Self:
        axes = params["axes"]
        lengths, mean = np.linalg.norm(axes, axis=1), params["proportions"] @ params["centers"]
        # Each axis has a unit of its own, but the noise is in the features' common one.
        common, squared_units = np.diag(common_covariance(params)), lengths[lengths > 0] ** -2
        noise = params["noise"] * squared_units.mean()
        prior = np.clip(noise * lengths**2 / common, _LEAST_PRIOR, _MOST_PRIOR)
        divisors = np.where(lengths > 0, lengths, np.inf)  # all is 0 along a spare axis
        centers, gains = (params["centers"] - mean) @ axes.T / divisors, lengths * (1 + prior)
        directions, *arrays = contiguous(
            loss.centers.dtype,
            axes.T / divisors,
            origin,
            axes.T,
            mean - origin,
            axes @ (mean - origin),
            1 / divisors,
            prior,
            triangles(np.diag(1 + prior)),
            1 / (1 + prior),
            gains,
            loss.centers,
            centers * gains,
            centers * prior,
            fadings_of(params, exponent) - 1,
        )
        # The sums give the share of the shared model's covariance that is lost. Each cluster
        # lacks that share of its own, by the symmetric root in the shared model's units.
        units = np.sqrt(common * (1 + prior))
        variances, vectors = np.linalg.eigh(params["covariances"] / np.outer(units, units))
        roots = (vectors * np.sqrt(np.maximum(variances, 0))[:, None]) @ vectors.swapaxes(1, 2)
        to_scatter = units[:, None] * roots * np.sqrt(prior * (1 + prior))
        return cls._make((Patterns.of(directions), *arrays, to_scatter))

    def nothing_lost(self, n_clusters: int) -> LostScatter:
        shape = n_clusters, triangle_width(len(self.prior))
        recent = aligned_zeros(shape, self.centers.dtype)
        return LostScatter(np.zeros(shape), recent, np.zeros((n_clusters, 0)))

    def scatter_of(self, lost: LostScatter) -> np.ndarray:
        sums = squares(lost.triangles, len(self.prior))
        return self.to_scatter @ sums @ self.to_scatter.swapaxes(1, 2)

    def regress(self, size: Size, values: np.ndarray, t: int, first: int, space: Workspace) -> Vec:
        place, work, factor, notes = space.place, space.work, space.factor, space.notes
        has_gaps, are_new = note_gaps(values, t, first, notes)
        if are_new:
            find_hidden(values, t, first, self.patterns, notes)
            factorise(size, self.system, notes.hidden, self.prior, work, factor)
            _share_unknown(size, self, has_gaps, factor, space.shares)
            for k in range(len(self.centers)):
                broadcast(size, self.tugs[k], work)
                solve(size, factor, work)
                _keep_center(size, self, has_gaps, k, space)
            if len(space.inverses):
                invert(size, factor, work, notes.hidden)
                _less_whole_inverse(size, self, notes.hidden)
                width = len(space.inverses) // QUARTER
                transpose(notes.hidden, width, QUARTER, QUARTER, space.inverses)
        clear(size, place)
        for j in range(values.shape[1]):
            x = load_quarter(values, (t, j, first))
            prefetch(values, (t + 1, j, first))
            add_multiple(size, place, where(x != x, self.mean[j], x - self.origin[j]), self.axes[j])
        _from_mean(size, self, place, work)
        solve(size, factor, work)
        return _place_row(size, self, has_gaps, space)

    def expect(self, size: Size, k: int, space: Workspace) -> Vec:
        difference(size, space.place, space.kept[k], space.d)
        return get(space.kept[k], length_of(size))

    def record(self, size: Size, nearest: Vec, space: Workspace) -> None:
        clear(size, space.work)
        for k in range(len(self.centers)):
            select(size, nearest == k, space.kept[k], space.work)
        difference(size, space.place, space.work, space.record)

    def finish(self, k: int, binned: np.ndarray, pulls: np.ndarray, lost: LostScatter) -> None:
        """The records hold the residuals already."""
        flush(lost.recent[k], lost.triangles[k])


@inline
def _share_unknown(
    size: Size, model: AxisRegression, has_gaps: Vec, factor: np.ndarray, shares: np.ndarray
) -> None:
    """An axis is known where its pivot is 1 + J, and unknown where it is J."""
    n = length_of(size)
    for a in range(n):
        share = fma(get(factor, a * n + a), model.prior[a] + 1, -1) * model.prior[a]
        put(shares, a, where(has_gaps, minimum(maximum(share, 0), 1), 0))
    unroll_loops_above(size)


@inline
def _keep_center(
    size: Size, model: AxisRegression, has_gaps: Vec, k: int, space: Workspace
) -> None:
    """Its place, from the solution in `work`, and after that its factor on the formula."""
    fading = filled_quarter(space.work, 1)
    for a in range(length_of(size)):
        seen = fma(get(space.work, a), -model.gains[a], model.offsets[k, a])
        put(space.kept[k], a, where(has_gaps, seen, model.centers[k, a]))
        fading = fading * fma(get(space.shares, a), model.fadings[k, a], 1)
    put(space.kept[k], length_of(size), fading)
    unroll_loops_above(size)


@inline
def _less_whole_inverse(size: Size, model: AxisRegression, inverse: np.ndarray) -> None:
    for a in range(length_of(size)):
        put(inverse, at(a, a), get(inverse, at(a, a)) - model.whole_inverse[a])
    unroll_loops_above(size)


@inline
def _from_mean(size: Size, model: AxisRegression, place: np.ndarray, out: np.ndarray) -> None:
    for a in range(length_of(size)):
        put(out, a, (get(place, a) - model.mean_place[a]) * model.inverse_lengths[a])
    unroll_loops_above(size)


@inline
def _place_row(size: Size, model: AxisRegression, has_gaps: Vec, space: Workspace) -> Vec:
    place, unknown = space.place, filled_quarter(space.place, 0)
    for a in range(length_of(size)):
        put(place, a, where(has_gaps, get(space.work, a) * model.gains[a], get(place, a)))
        unknown = unknown + get(space.shares, a)
    unroll_loops_above(size)
    return unknown
