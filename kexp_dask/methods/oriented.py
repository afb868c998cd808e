"""Oriented K-expectiles: a covariance for each cluster, a heavy tail, and asymmetric axes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import ClassVar, NamedTuple

import numpy as np

from kexp_dask.kernels.memberships import share_out
from kexp_dask.kernels.oriented.gaps.completion import Completion
from kexp_dask.kernels.oriented.loss import (
    OrientedLoss,
    decoder_of,
    in_pairs,
    project,
    take_logarithms,
)
from kexp_dask.kernels.oriented.sums import SECOND, THIRD, OrientedSums, bin_depth, sum_oriented
from kexp_dask.kernels.sides import SIGNED
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_empty, aligned_zeros, contiguous
from kexp_dask.methods.axes import choose_axes
from kexp_dask.methods.base import (
    Likelihood,
    Overview,
    Params,
    Summary,
    barely_changed,
    coarse,
    ratio,
    tables_of,
)
from kexp_dask.methods.expectiles import FROM_K_MEANS, Sides, ties_clusters
from kexp_dask.methods.grain import grain_of, least_variances
from kexp_dask.methods.nearest import Rule, labelled

_TAIL = 5  # ν, the degrees of freedom
# Under hard assignment a small or tight cluster loses its fringe, and so shrinks further. Taking
# this share of its covariance and its proportion from the average cluster stops that.
_POOLED = 0.1
# Along any direction, that average counts as at most this many times the cluster's own variance,
# so a thin class stays thin.
_MOST_POOLED = 20
# Lest a large cluster grow further, no proportion counts as more than this many times the average.
_MOST_PROPORTION = 2
# Added to each variance, as a share of the data's: saturated and collinear bands have none.
_VARIANCE_FLOOR = 1e-3
# Beyond this, the skewness of a cluster is mostly that of its boundaries.
_MOST_SKEWNESS = 0.34
# Changes below this are the rounding of float32 sums.
_LEAST_TOL = 1e-12
_HALF_NORMAL_MEAN = np.sqrt(2 / np.pi)


@dataclass(frozen=True, eq=False)
class OrientedExpectiles(Likelihood):
    """Parameters: "centers"; the "axes" (r, p); along those, "covariances" (K, r, r) and
    "tau" (K, r); "proportions" (K,); the "noise" off the axes; and the data's "spread" (p,)
    and "steps"."""

    n_axes: int
    tau: np.ndarray | None  # broadcasts to (K, r); None adapts it

    mergers: ClassVar = (np.add,) * len(OrientedSums._fields)
    per_cluster: ClassVar = ("centers", "covariances", "tau", "proportions")
    carried: ClassVar = ("centers", "covariances", "proportions")
    restarts = FROM_K_MEANS
    cost: ClassVar = 3

    @property
    def model_shapes(self) -> dict[str, tuple[str | int, ...]]:  # type: ignore[override]
        r = self.n_axes
        return {
            "centers": ("K", "p"),
            "axes": (r, "p"),
            "covariances": ("K", r, r),
            "tau": ("K", r),
            "proportions": ("K",),
            "noise": (),
        }

    @property
    def fixes_order(self) -> bool:
        return ties_clusters(self.tau)

    @property
    def given(self) -> tuple[str, ...]:
        return () if self.tau is None else ("tau",)

    @property
    def _is_symmetric(self) -> bool:
        return self.tau is not None and bool(np.all(self.tau == 0.5))

    def start(self, centers: np.ndarray, data: Overview) -> Params:
        chosen = choose_axes(data, self.n_axes)
        # A sphere in working units makes the first assignment that of k-means.
        sphere = np.mean(data.spread**2) * (chosen["axes"] ** 2).sum(axis=1)
        tau = 0.5 if self.tau is None else self.tau
        return {
            "centers": centers,
            **chosen,
            **grain_of(data),
            "covariances": np.tile(np.diag(np.where(sphere > 0, sphere, 1)), (len(centers), 1, 1)),
            "tau": np.full((len(centers), self.n_axes), np.where(sphere > 0, tau, 0.5)),
            "proportions": np.full(len(centers), 1 / len(centers)),
        }

    def loss(self, params: Params, dtype: np.dtype) -> OrientedLoss:
        return _loss(params, self._is_symmetric, dtype)

    def _completion(self, params: Params, dtype: np.dtype) -> Completion:
        arrays = {name: np.asarray(params[name], float) for name in self.model_shapes}
        frozen = tuple((name, each.shape, each.tobytes()) for name, each in arrays.items())
        return _completion(frozen, self._is_symmetric, dtype)

    def rule(self, params: Params, dtype: np.dtype) -> Rule:
        model = contiguous(dtype, _origin(params), params["axes"])
        return Rule(self.loss(params, dtype), place=partial(_projected, *model))

    def labels(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        rule = self.rule(params, dtype)
        for tiles in slabs:
            if tiles.gaps:
                yield self._completion(params, dtype).labels(tiles)
            else:
                yield next(labelled(rule, [tiles]))[1]

    def losses(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        for _, table in self._tables(params, slabs, dtype):
            take_logarithms(table, _exponent(params))
            yield table

    def memberships(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        exponent = _exponent(params)
        for tiles, table in self._tables(params, slabs, dtype):
            tiles.objective = exponent * share_out(table, tiles.weights, exponent)[1]
            yield table

    def _tables(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterator[tuple[Tiles, np.ndarray]]:
        """Of the formula's values, which are the losses before their logarithm."""
        rule = self.rule(params, dtype)
        for tiles in slabs:
            if tiles.gaps:
                yield tiles, self._completion(params, dtype).table(tiles)
            else:
                yield from tables_of(rule, [tiles])

    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary:
        (n_clusters, n_features), r = params["centers"].shape, self.n_axes
        rule = self.rule(params, dtype)
        of_residuals = rule.loss._replace(centers=np.zeros_like(rule.loss.centers))
        model = *contiguous(dtype, params["axes"], params["centers"]), of_residuals
        depth, tally = bin_depth(n_clusters, n_features, dtype), np.zeros((n_clusters, 2))
        shapes = (n_clusters, depth, n_features), (n_clusters, depth), (2, depth, r)
        scratch = [aligned_zeros((*shape, ROWS), dtype) for shape in shapes]
        sums, logarithms = OrientedSums.zeros(n_clusters, n_features, r), 0.0
        gappy = None
        for tiles in slabs:
            if tiles.gaps:
                if gappy is None:
                    completion = self._completion(params, dtype)
                    gappy = completion.new_sums()
                logarithms += completion.add_rows(tiles, gappy)
            else:
                _, labels, _ = next(labelled(rule, [tiles]))
                logarithms += sum_oriented(*tiles, labels, *model, *scratch, tally, sums)
        if gappy:
            gappy.add_to(tally, sums, completion.regression, params["axes"])
        return Summary.of(tally, _exponent(params) * logarithms, *sums)

    def update(self, params: Params, summary: Summary) -> Params:
        sums, axes = OrientedSums(*summary.sums), params["axes"]
        step = ratio(sums.residuals, sums.pull[:, None])
        drift = step @ axes.T
        grain = (axes * least_variances(params)[:, None]) @ axes.T
        new = {
            "covariances": _fit_covariances(sums, drift, summary.weights, axes) + grain,
            "proportions": _fit_proportions(summary.weights),
        }
        if not self._is_symmetric:
            if self.tau is None:
                new["tau"] = _fit_tau(sums)
            tau = (params | new)["tau"]
            along = Sides.of(sums.sides, sums.pull[:, None]).step(tau)
            whitening = _Shape.of(params, symmetric=False).whitening
            wanted = np.linalg.solve(whitening, along[..., None])[..., 0]
            step += (wanted - drift) @ decoder_of(axes)
        return params | new | {"centers": params["centers"] + step}

    def admits(self, params: Params) -> bool:
        try:
            np.linalg.cholesky(params["covariances"] - _VARIANCE_FLOOR / 2 * np.eye(self.n_axes))
        except np.linalg.LinAlgError:
            return False
        return bool(params["proportions"].min() > 0)

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        tol = max(tol, _LEAST_TOL)
        deviations = np.sqrt(np.diagonal(new["covariances"], axis1=1, axis2=2))
        change = new["covariances"] - old["covariances"]
        change /= deviations[:, None] * deviations[..., None]
        return bool(np.mean(change**2) <= tol) and all(
            barely_changed(old[name], new[name], tol) for name in ("tau", "proportions")
        )


