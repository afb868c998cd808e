"""Fuzzy memberships, and the sums of residuals weighted by them."""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.nearest.losses import ExpectileLoss, loss_to, residual, unless_gap
from kexp_dask.kernels.sides import ABSOLUTE, BALANCE, COUNT, SIGNED, WEIGHT, soft_side
from kexp_dask.kernels.simd.elementary import exp, log
from kexp_dask.kernels.simd.vectors import ROWS, Vec, fma, full, load, minimum, store, total, where

# Tiles summed in registers before the lanes are added up, which is the slow step.
_BATCH = 8


@inline
def _power(ratio: Vec, exponent: float) -> Vec:
    """ratio^exponent for a ratio in [0, 1]. The usual m = 2 and m = 1.5 need no logarithm."""
    if exponent == 1:
        return ratio
    if exponent == 2:
        return ratio * ratio
    return where(ratio > 0, exp(log(ratio) * exponent), 0)


@inline
def _relative_losses(
    values: np.ndarray, t: int, loss: ExpectileLoss, ratios: np.ndarray
) -> tuple[Vec, Vec]:
    """Write D_min/D to each centre, which cannot overflow; return D_min and its centre."""
    least = full(values, np.inf)
    nearest = full(values, 0)
    for k in range(len(ratios)):
        candidate = loss_to(loss, values, t, k)
        store(ratios, (k,), candidate)
        nearest = where(candidate < least, k, nearest)
        least = minimum(candidate, least)
    for k in range(len(ratios)):
        candidate = load(ratios, (k,))
        store(ratios, (k,), where(candidate > least, least / candidate, 1))
    return least, nearest


@kernel
def tabulate_memberships(
    values: np.ndarray,
    weights: np.ndarray,
    loss: ExpectileLoss,
    m: float,
    table: np.ndarray,  # out: (tiles, clusters, ROWS); NaN in skipped rows
) -> None:
    for t in range(len(values)):
        _relative_losses(values, t, loss, table[t])
        norm = full(values, 0)
        for k in range(table.shape[1]):
            share = _power(load(table, (t, k)), 1 / (m - 1))
            store(table, (t, k), share)
            norm = norm + share
        norm = where(load(weights, (t,)) < 0, np.nan, norm)
        for k in range(table.shape[1]):
            store(table, (t, k), load(table, (t, k)) / norm)


@inline
def _weigh_rows(
    values: np.ndarray,
    weights: np.ndarray,
    t: int,
    loss: ExpectileLoss,
    m: float,
    pulls: np.ndarray,  # out: (clusters, ROWS), weight·u^m
    labels: np.ndarray,  # out: (ROWS,)
) -> float:
    """With q = ratio^(1/(m−1)) and u = q/Σq, u^m is q·ratio/(Σq)^m. Return Σ u^m·D."""
    least, nearest = _relative_losses(values, t, loss, pulls)
    weight = load(weights, (t,))
    store(labels, (0,), where(weight < 0, -1, nearest))
    norm = full(values, 0)
    for k in range(len(pulls)):
        ratio = load(pulls, (k,))
        share = _power(ratio, 1 / (m - 1))
        store(pulls, (k,), share * ratio)
        norm = norm + share
    factor = where(weight > 0, weight * _power(1 / norm, m), 0)
    for k in range(len(pulls)):
        store(pulls, (k,), load(pulls, (k,)) * factor)
    return total(where(weight > 0, factor * norm * least, 0))


@kernel
def sum_fuzzy_sides(
    values: np.ndarray,
    weights: np.ndarray,
    loss: ExpectileLoss,
    m: float,
    sharpness: np.ndarray,  # (clusters, features): 1/h
    tally: np.ndarray,  # added to: (clusters, 2); rows count for their nearest centre
    sums: np.ndarray,  # added to: (clusters, 3, features)
    absent: np.ndarray,  # added to: (clusters, features), the weight of the gaps
) -> float:
    """Return the objective."""
    n_clusters, n_features = loss.centers.shape
    pulls = np.empty((_BATCH, n_clusters, ROWS), values.dtype)
    labels = np.empty(ROWS, np.int32)
    zero = full(values, 0)
    objective = 0.0
    for first in range(0, len(values), _BATCH):
        size = min(_BATCH, len(values) - first)
        for b in range(size):
            objective += _weigh_rows(values, weights, first + b, loss, m, pulls[b], labels)
            for label in labels:
                if label >= 0:
                    tally[label, COUNT] += 1
        for k in range(n_clusters):
            weight = zero
            for b in range(size):
                weight = weight + load(pulls, (b, k))
            tally[k, WEIGHT] += total(weight)
            for j in range(n_features):
                signed, absolute, balance, lacking = zero, zero, zero, zero
                for b in range(size):
                    pull = load(pulls, (b, k))
                    d = residual(values, first + b, j, loss, k)
                    x = load(values, (first + b, j))
                    lacking = unless_gap(x, lacking, lacking + pull, loss.gaps)
                    signed = fma(d, pull, signed)
                    absolute = fma(abs(d), pull, absolute)
                    balance = fma(soft_side(d, sharpness[k, j]), pull, balance)
                sums[k, SIGNED, j] += total(signed)
                sums[k, ABSOLUTE, j] += total(absolute)
                sums[k, BALANCE, j] += total(balance)
                absent[k, j] += total(lacking)
    return objective
