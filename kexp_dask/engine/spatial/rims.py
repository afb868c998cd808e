"""Work that looks at a pixel's neighbours, across the edges of chunks too.

The task that reads a chunk drafts its result alone, and keeps thin strips of its stored values. A
second task mends the chunk's rim from the strips around it. So each chunk is read once, only strips
travel between workers, and no result depends on the chunking.
"""

import itertools
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Chunks
from kexp_dask.engine.labelling import Output
from kexp_dask.engine.ledger import Found, Index, Ledger
from kexp_dask.engine.spatial.patches import Box, Piece, Stencil, fill, maps_last


class Neighbourhood(NamedTuple):
    width: int  # odd, and above 1
    axes: tuple[int, ...]  # the two row axes that are a map


class Draft(NamedTuple):
    result: Any  # wrong near other chunks
    box: Box
    strips: list[Piece]

    @classmethod
    def of(cls, result: Any, piece: Piece, reach: int) -> "Draft":
        return cls(result, piece.box, [piece.cut(side) for side in piece.box.sides(2 * reach)])


# From a draft, the boxes in which it is wrong and the pieces that right them, to its result.
Mend = Callable[[Draft, list[Box], list[Piece]], Any]


def mended(
    drafts: Mapping[Index, Task], mend: Mend, chunks: Chunks, window: Neighbourhood
) -> tuple[dict[Index, Task], Graph]:
    """A task for the result of each drafted chunk, and the graph that those depend on."""
    token, results, graph = uuid.uuid4().hex, {}, {}
    (y, x), reach = window.axes, window.width // 2

    def key(stage: str, index: Index) -> Key:
        return (f"kexp-{stage}-{token}", *index)  # type: ignore[return-value]

    nearby, whole = neighbours(chunks, window), Box(0, sum(chunks[y]), 0, sum(chunks[x]))
    for index, task in drafts.items():
        draft, strips = key("draft", index), key("strips", index)
        graph[draft] = Task(draft, task.func, *task.args)
        graph[strips] = Task(strips, operator.attrgetter("strips"), TaskRef(draft))
        others = (TaskRef(key("strips", other)) for other in nearby(index) if other in drafts)
        results[index] = Task(None, _mend, mend, whole, reach, TaskRef(draft), *others)
    return results, graph


def neighbours(chunks: Chunks, window: Neighbourhood) -> Callable[[Index], list[Index]]:
    """For a chunk, those that its windows reach, itself among them."""
    spans = [
        _reached(sizes, window.width // 2 * (axis in window.axes))
        for axis, sizes in enumerate(chunks)
    ]
    return lambda index: list(itertools.product(*map(operator.getitem, spans, index)))


def _reached(sizes: Sequence[int], reach: int) -> list[range]:
    if not reach:
        return [range(i, i + 1) for i in range(len(sizes))]
    stops = np.cumsum(sizes)
    firsts = np.searchsorted(stops, stops - sizes - reach, side="right")
    return list(map(range, firsts, np.searchsorted(stops - sizes, stops + reach)))


def _mend(mend: Mend, whole: Box, reach: int, draft: Draft, *strips: list[Piece]) -> Any:
    sides = zip(draft.box.sides(reach), draft.box, whole, strict=True)
    rims = [side for side, edge, border in sides if edge != border]
    return mend(draft, rims, list(itertools.chain(*strips)))


@dataclass(frozen=True)
class Mapper:
    """A stencil's results for every pixel."""

    stencil: Stencil
    axes: tuple[int, ...]
    outputs: Mapping[str, Output]
    ledger: Ledger | None

    def tasks(self, chunks: Chunks, reads: dict[Index, Task]) -> tuple[dict[Index, Task], Graph]:
        drafts = {index: Task(None, self._draft, read) for index, read in reads.items()}
        window = Neighbourhood(2 * self.stencil.reach + 1, self.axes)
        return mended(drafts, self._mend, chunks, window)

    def _draft(self, chunk: Chunk) -> Draft:
        piece, shape = Piece.of(chunk, self.axes, self.stencil.packing), chunk.values.shape[:-1]
        arrays = {n: np.empty((*shape, *tail), dtype) for n, (tail, dtype) in self.outputs.items()}
        has_objective, maps = bool(self.ledger and self.ledger.has_objective), self._as_maps(arrays)
        objective = fill(self.stencil, maps, piece.box, [piece.box], [piece], has_objective)
        thinned = self.ledger.thinned(chunk) if self.ledger else None
        return Draft.of(Found(arrays, chunk.corner, objective, thinned), piece, self.stencil.reach)

    def _mend(self, draft: Draft, rims: list[Box], strips: list[Piece]) -> Found:
        arrays = {name: array.copy() for name, array in draft.result.arrays.items()}
        fill(self.stencil, self._as_maps(arrays), draft.box, rims, strips)
        return draft.result._replace(arrays=arrays)

    def _as_maps(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: maps_last(array, self.axes, array.ndim - len(self.outputs[name].tail))
            for name, array in arrays.items()
        }