class _Shape(NamedTuple):
    """Each cluster's covariance and τ, as the kernel takes them."""

    whitening: np.ndarray
    skew: np.ndarray
    log_volume: np.ndarray

    @classmethod
    def of(cls, params: Params, symmetric: bool) -> "_Shape":
        covariances, tau = params["covariances"], params["tau"]
        if symmetric:  # any root will do, and a triangular one halves the work
            roots = np.linalg.cholesky(covariances)
            log_volume = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
            return cls(np.tril(np.linalg.inv(roots)), np.zeros_like(tau), log_volume)
        variances, vectors = np.linalg.eigh(covariances)
        inverse_root = (vectors / np.sqrt(variances)[:, None]) @ vectors.swapaxes(1, 2)
        # The two scales of a split normal that has unit variance, and its mode at the τ-expectile.
        below, above = np.sqrt(tau), np.sqrt(1 - tau)
        deviation = np.sqrt((1 - 2 / np.pi) * (above - below) ** 2 + above * below)
        below, above = below / deviation, above / deviation
        log_volume = (np.log(variances) / 2 + np.log((below + above) / 2)).sum(axis=1)
        gain = (1 / above + 1 / below) / 2
        return cls(inverse_root * gain[..., None], (below - above) / (below + above), log_volume)


def _loss(params: Params, symmetric: bool, dtype: np.dtype) -> OrientedLoss:
    shape = _Shape.of(params, symmetric)
    offsets = shape.log_volume - np.log(params["proportions"])
    base = np.exp(offsets / _exponent(params))
    centers = (params["centers"] - _origin(params)) @ params["axes"].T
    r = len(params["axes"])
    whitening = np.zeros((len(centers), r + r % 2, r))
    skew = np.zeros(whitening.shape[:2])
    whitening[:, :r], skew[:, :r] = shape.whitening, shape.skew
    parts = contiguous(
        dtype, centers, whitening, skew, base, base / _TAIL, in_pairs(whitening, symmetric)
    )
    return OrientedLoss._make((*parts, symmetric))


