"""Scaled K-expectiles: the classification likelihood of a split normal per cluster and feature."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from kexp_dask.kernels.nearest.losses import SplitNormalLoss
from kexp_dask.kernels.sides import SIGNED_SQUARE, SQUARE
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Likelihood, Overview, Params, Summary, barely_changed, ratio
from kexp_dask.methods.expectiles import FROM_K_MEANS, HARD_WIDTH, Sides, summarise_sides
from kexp_dask.methods.grain import grain_of, least_variances
from kexp_dask.methods.nearest import Rule

BELOW, ABOVE = range(2)
# Imaginary rows, half on each side, at the cluster's own variance: no side can collapse.
_PRIOR_ROWS = 5
# The least scale, as a share of the feature's overall standard deviation.
_SCALE_FLOOR = 0.01


def tau_of(scales: np.ndarray) -> np.ndarray:
    """The expectile level whose side weights are in the ratio of the two precisions."""
    variances = scales**2
    return ratio(variances[..., BELOW], variances.sum(axis=-1), otherwise=0.5)


class ScaledExpectiles(Likelihood):
    """Parameters: "centers"; "scales" (K, p, 2), which are 0 for a constant feature;
    "proportions" (K,); and the data's "spread" (p,) and "steps"."""

    model_shapes: ClassVar = {"centers": ("K", "p"), "scales": ("K", "p", 2), "proportions": ("K",)}
    per_cluster: ClassVar = ("centers", "scales", "proportions")
    carried: ClassVar = per_cluster
    restarts = FROM_K_MEANS

    def start(self, centers: np.ndarray, data: Overview) -> Params:
        spread = data.spread
        # One scale for everything makes the first assignment that of k-means.
        scale = np.where(spread > 0, np.sqrt(np.mean(spread**2)), 0)
        return {
            "centers": centers,
            "scales": np.full((*centers.shape, 2), scale[:, None]),
            "proportions": np.full(len(centers), 1 / len(centers)),
            **grain_of(data),
        }

    def loss(self, params: Params, dtype: np.dtype) -> SplitNormalLoss:
        scales = params["scales"]
        quarter_precision = ratio(np.array(0.25), scales**2)
        widths = scales.sum(axis=-1)
        log_widths = np.log(np.where(widths > 0, widths, 1))
        offsets = log_widths.sum(axis=1) - np.log(params["proportions"])
        even = quarter_precision.sum(axis=-1)
        odd = quarter_precision[..., ABOVE] - quarter_precision[..., BELOW]
        parts = params["centers"], even, odd, offsets, log_widths
        return SplitNormalLoss._make((*(np.array(part, dtype, order="C") for part in parts), None))

    def rule(self, params: Params, dtype: np.dtype) -> Rule:
        loss = self.loss(params, dtype)
        return Rule(loss, float(loss.offsets.min()))

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        centers = params["centers"]
        width = np.full(centers.shape, HARD_WIDTH)
        return summarise_sides(slabs, self.rule(params, dtype), centers, width, n_sums=5)

    def update(self, params: Params, summary: Summary) -> Params:
        filled = summary.weights > 0
        is_seen = summary.feature_weights[..., None] > 0
        scales = np.where(is_seen, _fit_scales(summary, params), params["scales"])
        # An empty cluster keeps its share, so that it can win rows once it is re-seeded.
        shares = np.where(filled, summary.weights / summary.weights.sum(), params["proportions"])
        sides = Sides.of(summary.sums[0], summary.feature_weights)
        return params | {
            "centers": params["centers"] + sides.step(tau_of(scales)),
            "scales": scales,
            "proportions": shares / shares.sum(),
        }

    def admits(self, params: Params) -> bool:
        least = _SCALE_FLOOR / 2 * params["spread"][:, None]
        return bool(params["proportions"].min() > 0 and np.all(params["scales"] >= least))

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        return all(barely_changed(old[name], new[name], tol) for name in ("scales", "proportions"))


def _fit_scales(summary: Summary, params: Params) -> np.ndarray:
    weight, sums = summary.feature_weights, summary.sums[0]
    squares, signed = np.maximum(sums[:, SQUARE], 0), sums[:, SIGNED_SQUARE]
    prior = _PRIOR_ROWS / 2 * ratio(squares, weight)
    prior += weight * (_SCALE_FLOOR * params["spread"]) ** 2
    sides = np.stack([squares - signed, squares + signed], axis=-1) / 2
    roots = np.cbrt(np.maximum(sides, 0) + prior[..., None])
    common = np.sqrt(roots.sum(axis=-1) / (weight + _PRIOR_ROWS))
    scales = roots * np.where(params["spread"] > 0, common, 0)[..., None]
    return np.maximum(scales, np.sqrt(least_variances(params))[..., None])
