"""A sample that a full pass draws as it goes, and that favours the rows near a boundary.

Those are the rows that change their cluster as the centres move. A row is drawn with the chance
`scale / margin`, and weighs the inverse of that. Its stake is `scale` over its lottery ticket, and
it is drawn if its margin is below its stake, so the draw does not depend on the chunking.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.passes import AllRows, Halves, SlabsOf, Summarise
from kexp_dask.engine.shortcuts.shortlists import Ranking, WholeRows, shortlisted
from kexp_dask.engine.start.survey import Sample, line_starts
from kexp_dask.kernels.nearest.rivals import WIDEST_MARGIN
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.survey import draw_stakes
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method, Params, Summary
from kexp_dask.methods.nearest import Rule, labelled

# No margin counts as less, so that ties cannot flood the draw, and a leap can go that far.
_NARROWEST_MARGIN = 1e-2
_PROBE_TILES = 128
_BISECTIONS = 16
_MOST_GROWTH, _MOST_VALUES, _MOST_SHARE = 4, 2**23, 1 / 16


def drawn_share(sample: Sample) -> float:
    """Where the rows are many, more of them than the sample has save whole passes."""
    growth = min(_MOST_GROWTH, _MOST_VALUES / sample.values.size, _MOST_SHARE / sample.share)
    return sample.share * max(growth, 1)


class Drawn(NamedTuple):
    table: WholeRows
    stakes: np.ndarray


@dataclass(frozen=True)
class Contest:
    rows: AllRows
    sample: Tiles
    share: float  # of the valid rows that are to be drawn
    seed: int

    def measure(
        self, method: Method, params: Params
    ) -> tuple[Summary, Callable[[], Halves | None]]:
        """A full pass, and a function that makes a sample of what it drew."""
        rule = method.rule(params, self.rows.dtype)
        scale, blocks = self._scale(rule), self.rows.blocks
        row_shape = blocks.source.values.shape[:-1]
        draw = _Draw(self.rows.slabs_of, self.rows.dtype, row_shape, self.seed, rule, scale)
        summary, drawn = blocks.reduce(
            partial(draw.during, partial(method.summarise, params)), partial(_merge, method)
        )
        return summary, partial(_weighed, drawn, rule, scale)

    def _scale(self, rule: Rule) -> float:
        probe = WholeRows.of(Tiles(*(each[:_PROBE_TILES] for each in self.sample)))
        margins = _counted(Ranking.of(probe, rule).margins)
        low, high = self.share * _NARROWEST_MARGIN, WIDEST_MARGIN
        for _ in range(_BISECTIONS):
            scale = float(np.sqrt(low * high))
            is_over = np.minimum(scale / margins, 1).mean() > self.share
            low, high = (low, scale) if is_over else (scale, high)
        # Few digits, so that the rounding of the centres does not reach the draw.
        return float(f"{low:.2g}")


class _Draw(NamedTuple):
    slabs_of: SlabsOf
    dtype: np.dtype
    row_shape: tuple[int, ...]
    seed: int
    rule: Rule
    scale: float

    def during(
        self, summarise: Summarise[Summary], chunks: list[Chunk]
    ) -> tuple[Summary, list[Drawn]]:
        drawn: list[Drawn] = []
        slabs = (tiles for chunk in chunks for tiles in self._of(chunk, drawn))
        summary = summarise(slabs, self.dtype)
        return summary, [_joined(drawn)] if drawn else []

    def _of(self, chunk: Chunk, drawn: list[Drawn]) -> Iterator[Tiles]:
        """The chunk's slabs. Once each has been labelled, its contested rows join `drawn`."""
        stakes = np.zeros((-(-chunk.n_rows // ROWS), ROWS), np.float32)
        starts, length = line_starts(chunk, self.row_shape, self.seed), chunk.values.shape[-2]
        if not chunk.is_blank:
            draw_stakes(starts, length, self.scale, _NARROWEST_MARGIN, stakes.ravel())
        for tiles in self.slabs_of(chunk):
            own, stakes = stakes[: len(tiles.values)], stakes[len(tiles.values) :]
            tiles.stakes = own
            yield tiles
            if tiles.labels is None:  # The method has labelled them in a way of its own.
                next(labelled(self.rule, [tiles]))
                tiles.labels = None
            t, i = np.divmod(np.flatnonzero(own > 0), ROWS)
            drawn.append(Drawn(WholeRows(tiles.values[t, :, i], tiles.weights[t, i]), own[t, i]))


def _merge(
    method: Method, first: tuple[Summary, list[Drawn]], second: tuple[Summary, list[Drawn]]
) -> tuple[Summary, list[Drawn]]:
    return method.merge(first[0], second[0]), first[1] + second[1]


def _joined(parts: list[Drawn]) -> Drawn:
    tables, stakes = zip(*parts, strict=True)
    return Drawn(WholeRows(*map(np.concatenate, zip(*tables, strict=True))), np.concatenate(stakes))


def _counted(margins: np.ndarray) -> np.ndarray:
    return np.clip(margins, _NARROWEST_MARGIN, WIDEST_MARGIN)


def _weighed(parts: list[Drawn], rule: Rule, scale: float) -> Halves | None:
    table, stakes = _joined(parts)
    if not len(stakes):
        return None
    # A pass keeps every row that rounding leaves in doubt. One formula here decides for all.
    ranking = Ranking.of(table, rule)
    margins = _counted(ranking.margins)
    kept = np.flatnonzero(margins <= stakes)
    if len(kept) < 2:
        return None
    kept = kept[np.argsort(stakes[kept])]
    weights = table.weights * np.maximum(margins / scale, 1)
    table = WholeRows(table.values, weights)
    return Halves(*(shortlisted(table, ranking.centers, kept[n::2]) for n in (0, 1)))
