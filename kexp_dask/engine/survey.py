"""The first pass: a uniform sample of the valid rows and, on request, each feature's moments.

Every row has a lottery ticket that follows from the seed and its position. The sample is the
valid rows with the lowest tickets, in ticket order. So it does not depend on the chunking, and
any leading part of it is a uniform sample too.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.blocks import Blocks
from kexp_dask.engine.chunks import Chunk, Packing
from kexp_dask.kernels.simd import ROWS
from kexp_dask.kernels.survey import draw_tickets, sum_moments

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
        tickets, values, weights = zip(*parts, strict=True)
        joined = cls(
            np.concatenate(tickets),
            np.concatenate(values),
            None if weights[0] is None else np.concatenate(weights),
        )
        if len(joined.tickets) <= size:
            return joined
        return joined.take(np.argpartition(joined.tickets, size - 1)[:size])

    def take(self, index: np.ndarray) -> "Sample":
        weights = None if self.weights is None else self.weights[index]
        return Sample(self.tickets[index], self.values.take(index, axis=0), weights)


class Moments(NamedTuple):
    """Of the valid rows, weighted, in stored units."""

    weight: float
    mean: np.ndarray
    squares: np.ndarray  # about the mean
    low: np.ndarray
    high: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        """Standard deviations, exactly 0 for a constant feature."""
        return np.where(self.low < self.high, np.sqrt(self.squares / self.weight), 0)

    def merge(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        return Moments(
            weight,
            self.mean + gap * (other.weight / weight),
            self.squares + other.squares + gap**2 * (self.weight * other.weight / weight),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


class Survey(NamedTuple):
    sample: Sample
    moments: Moments | None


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
    return Survey(sample.take(np.argsort(sample.tickets)), first.moments)


class _Findings(NamedTuple):
    parts: tuple[Sample, ...]  # joined only when they grow large, since that copies them
    moments: Moments | None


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
        if first.moments is None or second.moments is None:
            return _Findings(parts, None)
        return _Findings(parts, first.moments.merge(second.moments))

    def _at_chunk(self, chunk: Chunk) -> _Findings:
        index, tickets = self._draw(chunk)
        flat = chunk.flat()
        drawn = flat.take(index)
        valid = [tiles.weights.ravel() > 0 for tiles in self.packing.slabs([drawn])]
        kept = np.flatnonzero(np.concatenate([np.zeros(0, bool), *valid]))
        sample = Sample.join([Sample(tickets, drawn.values, drawn.weights).take(kept)], self.size)
        return _Findings((sample,), _moments_of(flat, self.packing) if self.with_moments else None)

    def _draw(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        shape = chunk.values.shape[:-1]
        line_starts = np.zeros(1, np.uint64)
        for axis, (corner, length) in enumerate(zip(chunk.corner, shape, strict=True)):
            steps = np.arange(corner, corner + (length if axis < len(shape) - 1 else 1))
            line_starts = np.add.outer(line_starts * self.row_shape[axis], steps.astype(np.uint64))
        index, tickets = np.empty(chunk.n_rows, np.intp), np.empty(chunk.n_rows, np.uint64)
        starts = line_starts.ravel() + np.uint64(self.seed)
        limit = np.uint64(min(int(self.share * _LAST_TICKET), _LAST_TICKET))
        kept = draw_tickets(starts, shape[-1], limit, index, tickets)
        return index[:kept], tickets[:kept]


def _moments_of(chunk: Chunk, packing: Packing) -> Moments:
    n_features = chunk.values.shape[1]
    sums, origin = np.zeros((3, n_features)), np.zeros(n_features)
    extremes = np.empty((2, n_features, ROWS), packing.dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    for tiles in packing.slabs([chunk]):
        if not sums[0, 0]:
            origin = tiles.rows(np.argmax(tiles.weights.ravel() > 0))
        sum_moments(*tiles, origin, sums, extremes)
    weight = sums[0, 0]
    drift = sums[1] / (weight or 1)
    low, high = extremes[0].min(axis=1).astype(float), extremes[1].max(axis=1).astype(float)
    return Moments(weight, origin + drift, np.maximum(sums[2] - drift * sums[1], 0), low, high)