def _in_use(axes: np.ndarray) -> np.ndarray:
    return np.count_nonzero(axes, axis=1) > 0


def _exponent(params: Params) -> float:
    return (_TAIL + int(_in_use(params["axes"]).sum())) / 2


def _origin(params: Params) -> np.ndarray:
    """A point among the data, which float32 holds exactly. Projections are taken from there."""
    return coarse(np.sort(params["centers"], axis=0)[len(params["centers"]) // 2])


def _projected(origin: np.ndarray, axes: np.ndarray, values: np.ndarray) -> np.ndarray:
    projected = aligned_empty((len(values), len(axes), ROWS), values.dtype)
    project(values, origin, axes, projected)
    return projected


# Every block of a pass asks for the same one.
@lru_cache(maxsize=4)
def _completion(
    frozen: tuple[tuple[str, tuple[int, ...], bytes], ...], symmetric: bool, dtype: np.dtype
) -> Completion:
    params = {name: np.frombuffer(data).reshape(shape) for name, shape, data in frozen}
    loss = _loss(params, symmetric, dtype)
    return Completion(params, _origin(params), loss, float(_TAIL), _exponent(params))


def _excess(wide: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """By how much each covariance exceeds its bound, along the directions in which it does."""
    roots = np.linalg.cholesky(bound)
    inverses = np.linalg.inv(roots)
    ratios, vectors = np.linalg.eigh(inverses @ wide @ inverses.swapaxes(1, 2))
    directions = roots @ vectors
    return (directions * np.maximum(ratios - 1, 0)[:, None]) @ directions.swapaxes(1, 2)


def _fit_covariances(
    sums: OrientedSums, drift: np.ndarray, weights: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    in_use = _in_use(axes)
    n_axes, n_varying = int(in_use.sum()), int(_in_use(axes.T).sum())
    scatter = sums.products - sums.pull[:, None, None] * drift[:, None] * drift[..., None]
    # Without what filling gaps took away, a cluster under a cloud would shrink to nothing. That is
    # a share of its last covariance: at more than the rows' own weight, it would grow without end.
    most = np.minimum(ratio(weights / (1 + n_axes / _TAIL), sums.pull), 1)
    scatter += most[:, None, None] * sums.lost
    own = (1 + n_axes / _TAIL) * ratio(scatter, weights[:, None, None])
    # Rounding and looking ahead can both leave a negative variance. This reads the lower triangle.
    variances, vectors = np.linalg.eigh(own)
    variances = np.maximum(variances, 1e-12 * np.abs(variances).max(axis=1, keepdims=True))
    own = (vectors * variances[:, None]) @ vectors.swapaxes(1, 2)
    # A cluster of wild rows counts as no broader than all the data, or it would widen the rest.
    excess = np.maximum(variances.sum(axis=1) / max(n_varying, 1), 1)
    pooled = np.average(own / excess[:, None, None], axis=0, weights=weights)
    trust = ratio(weights, weights + n_axes)[:, None, None]
    own, pooled = (
        each * np.outer(in_use, in_use) + np.diag(np.where(in_use, _VARIANCE_FLOOR, 1))
        for each in (trust * own + (1 - trust) * pooled, pooled)
    )
    return (1 - _POOLED) * own + _POOLED * (pooled - _excess(pooled, _MOST_POOLED * own))


def _fit_proportions(weights: np.ndarray) -> np.ndarray:
    sizes = np.minimum((1 - _POOLED) * weights / weights.mean() + _POOLED, _MOST_PROPORTION)
    return sizes / sizes.sum()


def _fit_tau(sums: OrientedSums) -> np.ndarray:
    """The level of the split normal that has the skewness of each axis, to first order."""
    moments = ratio(sums.sides, sums.pull[:, None, None])
    mean, second, third = moments[:, SIGNED], moments[:, SECOND], moments[:, THIRD]
    # The floor keeps rounding from passing for skewness where a cluster has no spread.
    variance = np.maximum(second - mean**2, 0) + _VARIANCE_FLOOR
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    gap = np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / _HALF_NORMAL_MEAN
    below, above = 1 - gap / 2, 1 + gap / 2
    return below**2 / (below**2 + above**2)
