"""The largest values of some series, gathered from one piece of time after another."""

from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.engine.units import Encoding
from kexp_dask.extremes.settings import TailSettings
from kexp_dask.kernels.tails import SCEDASIS, estimate_tails, keep_largest

# Values are decoded a slab at a time, so that the kernel finds them in the processor's cache.
_SLAB_VALUES = 2**18


class Layout(NamedTuple):
    """What all series of an input share."""

    settings: TailSettings
    encoding: Encoding
    n_steps: int
    dtype: np.dtype  # in which decoded values are exact

    @classmethod
    def of(cls, settings: TailSettings, encoding: Encoding, stored: np.dtype) -> "Layout":
        is_computed = settings.losses or _is_scaled(encoding)
        dtype = np.dtype(np.float64) if is_computed else natural_precision(stored)
        return cls(settings, encoding, settings.n_steps(len(encoding.gain)), dtype)

    @property
    def bytes_per_series(self) -> int:
        return sum(part.nbytes for part in Peaks(self, 1).buffers)


class Peaks:
    def __init__(self, layout: Layout, n_series: int) -> None:
        self._layout = layout
        settings, _, n_steps, dtype = layout
        # A series with gaps has a smaller k, which is known only at the end.
        self._rank = int(settings.ranks(n_steps))
        # More room would mean fewer selections, but more memory.
        capacity = self._rank * 3 // 2 + 32
        step_type = np.promote_types(np.min_scalar_type(n_steps), np.uint16)
        places = np.arange(1, n_steps + 1) / n_steps
        self._cell_of_step = np.rint(places * (settings.grid - 1)).astype(np.intp)
        self._gaps = np.zeros((n_series, settings.grid), step_type)
        self.buffers = (
            np.empty((n_series, capacity), dtype),
            np.empty((n_series, capacity), step_type),
            np.zeros(n_series, np.int64),
            np.full(n_series, -np.inf, dtype),
            self._gaps,
        )
        self._last_prices = np.full((n_series, 1), np.nan)
        self._n_seen = 0

    def add(self, stored: np.ndarray, usable: np.ndarray | None) -> None:
        """Take in the next steps, as (series, steps)."""
        settings, encoding, _, dtype = self._layout
        start, length = self._n_seen, stored.shape[1]
        if length == 0:
            return
        self._n_seen += length
        encoding = encoding.take(slice(start, start + length))
        size = max(_SLAB_VALUES // length, 1)
        for first in range(0, len(stored), size):
            slab = slice(first, first + size)
            rows = decode(stored[slab], None if usable is None else usable[slab], encoding, dtype)
            first_step = start
            if settings.losses:
                rows, first_step = self._losses(rows, slab, start == 0), max(start - 1, 0)
            if settings.lower:
                np.negative(rows, out=rows)
            buffers = (part[slab] for part in self.buffers)
            keep_largest(rows, first_step, self._cell_of_step, self._rank, *buffers)

    def table(self) -> np.ndarray:
        """A row of features for each series, once all steps are in."""
        settings, _, n_steps, _ = self._layout
        ranks = settings.ranks(n_steps - self._gaps.sum(axis=1, dtype=np.int64))
        cell_sizes = np.bincount(self._cell_of_step, minlength=settings.grid)
        table = np.full((len(ranks), SCEDASIS + settings.grid), np.nan)
        smoothing = settings.bandwidth, settings.reflect
        estimate_tails(*self.buffers, cell_sizes, ranks, *smoothing, settings.n_periods, table)
        return table

    def _losses(self, prices: np.ndarray, slab: slice, is_start: bool) -> np.ndarray:
        """Negative log-returns. None spans a gap: the loss of many steps would look extreme."""
        prices[prices <= 0] = np.nan
        if not is_start:
            prices = np.hstack([self._last_prices[slab], prices])
        self._last_prices[slab] = prices[:, -1:]
        with np.errstate(all="ignore"):
            return np.log(prices[:, :-1] / prices[:, 1:])


def decode(
    stored: np.ndarray, usable: np.ndarray | None, encoding: Encoding, dtype: np.dtype
) -> np.ndarray:
    """A new (series, steps) array in the input's units, with NaN at the gaps."""
    rows = np.array(stored, dtype, order="C")
    with np.errstate(over="ignore"):
        for markers in encoding.nodata.astype(dtype):
            rows[rows == markers] = np.nan
    if np.ma.is_masked(stored):
        rows[np.ma.getmaskarray(stored)] = np.nan
    if usable is not None:
        rows[~usable.astype(bool)] = np.nan
    return encoding.decode(rows) if _is_scaled(encoding) else rows


def _is_scaled(encoding: Encoding) -> bool:
    return bool((encoding.gain != 1).any() or encoding.offset.any())
