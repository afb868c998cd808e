"""The regressions by which the oriented method completes rows with gaps.

A cluster's own covariance would need a factorisation for each row and cluster. So the clusters
share the slopes, and each has its own centre.
"""

import numpy as np

from kexp_dask.kernels.oriented.gaps.axis_regression import AxisRegression
from kexp_dask.kernels.oriented.gaps.factors import N_FACTORS, Factors
from kexp_dask.kernels.oriented.gaps.feature_regression import FeatureRegression
from kexp_dask.kernels.oriented.gaps.lost_scatter import add_counted
from kexp_dask.kernels.oriented.gaps.matrices import squares, triangle_width, triangles
from kexp_dask.kernels.oriented.gaps.patterns import Patterns
from kexp_dask.kernels.oriented.gaps.workspace import Unseen
from kexp_dask.kernels.oriented.loss import OrientedLoss
from kexp_dask.kernels.tiles import aligned_zeros, contiguous
from kexp_dask.methods.base import Params, ratio

# Beyond these, float32 loses too much of the prior or of the 1 to which it is added.
_LEAST_PRIOR, _MOST_PRIOR = 1e-5, 1e2
# Of clusters × patterns of gaps.
_MOST_COUNTS = 2**17


class OnFactors:
    """Where each axis is a feature."""

    def __init__(
        self, params: Params, origin: np.ndarray, loss: OrientedLoss, exponent: float
    ) -> None:
        axes, dtype = params["axes"], loss.centers.dtype
        features, scales = np.abs(axes).argmax(axis=1), axes.sum(axis=1)
        loadings, variances = np.zeros((len(axes), N_FACTORS)), np.ones(len(axes))
        if len(used := np.flatnonzero(scales)) > 1:
            found, variances[used] = _factors(_common_covariance(params)[np.ix_(used, used)])
            loadings[used, : found.shape[1]] = found
        scorings = loadings / variances[:, None]
        products = triangles(scorings[..., None] * loadings[:, None])
        factors = Factors(*contiguous(dtype, loadings, scorings, products))
        self._sizes = params["covariances"].max(axis=(1, 2), keepdims=True)
        arrays = contiguous(
            dtype,
            origin[features],
            scales,
            loss.centers,
            loss.centers[..., None] * scorings,
            _fadings(params, exponent),
            params["covariances"] / self._sizes,
        )
        self.model = FeatureRegression._make((factors, features.astype(np.uintp), *arrays))

    def nothing_unseen(self) -> Unseen:
        (n_clusters, n_axes), dtype = self.model.centers.shape, self.model.centers.dtype
        n_counts = 2**n_axes if n_clusters * 2**n_axes <= _MOST_COUNTS else 0
        sums, counts = (np.zeros((n_clusters, n)) for n in (triangle_width(n_axes), n_counts))
        return Unseen(sums, np.empty((n_clusters, 0), dtype), counts)

    def scatter_of(self, unseen: Unseen) -> np.ndarray:
        scatters = unseen.triangles.copy()
        if unseen.counts.size:
            add_counted(unseen.counts, self.model.factors, self.model.shapes, scatters)
        return squares(scatters, len(self.model.scales)) * self._sizes


class OnComponents:
    """Where the axes are principal components."""

    def __init__(
        self, params: Params, origin: np.ndarray, loss: OrientedLoss, exponent: float
    ) -> None:
        axes, dtype = params["axes"], loss.centers.dtype
        lengths, mean = np.linalg.norm(axes, axis=1), params["proportions"] @ params["centers"]
        # Each axis has a unit of its own, but the noise is in the features' common one.
        common, squared_units = np.diag(_common_covariance(params)), lengths[lengths > 0] ** -2
        noise = params["noise"] * squared_units.mean()
        prior = np.clip(noise * lengths**2 / common, _LEAST_PRIOR, _MOST_PRIOR)
        centers = ratio((params["centers"] - mean) @ axes.T, lengths)
        gains = lengths * (1 + prior)
        directions, *arrays = contiguous(
            dtype,
            ratio(axes.T, lengths),
            origin,
            axes.T,
            mean - origin,
            axes @ (mean - origin),
            ratio(np.ones(len(axes)), lengths),
            prior,
            triangles(np.diag(1 + prior)),
            1 / (1 + prior),
            gains,
            loss.centers,
            centers * gains,
            centers * prior,
            _fadings(params, exponent) - 1,
        )
        self.model = AxisRegression._make((Patterns.of(directions), *arrays))
        # The sums give the share of the shared model's covariance that is unseen. Each cluster
        # lacks that share of its own, by the symmetric root in the shared model's units.
        units = np.sqrt(common * (1 + prior))
        variances, vectors = np.linalg.eigh(params["covariances"] / np.outer(units, units))
        roots = (vectors * np.sqrt(np.maximum(variances, 0))[:, None]) @ vectors.swapaxes(1, 2)
        self._to_scatter = units[:, None] * roots * np.sqrt(prior * (1 + prior))

    def nothing_unseen(self) -> Unseen:
        n_clusters, n_axes = self.model.centers.shape
        shape = n_clusters, triangle_width(n_axes)
        recent = aligned_zeros(shape, self.model.centers.dtype)
        return Unseen(np.zeros(shape), recent, np.zeros((n_clusters, 0)))

    def scatter_of(self, unseen: Unseen) -> np.ndarray:
        sums = squares(unseen.triangles, len(self.model.prior))
        return self._to_scatter @ sums @ self._to_scatter.swapaxes(1, 2)


def _common_covariance(params: Params) -> np.ndarray:
    """The clusters' mean shape at their typical size, so that a broad one does not prevail."""
    covariances, proportions = params["covariances"], params["proportions"]
    log_sizes = np.linalg.slogdet(covariances)[1] / covariances.shape[1]
    return np.tensordot(proportions * np.exp(proportions @ log_sizes - log_sizes), covariances, 1)


def _own_deviations(covariances: np.ndarray) -> np.ndarray:
    """Along each axis, given all the others."""
    return np.diagonal(np.linalg.inv(covariances), axis1=-2, axis2=-1) ** -0.5


def _fadings(params: Params, exponent: float) -> np.ndarray:
    """The factor on the formula that takes an axis' own deviation out of a cluster's volume."""
    return _own_deviations(params["covariances"]) ** (-1 / exponent)


def _factors(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and own variances, by Jöreskog's (1963) method, which does not iterate.

    With at most one feature more than factors, they give back the covariance exactly.
    """
    units = _own_deviations(covariance)
    variances, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    n_minor = max(len(units) - N_FACTORS, 1)
    noise = variances[:n_minor].mean()
    sizes = np.sqrt(np.maximum(variances[n_minor:] - noise, 0))
    return units[:, None] * vectors[:, n_minor:] * sizes, noise * units**2
