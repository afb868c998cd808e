"""K-quantiles (Hennig, Viroli & Anderlucci 2019), with quantiles found from mergeable histograms.

A centre moves to the data value nearest to it in the bin that holds its quantile. That value is
never beyond the quantile, so the objective cannot rise; and the next histogram is drawn finer
around it, so it ends on the exact order statistic.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq

from kexp_dask.kernels.memberships import share_out
from kexp_dask.kernels.quantiles import BINS_PER_OCTAVE, INNERMOST, MASS, CheckLoss, sum_histograms
from kexp_dask.kernels.sides import ABSOLUTE, SIGNED, WEIGHT
from kexp_dask.kernels.tiles import Tiles, aligned_zeros, grouped
from kexp_dask.methods.base import (
    Approach,
    Method,
    Overview,
    Params,
    Restarts,
    Seeder,
    Summary,
    barely_changed,
    ratio,
    tables_of,
)
from kexp_dask.methods.nearest import Rule, labelled

THETA_LIMITS = (1e-3, 1 - 1e-3)
MOST_RANK_ERROR = 1e-3
# λ is at most this over the feature's standard deviation, for features constant in each cluster.
_LAMBDA_CAP = 1e6
# A summary's sums: of d and |d|, and each bin's mass and innermost value.
_RESIDUALS, _MASSES, _VALUES = range(3)


def _octaves(centers: np.ndarray) -> int:
    """How many doublings a side of a histogram spans: fewer when there are many histograms."""
    return 12 if centers.size <= 1024 else 6 if centers.size <= 32768 else 4


def _units(centers: np.ndarray, expected_move: np.ndarray) -> np.ndarray:
    """Histogram units that put the expected move halfway along the octaves."""
    return np.full(centers.shape, np.maximum(expected_move / 2 ** (_octaves(centers) / 2), 1e-290))


@dataclass(frozen=True)
class Quantiles(Method):
    """Parameters: "centers"; the histograms' "units" (K, p); and "theta", "lambda" and the
    data's "spread", all (p,)."""

    common_theta: bool
    scaled: bool

    mergers: ClassVar = (np.add, np.add, np.minimum)
    model_shapes: ClassVar = {"centers": ("K", "p"), "theta": ("p",), "lambda": ("p",)}
    per_cluster: ClassVar = ("centers", "units")
    approach: ClassVar = Approach.DESCENDING
    restarts = Restarts(most=30)

    @property
    def scale_free(self) -> bool:
        return self.scaled

    def propose(self, attempt: int, seeder: Seeder) -> Params:
        """Every other start is the paper's: a random θ, and equispaced quantiles as centres."""
        if attempt % 2:
            return super().propose(attempt, seeder)
        n_features = len(seeder.data.spread)
        draws = seeder.rng.uniform(*THETA_LIMITS, size=1 if self.common_theta else n_features)
        theta = np.full(n_features, draws)
        levels = np.linspace(0, 0.5, seeder.n_clusters)[:, None] + theta / 2
        return self.start(seeder.quantiles(levels), seeder.data) | {"theta": theta}

    def start(self, centers: np.ndarray, data: Overview) -> Params:
        spread = data.spread
        unit = np.where(spread > 0, spread, 1)
        return {
            "centers": centers,
            "units": _units(centers, unit / 4),
            "theta": np.full(len(spread), 0.5),
            "lambda": 1 / unit if self.scaled else np.ones(len(spread)),
            "spread": spread,
        }

    def leave_sample(self, params: Params) -> Params:
        wide = _units(params["centers"], params["spread"] / 64)
        return params | {"units": np.maximum(params["units"], wide)}

    def loss(self, params: Params, dtype: np.dtype) -> CheckLoss:
        even, odd, offsets = _coefficients(params)
        centers = np.array(params["centers"], dtype, order="C")
        return CheckLoss(
            centers, even.astype(dtype), odd.astype(dtype), offsets, float(offsets.sum())
        )

    def rule(self, params: Params, dtype: np.dtype) -> Rule:
        loss = self.loss(params, dtype)
        return Rule(loss, loss.offset)

    def memberships(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """From the check loss alone, which is a distance: all clusters share the offset."""
        loss = self.loss(params, dtype)._replace(offsets=np.zeros_like(params["theta"]), offset=0.0)
        for tiles, table in tables_of(Rule(loss), slabs):
            share_out(table, tiles.weights, self.share_power)
            yield table

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        n_clusters, n_features = params["centers"].shape
        loss = self.loss(params, dtype)
        centers, inverse_units = grouped(params["centers"]), grouped(1 / params["units"])
        tally = np.zeros((n_clusters, 2))
        sums = aligned_zeros((n_clusters, 2, centers.shape[1]))
        reach = BINS_PER_OCTAVE * _octaves(loss.centers)
        histograms = np.zeros((n_clusters, n_features, 2 * reach + 1, 2))
        middles = np.arange(reach, histograms.size // 2, 2 * reach + 1).reshape(n_clusters, -1)
        layout = centers, inverse_units, grouped(middles), reach
        histograms[..., INNERMOST] = np.inf
        absent = aligned_zeros(centers.shape)
        for tiles, labels, _ in labelled(Rule(loss, loss.offset), slabs):
            sum_histograms(
                *tiles, tiles.gaps, labels, *layout, tally, sums, histograms.ravel(), absent
            )

        sums, absent, masses = sums[..., :n_features], absent[:, :n_features], histograms[..., MASS]
        masses[..., reach] = np.maximum(masses[..., reach] - absent, 0)
        even, odd, offsets = _coefficients(params)
        objective = np.sum(even * sums[:, ABSOLUTE] + odd * sums[:, SIGNED])
        objective += loss.offset * tally[:, WEIGHT].sum() - np.sum(offsets * absent)
        return Summary.of(tally, objective, sums, masses, histograms[..., INNERMOST]).lacking(
            absent
        )

    def extrapolate(
        self, params: Params, whole: Summary, before: Summary, after: Summary
    ) -> Summary | None:
        """The sample's histograms, with its error in each quantile's rank put at their ends."""
        estimate = super().extrapolate(params, whole, before, after)
        assert estimate is not None
        gain = (whole.weights / before.weights)[:, None]
        # Both were binned alike, so they can be compared at the quantile itself.
        cumulative = np.cumsum(whole.sums[_MASSES], axis=-1)
        errors = cumulative - gain[..., None] * np.cumsum(before.sums[_MASSES], axis=-1)
        error = _pick(errors, _quantile_bins(cumulative, params["theta"]))
        masses = gain[..., None] * after.sums[_MASSES]
        masses[..., 0] += error
        masses[..., -1] -= error
        return estimate._replace(sums=(estimate.sums[_RESIDUALS], masses, after.sums[_VALUES]))

    def update(self, params: Params, summary: Summary) -> Params:
        sums, masses, innermost = summary.sums
        means = ratio(sums.sum(axis=0), summary.feature_weights.sum(axis=0))
        params = params | self._fit_shape(params, means)
        chosen = _quantile_bins(np.cumsum(masses, axis=-1), params["theta"])
        value = _pick(innermost, chosen)
        side = np.sign(chosen - masses.shape[-1] // 2) * np.isfinite(value)
        centers = np.where(side == 0, params["centers"], np.where(side < 0, -value, value))
        move = np.maximum(np.abs(centers - params["centers"]), params["units"] / BINS_PER_OCTAVE)
        units = np.where(side == 0, params["units"], _units(centers, move))
        return params | {"centers": centers, "units": units}

    def _fit_shape(self, params: Params, means: np.ndarray) -> Params:
        """The θ and λ that suit these mean residuals.

        Fitting each given the other, as the paper does, creeps when θ is near 0 or 1. So λ starts
        from the limit of that alternation.
        """
        signed, absolute = means[SIGNED], means[ABSOLUTE]
        least = np.where(params["spread"] > 0, params["spread"] / _LAMBDA_CAP, 1)

        def theta_given(scale: np.ndarray) -> np.ndarray:
            pull = np.mean(scale * signed) if self.common_theta else scale * signed
            return np.clip(2 / (2 + pull + np.hypot(2, pull)), *THETA_LIMITS)

        def lambda_given(theta: np.ndarray | float) -> np.ndarray:
            return 1 / np.maximum(absolute / 2 + (theta - 0.5) * signed, least)

        scale = params["lambda"]
        if self.scaled and self.common_theta:
            scale = lambda_given(brentq(lambda t: theta_given(lambda_given(t)) - t, *THETA_LIMITS))
        elif self.scaled:
            above, below = np.sqrt(np.maximum([absolute + signed, absolute - signed], 0))
            limit = lambda_given(np.clip(ratio(below, above + below), *THETA_LIMITS))
            scale = np.where(limit < 1 / least, limit, scale)
        theta = np.full(len(scale), theta_given(scale))
        return {"theta": theta, "lambda": lambda_given(theta) if self.scaled else scale}

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        target = old["theta"] * summary.feature_weights
        miss = np.maximum(_weight_below(summary, 0) - target, target - _weight_below(summary, 1))
        rank_error = ratio(miss, summary.feature_weights).max()
        return rank_error <= min(MOST_RANK_ERROR, 10 * tol + 1e-12) and all(
            barely_changed(old[name], new[name], tol) for name in ("theta", "lambda")
        )


def _quantile_bins(cumulative: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return np.argmax(cumulative >= theta[:, None] * cumulative[..., -1:], axis=-1)


def _pick(histograms: np.ndarray, bins: np.ndarray) -> np.ndarray:
    return np.take_along_axis(histograms, bins[..., None], axis=-1)[..., 0]


def _weight_below(summary: Summary, share_of_ties: float) -> np.ndarray:
    masses = summary.sums[_MASSES]
    middle = masses.shape[-1] // 2
    return masses[..., :middle].sum(axis=-1) + share_of_ties * masses[..., middle]


def _coefficients(params: Params) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    theta, scale = params["theta"], params["lambda"]
    return scale / 2, scale * (theta - 0.5), -np.log(scale * theta * (1 - theta))
