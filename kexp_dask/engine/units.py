"""Three kinds of units: as stored, the input's (physical) units, and the working units of a fit."""

import functools
from typing import Any, NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Packing, natural_precision
from kexp_dask.kernels.tiles import MOST_LOGGED


class Encoding(NamedTuple):
    """What stored numbers mean: input = stored·gain + offset, unless one is a nodata value."""

    nodata: np.ndarray  # (any number, features); NaN where a feature has fewer
    gain: np.ndarray
    offset: np.ndarray
    is_partial: bool = False  # whether a row with gaps is kept

    @classmethod
    def plain(cls, n_features: int) -> "Encoding":
        return cls(np.empty((0, n_features)), np.ones(n_features), np.zeros(n_features))

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return stored.astype(np.float64) * self.gain + self.offset

    def take(self, features: Any) -> "Encoding":
        return Encoding(self.nodata[:, features], self.gain[features], self.offset[features])

    def gaps(self, stored: np.ndarray) -> np.ndarray:
        """Which values of plain (rows, features) are missing."""
        with np.errstate(over="ignore"):
            markers = self.nodata.astype(natural_precision(stored.dtype))
        return functools.reduce(
            np.logical_or, (stored == each for each in markers), ~np.isfinite(stored)
        )

    def verbatim(self, dtype: np.dtype) -> Packing:
        """Packing that leaves the stored values as they are."""
        shift, factor = np.zeros_like(self.gain), np.ones_like(self.gain)
        return Packing(self.nodata, shift, factor, dtype, is_partial=self.is_partial)


class Logarithm(NamedTuple):
    """±log(1 + |x − low|/knee): about linear within a knee of `low`, whatever the sign of x."""

    low: np.ndarray
    knee: np.ndarray

    def apply(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            steps = (points - self.low) / self.knee
        return np.copysign(np.log1p(np.minimum(np.abs(steps), MOST_LOGGED)), steps)

    def undo(self, logs: np.ndarray) -> np.ndarray:
        return self.low + self.knee * np.copysign(np.expm1(np.abs(logs)), logs)


class Frame(NamedTuple):
    """working = (input − origin)/unit, after any logarithm, computed in `dtype`."""

    origin: np.ndarray
    unit: np.ndarray
    dtype: np.dtype
    log: Logarithm | None = None

    def to_working(self, points: np.ndarray) -> np.ndarray:
        return ((self.log.apply(points) if self.log else points) - self.origin) / self.unit

    def to_input(self, points: np.ndarray) -> np.ndarray:
        points = points * self.unit + self.origin
        return self.log.undo(points) if self.log else points

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """The sum of each working point's features in the input's units, less a constant."""
        return (self.to_input(points) if self.log else points * self.unit).sum(axis=1)

    def steps(self, sizes: np.ndarray) -> np.ndarray:
        """Even steps in the input's units, as `Overview` has them. A logarithm narrows them."""
        if self.log:
            return np.stack([sizes / self.log.knee / self.unit, self.unit, self.origin])
        return np.pad([sizes / self.unit], ((0, 2), (0, 0)))

    def packing(self, encoding: Encoding, least: np.dtype, weight_unit: float = 1.0) -> Packing:
        """Packing into this frame, in no less precision than `least`."""
        origin, unit = self.log or (self.origin, self.unit)
        shift, factor = (origin - encoding.offset) / encoding.gain, encoding.gain / unit
        dtype = np.promote_types(self.dtype, least)
        after_log = (self.origin, 1 / self.unit) if self.log else ()
        return Packing(
            encoding.nodata, shift, factor, dtype, weight_unit, after_log, encoding.is_partial
        )


def float32_suffices(rows: np.ndarray) -> bool:
    """Whether float32 resolves the detail of these rows, and can square them.

    Detail is the typical gap between a feature's quantiles, not its standard deviation, so that
    tight clusters far from each other count as fine detail.
    """
    rows = np.sort(rows, axis=0)
    quantiles = rows[np.linspace(0, len(rows) - 1, 17).astype(int)]
    span = rows[-1] - rows[0]
    detail = 16 * np.median(np.diff(quantiles, axis=0), axis=0)
    detail = np.where(detail > 0, detail, span)
    magnitude = np.abs(quantiles[1:-1]).max(axis=0)
    resolved = (magnitude <= 1000 * detail) & (detail > 1e-10)
    return bool(np.all(resolved | (span == 0)) and np.abs(quantiles).max() < 1e12)
