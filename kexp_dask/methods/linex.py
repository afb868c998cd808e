"""LINEX k-means (Ahmadzadehgoli, Mohammadpour & Behzadi 2019), plain and with feature weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import pdist

from kexp_dask.kernels import linex
from kexp_dask.kernels.linex import FactoredLoss, LinexLoss
from kexp_dask.kernels.nearest.losses import for_tiles
from kexp_dask.kernels.tiles import Tiles, aligned_zeros, grouped
from kexp_dask.methods.base import Method, Overview, Params, Summary, barely_changed, ratio

# a = 0 runs as this a with the loss times 2/a², which is d² to the last bit.
_ALMOST_ZERO = 2.0**-200
# The factored loss cancels as expanded squares do, so it is kept to centres whose span is
# within this many times their smallest gap.
_MOST_SPAN_TO_GAP = 1e4


@dataclass(frozen=True, eq=False)
class Linex(Method):
    """Parameters: "centers"; and per feature its "weights" w, the "factors" v that they give
    the loss, and the data's "spread"."""

    a: np.ndarray  # (p,)
    weighting: str | None
    beta: float

    mergers: ClassVar = (np.add, np.logaddexp)
    model_shapes: ClassVar = {"centers": ("K", "p"), "weights": ("p",), "factors": ("p",)}
    per_cluster: ClassVar = ("centers",)
    carried: ClassVar = per_cluster

    @property
    def _rates(self) -> np.ndarray:
        return np.where(self.a == 0, _ALMOST_ZERO, self.a)

    @property
    def _gains(self) -> np.ndarray:
        return np.where(self.a == 0, 2 / _ALMOST_ZERO**2, 1)

    def needs_float64(self, n_clusters: int) -> bool:
        return True

    def start(self, centers: np.ndarray, data: Overview) -> Params:
        spread = data.spread
        varying = (spread > 0) | (not spread.any())
        even = self._weigh(np.ones(len(spread)), varying, beta=max(self.beta, 2))
        return {"centers": centers, "spread": spread, **even}

    def loss(self, params: Params, dtype: np.dtype) -> LinexLoss:
        factors = params["factors"]
        rates = np.where(factors > 0, self._rates, 0)
        return LinexLoss(np.array(params["centers"], order="C"), rates, factors * self._gains)

    def labels(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        loss = self.loss(params, dtype)
        factored = _factor(loss)
        for tiles in slabs:
            labels = np.empty(tiles.weights.shape, np.int32)
            linex.label_linex(*tiles, for_tiles(loss, tiles), for_tiles(factored, tiles), labels)
            yield labels

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        n_clusters, n_features = params["centers"].shape
        loss = self.loss(params, dtype)
        factored, centers, rates = _factor(loss), grouped(loss.centers), grouped(self._rates)
        tally = np.zeros((n_clusters, 2))
        sums = aligned_zeros((n_clusters, 6, centers.shape[1]))
        sums[:, linex.FAR_TOP] = -np.inf
        absent = aligned_zeros(centers.shape)
        for tiles in slabs:
            losses = for_tiles(loss, tiles), for_tiles(factored, tiles)
            linex.sum_exponentials(*tiles, *losses, centers, rates, tally, sums, absent)

        sums, absent = sums[..., :n_features], absent[:, :n_features]
        sums[:, linex.NEAR_WEIGHT] = np.maximum(sums[:, linex.NEAR_WEIGHT] - absent, 0)
        with np.errstate(divide="ignore"):
            log_far = sums[:, linex.FAR_TOP] + np.log(sums[:, linex.FAR_SHIFTED])
        objective = np.sum(loss.v * _excess(sums))
        return Summary.of(tally, objective, sums[:, : linex.FAR_TOP], log_far).lacking(absent)

    def extrapolate(
        self, params: Params, whole: Summary, before: Summary, after: Summary
    ) -> Summary | None:
        # A sum of large exponentials is ruled by rows that no sample holds.
        if any(np.isfinite(each.sums[1]).any() for each in (whole, after)):
            return None
        return super().extrapolate(params, whole, before, after)

    def update(self, params: Params, summary: Summary) -> Params:
        sums, log_far = summary.sums
        weight = np.where(summary.feature_weights > 0, summary.feature_weights, 1)
        near = sums[:, linex.NEAR_LINEAR] + sums[:, linex.NEAR_EXCESS]  # Σ w·expm1(t)
        with np.errstate(divide="ignore"):
            log_all = np.logaddexp(np.log(sums[:, linex.NEAR_WEIGHT] + near), log_far)
        log_mean = np.where(np.isfinite(log_far), log_all - np.log(weight), np.log1p(near / weight))
        varying = (params["spread"] > 0) | (not params["spread"].any())
        # A feature that is often absent must not look the tighter for it.
        share = ratio(
            summary.feature_weights.sum(axis=0), summary.weights[:, None].sum(axis=0), 1.0
        )
        losses = ratio(np.maximum(_excess(sums), 0) * self._gains, share)
        weighed = self._weigh(losses, varying, self.beta)
        # The loss of a feature that no row has tells no centres apart, but could drown the rest.
        weighed["factors"] = weighed["factors"] * (share > 0)
        return params | weighed | {"centers": params["centers"] + log_mean / self._rates}

    def _weigh(self, losses: np.ndarray, varying: np.ndarray, beta: float) -> Params:
        """Weights from each feature's unweighted loss. A constant feature gets none."""
        if self.weighting is None:
            return {"weights": np.ones(len(losses)), "factors": np.ones(len(losses))}
        # Adding the mean keeps a feature with no loss from taking everything.
        log_loss = np.log1p(ratio(losses[varying], losses[varying].mean()))
        weights, factors = np.zeros((2, len(losses)))
        if self.weighting == "exponential":
            weights[varying] = 1 / len(log_loss) + log_loss.mean() - log_loss
            factors[varying] = np.exp(weights[varying])
        else:
            if beta == 1:
                shares = np.arange(len(log_loss)) == log_loss.argmin()
            else:
                shares = np.exp((log_loss.min() - log_loss) / (beta - 1))
            weights[varying] = shares / shares.sum()
            factors = weights**self.beta
        return {"weights": weights, "factors": factors}

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        return barely_changed(old["factors"], new["factors"], tol)


def _excess(sums: np.ndarray) -> np.ndarray:
    """Σ w·g(a·d) of each feature."""
    return (sums[:, linex.NEAR_EXCESS] + sums[:, linex.FAR_EXCESS]).sum(axis=0)


def _factor(loss: LinexLoss) -> FactoredLoss:
    origin = (loss.centers.min(axis=0) + loss.centers.max(axis=0)) / 2
    s = loss.a * (origin - loss.centers)
    gaps = pdist(s * np.sqrt(loss.v))
    ill_conditioned = gaps.size > 0 and gaps.max() > _MOST_SPAN_TO_GAP * gaps.min()
    if ill_conditioned or np.abs(s).max() > linex.MODERATE:
        s = s[:0]
    series = s**2 / 2 * (1 + s / 3 * (1 + s / 4 * (1 + s / 5 * (1 + s / 6))))
    excess = np.where(np.abs(s) < 1e-2, series, np.expm1(s) - s)
    return FactoredLoss(
        loss.v * np.expm1(s), (loss.v * excess).sum(axis=1), loss.v * excess, origin
    )
