"""The few axes along which the oriented method measures its covariances."""

import numpy as np

from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Overview, Params, ratio

# A component with less than this share of the first one's variance is only rounding.
_LEAST_VARIANCE = 1e-10
_LEAST_NOISE = 1e-2


def choose_axes(data: Overview, n_axes: int) -> Params:
    """ "axes": (n_axes, p) orthogonal rows, in units of the features' spread; any to spare are 0.

    They are the features themselves where there is room, and else principal components. "noise" is
    the share of the variance that they leave to each other direction.
    """
    spread = data.spread
    varying = np.flatnonzero(spread > 0)
    axes, noise = np.zeros((n_axes, len(spread))), 0.0
    if len(spread) == n_axes:
        np.fill_diagonal(axes, ratio(np.ones(n_axes), spread))
    elif len(varying) <= n_axes or data.sample is None:
        kept = varying[:n_axes]
        axes[np.arange(len(kept)), kept] = 1 / spread[kept]
    else:
        components, noise = _principal_components(data.sample, varying, n_axes)
        units = np.sqrt(components**2 @ spread[varying] ** 2)
        axes[: len(components), varying] = components / units[:, None]
    return {"axes": axes, "noise": np.array(max(noise, _LEAST_NOISE))}


def _principal_components(
    sample: Tiles, features: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    index = np.flatnonzero(sample.weights > 0)
    weights = sample.weights.ravel()[index].astype(np.float64)
    rows = sample.rows(index)[:, features]
    rows -= np.average(rows, axis=0, weights=weights)
    rows *= np.sqrt(weights)[:, None]
    is_tall = len(rows) >= len(features)
    variances, vectors = np.linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T)
    kept = np.flatnonzero(variances > _LEAST_VARIANCE * variances[-1])[::-1][:count]
    components = vectors[:, kept].T
    if not is_tall:
        components = components @ rows / np.sqrt(variances[kept])[:, None]
    # The sign decides which side of an axis τ weighs, so it must not be left to LAPACK.
    largest = components[np.arange(len(kept)), np.abs(components).argmax(axis=1)]
    left = 1 - variances[kept].sum() / variances.sum()
    return components * np.sign(largest)[:, None], left * len(features) / (len(features) - count)
