"""The LINEX loss Σ v·g(a·d), with g(t) = exp(t) − t − 1, and its sums. All in float64."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.nearest.losses import assign, residual, unless_gap
from kexp_dask.kernels.sides import COUNT, WEIGHT, add_to, without_gaps
from kexp_dask.kernels.simd.elementary import exp, exp_excess, log
from kexp_dask.kernels.simd.vectors import (
    GROUP,
    ROWS,
    Tile,
    Vec,
    any_of,
    fma,
    full,
    full_at,
    load,
    load_group,
    maximum,
    minimum,
    store,
    where,
)
from kexp_dask.kernels.tiles import Gaps, row_buffer, unpack_rows

# Beyond exp(CEILING) a loss grows only with its logarithm, so that it keeps its order and
# any sum of losses is finite.
CEILING = 600.0
# While |t| is below this, the mean of exp(t) is accurate as 1 + mean(t) + mean(g(t)).
MODERATE = 8.0
# With t = a·d. Moderate rows: Σ w·t, Σ w·g(t) and Σ w. Others: Σ w·g(t), max t, Σ w·exp(t − max t).
NEAR_LINEAR, NEAR_EXCESS, NEAR_WEIGHT, FAR_EXCESS, FAR_TOP, FAR_SHIFTED = range(6)


class LinexLoss(NamedTuple):
    centers: np.ndarray
    a: np.ndarray  # (features,); 0 where v is 0
    v: np.ndarray  # (features,)
    gaps: Gaps = None

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        shift = full_at(values, t, 0)
        for j in range(values.shape[1]):
            exponent = residual(values, t, j, self, k) * self.a[j]
            shift = maximum(exponent - CEILING, shift)
        shifted = full_at(values, t, 0)
        for j in range(values.shape[1]):
            exponent = residual(values, t, j, self, k) * self.a[j]
            shifted = fma(exp_excess(exponent - shift), self.v[j], shifted)
        if not any_of(shift + maximum(shifted - np.exp(CEILING), 0) > 0):
            return shifted
        return where(shifted > 1, _capped_exp(log(maximum(shifted, 1)) + shift), shifted)


@inline
def _capped_exp(exponent: Vec) -> Vec:
    return exp(minimum(exponent, CEILING)) * (maximum(exponent - CEILING, 0) + 1)


class FactoredLoss(NamedTuple):
    """The part of the LINEX loss that depends on the centre, as offset + Σ slope·expm1(u).

    With u = a·(x − origin) and s = a·(origin − centre), g(u + s) is
    g(u) + g(s) + expm1(u)·expm1(s): a row needs one exponential per feature, not per centre too.
    """

    centers: np.ndarray  # the slopes, v·expm1(s); no rows where the form is too inaccurate
    offsets: np.ndarray  # (clusters,): Σ v·g(s)
    feature_offsets: np.ndarray  # the terms of that sum
    origin: np.ndarray  # (features,)
    gaps: Gaps = None

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        result = full_at(values, t, self.offsets[k])
        for j in range(values.shape[1]):
            x = load(values, (t, j))
            more = fma(x, self.centers[k, j], result)
            result = unless_gap(x, more, result - self.feature_offsets[k, j], self.gaps)
        return result


@inline
def _assign_linex(
    values: np.ndarray,
    weights: np.ndarray,
    t: int,
    loss: LinexLoss,
    factored: FactoredLoss,
    growth: np.ndarray,  # scratch: (1, features, ROWS)
    labels: np.ndarray,
) -> None:
    if len(factored.centers):
        reach = full(values, 0)
        for j in range(values.shape[1]):
            u = (load(values, (t, j)) - factored.origin[j]) * loss.a[j]
            u = where(load(weights, (t,)) < 0, 0, u)
            known = unless_gap(u, u, 0, loss.gaps)
            reach = maximum(known, reach)
            store(growth, (0, j), exp_excess(minimum(known, CEILING)) + u)
        if not any_of(reach > CEILING):
            assign(growth, weights[t:], 0, factored, labels)
            return
    assign(values, weights, t, loss, labels)


@kernel
def label_linex(
    values: np.ndarray,
    weights: np.ndarray,
    loss: LinexLoss,
    factored: FactoredLoss,
    labels: np.ndarray,  # out: (tiles, ROWS) int32
) -> None:
    growth = np.empty((1, values.shape[1], ROWS))
    for t in range(len(values)):
        _assign_linex(values, weights, t, loss, factored, growth, labels[t])


@inline
def _add_far(sums: np.ndarray, k: int, j: int, t: Vec, weight: float) -> None:
    far = abs(t) > MODERATE
    excess = where(t > CEILING, _capped_exp(t), exp_excess(minimum(t, CEILING)))
    add_to(sums, (k, FAR_EXCESS, j), where(far, excess, 0), weight)
    top, shifted = load_group(sums, (k, FAR_TOP, j)), load_group(sums, (k, FAR_SHIFTED, j))
    decay = exp(-abs(t - top))
    grown = where(t > top, fma(shifted, decay, weight), fma(decay, weight, shifted))
    store(sums, (k, FAR_SHIFTED, j), where(far, grown, shifted))
    store(sums, (k, FAR_TOP, j), where(far, maximum(t, top), top))


@kernel
def sum_exponentials(
    values: np.ndarray,
    weights: np.ndarray,
    loss: LinexLoss,
    factored: FactoredLoss,
    centers: np.ndarray,  # (clusters, grouped features)
    a: np.ndarray,  # (grouped features,)
    tally: np.ndarray,  # added to: (clusters, 2)
    sums: np.ndarray,  # added to: (clusters, 6, grouped features); FAR_TOP starts at −∞
    absent: np.ndarray,  # added to: (clusters, grouped features); a gap also counts as t = 0
) -> None:
    growth = np.empty((1, values.shape[1], ROWS))
    rows = row_buffer(values)
    labels = np.empty(ROWS, np.int32)
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        _assign_linex(values, weights, t, loss, factored, growth, labels)
        unpack_rows(values, t, rows)
        for i in range(ROWS):
            if labels[i] < 0:
                continue
            k, weight = labels[i], weights[t, i]
            tally[k, COUNT] += 1
            tally[k, WEIGHT] += weight
            for group in range(len(rows) if weight > 0 else 0):
                j = group * GROUP
                d = load_group(rows, (group, i)) - load_group(centers, (k, j))
                exponent = without_gaps(d, loss.gaps, absent, (k, j), weight) * load_group(a, (j,))
                far = abs(exponent) > MODERATE
                if any_of(far):
                    _add_far(sums, k, j, exponent, weight)
                    exponent = where(far, 0, exponent)
                near = load_group(sums, (k, NEAR_WEIGHT, j))
                store(sums, (k, NEAR_WEIGHT, j), where(far, near, near + weight))
                add_to(sums, (k, NEAR_LINEAR, j), exponent, weight)
                add_to(sums, (k, NEAR_EXCESS, j), exp_excess(exponent), weight)
