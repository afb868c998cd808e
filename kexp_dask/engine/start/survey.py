"""The first pass: a uniform sample of the valid rows and, on request, each feature's moments.

Every row has a lottery ticket that follows from the seed and its position. The sample is the
valid rows with the lowest tickets, in ticket order. So it does not depend on the chunking, and
any leading part of it is a uniform sample too.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.units import Encoding
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.survey import draw_tickets, sum_moments
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import ratio

_LAST_TICKET = 2**64 - 1
# The first draw is for this many times the rows wanted, so it suffices unless most are missing.
_OVERDRAW = 3


class Sample(NamedTuple):
    tickets: np.ndarray
    values: np.ndarray  # (rows, features), as stored
    weights: np.ndarray | None  # all positive

    @classmethod
    def join(cls, parts: Sequence["Sample"], size: int) -> "Sample":
        """The `size` rows of all parts that have the lowest tickets, in no order."""
        tickets = np.concatenate([part.tickets for part in parts])
        if len(tickets) > size:
            last = np.partition(tickets, size - 1)[size - 1]
            parts = [part.where(part.tickets <= last) for part in parts]
        if len(parts) == 1:
            return parts[0]
        return cls._make(
            None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True)
        )

    def where(self, is_kept: np.ndarray) -> "Sample":
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))

    @property
    def share(self) -> float:
        """About what part of the valid rows it holds."""
        return int(self.tickets.max()) / _LAST_TICKET

    def take(self, index: np.ndarray) -> "Sample":
        weights = None if self.weights is None else self.weights[index]
        return Sample(self.tickets[index], self.values.take(index, axis=0), weights)


class Moments(NamedTuple):
    """Of the valid rows, weighted, in stored units."""

    weight: np.ndarray  # of the rows that have each feature
    mean: np.ndarray
    squares: np.ndarray  # about the mean
    low: np.ndarray
    high: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        """Standard deviations, exactly 0 for a constant feature."""
        return np.where(self.low < self.high, np.sqrt(ratio(self.squares, self.weight)), 0)

    def merge(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        return Moments(
            weight,
            np.where(self.weight > 0, self.mean + gap * ratio(other.weight, weight), other.mean),
            self.squares + other.squares + gap**2 * ratio(self.weight * other.weight, weight),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


class Survey(NamedTuple):
    sample: Sample
    moments: Moments | None
    share_with_gaps: float = 0.0  # of the rows that have any value, where those are skipped

    def without_gaps(self, encoding: Encoding) -> "Survey":
        """With each gap filled from other rows of the sample, so a feature keeps its spread."""
        if not encoding.is_partial or not (gaps := encoding.gaps(self.sample.values)).any():
            return self
        values = self.sample.values.copy()
        for j, (column, is_gap) in enumerate(zip(values.T, gaps.T, strict=True)):
            donors = column[~is_gap]
            unseen = self.moments.mean[j] if self.moments else 0
            column[is_gap] = np.resize(donors, is_gap.sum()) if len(donors) else unseen
        return self._replace(sample=self.sample._replace(values=values))


def survey(blocks: Blocks, size: int, seed: int, *, moments: bool = False) -> Survey:
    """Sample `size` valid rows of positive weight, or all of them if they are fewer."""
    source = blocks.source
    packing = source.encoding.verbatim(source.least_precision)
    share = _OVERDRAW * size / max(source.n_rows, 1)
    look = _Look(source.values.shape[:-1], packing, seed, share, size, moments)
    first = blocks.reduce(look.at, look.merge)
    sample = Sample.join(first.parts, size)
    while len(sample.tickets) < size and look.share < 1:
        share *= 2 * size / max(len(sample.tickets), 1)
        look = look._replace(share=share, with_moments=False)
        sample = Sample.join(blocks.reduce(look.at, look.merge).parts, size)
    share_with_gaps = first.n_gappy / max(first.n_gappy + first.n_valid, 1)
    return Survey(sample.take(np.argsort(sample.tickets)), first.moments, share_with_gaps)


class _Findings(NamedTuple):
    parts: tuple[Sample, ...]  # joined only when they grow large, since that copies them
    moments: Moments | None
    n_valid: int  # among the rows drawn
    n_gappy: int


class _Look(NamedTuple):
    row_shape: tuple[int, ...]
    packing: Packing
    seed: int
    share: float  # of all tickets that are drawn
    size: int
    with_moments: bool

    def at(self, chunks: list[Chunk]) -> _Findings:
        return functools.reduce(self.merge, map(self._at_chunk, chunks))

    def merge(self, first: _Findings, second: _Findings) -> _Findings:
        parts = first.parts + second.parts
        if sum(len(part.tickets) for part in parts) > (_OVERDRAW + 1) * self.size:
            parts = (Sample.join(parts, self.size),)
        moments = first.moments and second.moments and first.moments.merge(second.moments)
        return _Findings(
            parts, moments, first.n_valid + second.n_valid, first.n_gappy + second.n_gappy
        )

    def _at_chunk(self, chunk: Chunk) -> _Findings:
        if chunk.is_blank:  # its first row stands for all
            first = (slice(1),) * (chunk.values.ndim - 1)
            chunk = chunk.at(first)._replace(corner=chunk.corner)
        index, tickets = self._draw(chunk)
        flat = self.packing.flat(chunk)
        drawn = flat.take(index)
        is_valid = are_valid(drawn, self.packing)
        sample = Sample.join(
            [Sample(tickets, drawn.values, drawn.weights).where(is_valid)], self.size
        )
        moments = _moments_of(flat, self.packing) if self.with_moments else None
        return _Findings(
            (sample,), moments, int(is_valid.sum()), self._count_gappy(chunk, index[~is_valid])
        )

    def _count_gappy(self, chunk: Chunk, skipped: np.ndarray) -> int:
        """How many of the skipped rows have some of their features."""
        if self.packing.is_partial or not len(skipped):
            return 0
        rows = chunk.at(np.unravel_index(skipped, chunk.values.shape[:-1]))
        return int(are_valid(rows, self.packing._replace(is_partial=True)).sum())

    def _draw(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        index, tickets = np.empty(chunk.n_rows, np.intp), np.empty(chunk.n_rows, np.uint64)
        starts = line_starts(chunk, self.row_shape, self.seed)
        limit = np.uint64(min(int(self.share * _LAST_TICKET), _LAST_TICKET))
        kept = draw_tickets(starts, chunk.values.shape[-2], limit, index, tickets)
        # The tickets outlive the chunk, and a view would keep eight bytes for each of its rows.
        return index[:kept], tickets[:kept].copy()


def line_starts(chunk: Chunk, row_shape: tuple[int, ...], seed: int) -> np.ndarray:
    """The seed, plus the position among all rows at which each line of the chunk starts."""
    shape, starts = chunk.values.shape[:-1], np.zeros(1, np.uint64)
    for axis, (corner, length) in enumerate(zip(chunk.corner, shape, strict=True)):
        steps = np.arange(corner, corner + (length if axis < len(shape) - 1 else 1))
        starts = np.add.outer(starts * row_shape[axis], steps.astype(np.uint64))
    return starts.ravel() + np.uint64(seed)


def are_valid(rows: Chunk, packing: Packing) -> np.ndarray:
    valid = [tiles.weights.ravel() > 0 for tiles in packing.slabs([rows])]
    return np.concatenate([np.zeros(0, bool), *valid])[: rows.n_rows]


def _moments_of(chunk: Chunk, packing: Packing) -> Moments:
    n_features = chunk.values.shape[1]
    sums, origin = np.zeros((3, n_features)), np.zeros(n_features)
    extremes = np.empty((2, n_features, ROWS), packing.dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    for tiles in packing.slabs([chunk]):
        if not sums[0].all():
            origin = np.where(sums[0] > 0, origin, _first_values(tiles))
        sum_moments(*tiles, origin, sums, extremes)
    weight = sums[0]
    drift = ratio(sums[1], weight)
    low, high = extremes[0].min(axis=1).astype(float), extremes[1].max(axis=1).astype(float)
    return Moments(weight, origin + drift, np.maximum(sums[2] - drift * sums[1], 0), low, high)


def _first_values(tiles: Tiles) -> np.ndarray:
    """A value of each feature, from the first valid row that has it."""
    is_valid = tiles.weights.ravel() > 0
    rows = tiles.rows(np.flatnonzero(is_valid) if tiles.gaps else np.array([is_valid.argmax()]))
    if not len(rows):
        return np.zeros(rows.shape[1])
    return np.nan_to_num(rows[np.isnan(rows).argmin(axis=0), np.arange(rows.shape[1])])
