"""The working units that the `scale` parameter asks for."""

import numpy as np

from kexp_dask.engine.start.survey import Moments, Survey
from kexp_dask.engine.units import Encoding, Frame, Logarithm

# The share of rows at each end that has no say in where the logarithm bends.
_OUTLYING = 1e-3
_KNEE = 0.5  # in standard deviations
_LOG_ROWS = 2**16  # of the sample


def needs_moments(scale: str | None) -> bool:
    return scale in ("standard", "minmax")


def scaled_frame(encoding: Encoding, found: Survey, scale: str | None) -> Frame:
    """The frame for `scale`, in float64."""
    dtype, moments = np.dtype(np.float64), found.moments
    if scale == "log":
        return _log_frame(encoding, found)
    if scale is None or moments is None:
        return Frame(np.zeros_like(encoding.gain), np.ones_like(encoding.gain), dtype)
    is_constant = moments.low >= moments.high
    ends = encoding.decode(np.where(moments.weight > 0, [moments.low, moments.high], 0))
    if scale == "standard":
        origin = encoding.decode(moments.mean)
        unit = moments.spread * np.abs(encoding.gain)
    else:
        origin, unit = ends.min(axis=0), np.ptp(ends, axis=0)
    return Frame(np.where(is_constant, ends[0], origin), np.where(is_constant, 1, unit), dtype)


def _log_frame(encoding: Encoding, found: Survey) -> Frame:
    """Standard scores of a logarithm that starts at each feature's own low end."""
    sample = found.sample.take(np.arange(min(len(found.sample.values), _LOG_ROWS)))
    rows, weights = np.asfortranarray(encoding.decode(sample.values)), sample.weights
    levels = [_OUTLYING, 1 - _OUTLYING]
    low, high = np.quantile(rows, levels, axis=0, method="inverted_cdf", weights=weights)
    spread = _deviation(np.where(low < high, np.clip(rows, low, high), rows), weights)
    spread = np.where(spread > 0, spread, _rare_spread(encoding, found.moments))
    log = Logarithm(low, _KNEE * np.where(spread > 0, spread, 1))
    logs = log.apply(rows)
    unit = _deviation(logs, weights)
    origin = np.average(logs, axis=0, weights=weights)
    return Frame(origin, np.where(unit > 0, unit, 1), np.dtype(np.float64), log)


def _deviation(rows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Standard deviations, exactly 0 for a constant feature."""
    offsets = rows - rows[0]
    offsets -= np.average(offsets, axis=0, weights=weights)
    return np.sqrt(np.average(offsets**2, axis=0, weights=weights))


def _rare_spread(encoding: Encoding, moments: Moments | None) -> np.ndarray | float:
    """For a feature that varies only outside the sample."""
    return 0.0 if moments is None else moments.spread * np.abs(encoding.gain)
