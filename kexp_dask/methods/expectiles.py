"""K-expectiles (Wang, Li & Härdle 2021), with a rule for adaptive τ that converges."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kexp_dask.kernels.nearest.losses import ExpectileLoss
from kexp_dask.kernels.sides import (
    ABSOLUTE,
    BALANCE,
    CENTER,
    COUNT,
    LEAD,
    SHARPNESS,
    SIGNED,
    WEIGHT,
    sum_sides,
)
from kexp_dask.kernels.simd.vectors import GROUP, ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_zeros, grouped
from kexp_dask.methods.base import Method, Overview, Params, Restarts, Summary, ratio
from kexp_dask.methods.nearest import Rule, labelled

TAU_LIMITS = (0.02, 0.98)
HARD_WIDTH = 1e-30  # makes the soft counts plain counts, and its inverse still fits float32
_RATE_GROWTH, _CEILING_DECAY = 1.2, 0.7


class Sides(NamedTuple):
    """Per cluster and feature: the residuals summed, and the weight, above and below the centre."""

    sum_above: np.ndarray
    sum_below: np.ndarray
    weight_above: np.ndarray
    weight_below: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, weights: np.ndarray) -> "Sides":
        half = weights / 2
        return cls(
            (sums[:, ABSOLUTE] + sums[:, SIGNED]) / 2,
            (sums[:, ABSOLUTE] - sums[:, SIGNED]) / 2,
            half + sums[:, BALANCE],
            half - sums[:, BALANCE],
        )

    def step(self, tau: np.ndarray) -> np.ndarray:
        """One step of asymmetric least squares towards the τ-expectile."""
        return ratio(
            tau * self.sum_above - (1 - tau) * self.sum_below,
            tau * self.weight_above + (1 - tau) * self.weight_below,
        )

    def balancing_tau(self, current: np.ndarray) -> np.ndarray:
        """The level at which the mean residuals of the two sides pull equally."""
        above = ratio(self.sum_above, self.weight_above)
        below = ratio(self.sum_below, self.weight_below)
        balancing = np.clip(ratio(below, above + below), *TAU_LIMITS)
        return np.where((above > 0) & (below > 0), balancing, current)


def ties_clusters(tau: np.ndarray | None) -> bool:
    """Whether fixed levels were given for each cluster."""
    return tau is not None and tau.ndim == 2 and len(tau) > 1


def summarise_sides(
    slabs: Iterable[Tiles], rule: Rule, centers: np.ndarray, width: np.ndarray, n_sums: int
) -> Summary:
    n_clusters, n_features = centers.shape
    n_groups = -(-n_features // GROUP)
    # Neighbouring pixels mostly share a cluster, and each would wait for the addition before.
    # So rows take turns at several copies of the sums, each led by a slot for skipped rows.
    copies = 4 if n_groups * n_clusters <= 16 else 2 if n_groups * n_clusters <= 64 else 1
    n_slots = copies * (n_clusters + 1)
    first_slots = np.arange(ROWS, dtype=np.int32) % copies * (n_clusters + 1) + 1
    records = aligned_zeros((copies, n_clusters + 1, n_groups, LEAD + n_sums + 1, GROUP))
    for field, given in (CENTER, centers), (SHARPNESS, 1 / width):
        records[:, 1:, :, LEAD + field] = grouped(given).reshape(n_clusters, n_groups, GROUP)

    objective, counts, tally = 0.0, np.zeros(n_slots, np.int64), np.zeros((n_slots, 2))
    outputs = counts, tally, records.ravel()
    for tiles, labels, part in labelled(rule, slabs):
        sum_sides(*tiles, tiles.gaps, labels, first_slots, tuple(range(n_sums)), *outputs)
        objective += part
    fields = records[:, 1:, :, LEAD:].sum(axis=0).swapaxes(1, 2)
    fields = fields.reshape(n_clusters, n_sums + 1, -1)[..., :n_features]
    sums = np.zeros((n_clusters, max(n_sums, BALANCE + 1), n_features))
    sums[:, :n_sums] = fields[:, :-1]
    counts = counts.reshape(copies, -1).sum(axis=0)[1:]
    tally = tally.reshape(copies, -1, 2).sum(axis=0)[1:]
    weights = counts - tally[:, COUNT] + tally[:, WEIGHT]
    return Summary(counts, weights, objective, (sums,)).lacking(fields[:, -1])


@dataclass(frozen=True, eq=False)
class Expectiles(Method):
    """Parameters, all (K, p): "centers", "tau", and for adaptive τ the "width" of the soft
    counts, the damping "rate", its "ceiling" and the last "pull" on τ."""

    tau: np.ndarray | None = None  # broadcasts to (K, p); None adapts it

    model_shapes: ClassVar = {"centers": ("K", "p"), "tau": ("K", "p")}
    per_cluster: ClassVar = ("centers", "tau", "width", "rate", "ceiling", "pull")
    carried: ClassVar = ("centers",)

    @property
    def fixes_order(self) -> bool:
        return ties_clusters(self.tau)

    @property
    def given(self) -> tuple[str, ...]:
        return () if self.tau is None else ("tau",)

    @property
    def restarts(self) -> Restarts:
        # The loss under adaptive τ cannot rank solutions, since τ does not minimise it.
        return FROM_K_MEANS

    def start(self, centers: np.ndarray, data: Overview) -> Params:
        return {
            "centers": centers,
            "tau": np.full(centers.shape, 0.5 if self.tau is None else self.tau),
            "width": np.full(centers.shape, HARD_WIDTH),
            "rate": np.ones(centers.shape),
            "ceiling": np.ones(centers.shape),
            "pull": np.zeros(centers.shape),
        }

    def land(self, take_off: Params, params: Params) -> Params:
        """Noise makes τ overshoot until it freezes, so a leap damps it as one overshoot would."""
        least = {"rate": take_off["rate"] / 2, "ceiling": take_off["ceiling"] * _CEILING_DECAY}
        return params | {name: np.maximum(params[name], least[name]) for name in least}

    def loss(self, params: Params, dtype: np.dtype) -> ExpectileLoss:
        return ExpectileLoss.of(params["centers"], params["tau"], dtype)

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        # The two sides of a mean need not be told apart.
        n_sums = 1 if self.tau is not None and np.all(self.tau == 0.5) else 3
        return summarise_sides(
            slabs, self.rule(params, dtype), params["centers"], params["width"], n_sums
        )

    def update(self, params: Params, summary: Summary) -> Params:
        sides = Sides.of(summary.sums[0], summary.feature_weights)
        if self.tau is None:
            params = params | _adapt(params, sides, summary.feature_weights)
        return params | {"centers": params["centers"] + sides.step(params["tau"])}


def _adapt(params: Params, sides: Sides, weight: np.ndarray) -> Params:
    """Move τ part of the way: counts jump as a centre crosses a value, so whole steps oscillate."""
    pull = sides.balancing_tau(params["tau"]) - params["tau"]
    overshot = pull * params["pull"] < 0
    rate, ceiling = params["rate"], params["ceiling"]
    # In a slow cycle the rate regrows fully between overshoots, so those lower its ceiling.
    ceiling = np.where(overshot & (rate == ceiling), ceiling * _CEILING_DECAY, ceiling)
    rate = np.where(overshot, rate / 2, np.minimum(rate * _RATE_GROWTH, ceiling))
    # About the standard error of a median. A cluster never counts as less than one row.
    mean_residual = ratio(sides.sum_above + sides.sum_below, weight)
    width = np.maximum(2 * mean_residual / np.sqrt(np.maximum(weight, 1)), HARD_WIDTH)
    tau = params["tau"] + rate * pull
    return {"tau": tau, "width": width, "rate": rate, "ceiling": ceiling, "pull": pull}


FROM_K_MEANS = Restarts(scout=Expectiles(np.array(0.5)))
