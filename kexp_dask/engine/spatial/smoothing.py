"""Neighbours help to decide a pixel, across the edges of chunks too.

The task that reads a chunk smooths it alone, and keeps thin strips of its stored values. A second
task mends the chunk's rim from the strips around it. So each chunk is read once, only strips travel
between workers, and no result depends on the chunking.
"""

import itertools
import operator
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Chunks
from kexp_dask.engine.spatial.patches import Box, Piece, Smoother

WIDEST_WINDOW = 99

Index = tuple[int, ...]


class Neighbourhood(NamedTuple):
    width: int  # odd, and above 1
    axes: tuple[int, ...]  # the two row axes that are a map


class _Draft(NamedTuple):
    result: np.ndarray  # wrong near other chunks
    box: Box
    strips: list[Piece]


@dataclass(frozen=True)
class Smoothing:
    smoother: Smoother
    axes: tuple[int, ...]
    tail: tuple[int, ...]  # the shape of one pixel's result
    dtype: np.dtype

    def tasks(self, chunks: Chunks, reads: dict[Index, Task]) -> tuple[dict[Index, Task], Graph]:
        """A task for the result of each chunk, and the graph that those depend on."""
        token, results, graph = uuid.uuid4().hex, {}, {}

        def key(stage: str, index: Index) -> Key:
            return (f"kexp-{stage}-{token}", *index)  # type: ignore[return-value]

        nearby = [self._nearby(sizes, axis) for axis, sizes in enumerate(chunks)]
        whole = Box(0, sum(chunks[self.axes[0]]), 0, sum(chunks[self.axes[1]]))
        for index, read in reads.items():
            draft, strips = key("draft", index), key("strips", index)
            graph[draft] = Task(draft, self._draft, read)
            graph[strips] = Task(strips, operator.attrgetter("strips"), TaskRef(draft))
            around = itertools.product(*(near[i] for near, i in zip(nearby, index, strict=True)))
            others = (TaskRef(key("strips", other)) for other in around)
            results[index] = Task(None, self._mend, whole, TaskRef(draft), *others)
        return results, graph

    def _nearby(self, sizes: Sequence[int], axis: int) -> list[range]:
        """For each chunk along an axis, those that its windows reach, itself among them."""
        if axis not in self.axes:
            return [range(i, i + 1) for i in range(len(sizes))]
        stops, reach = np.cumsum(sizes), self.smoother.reach
        firsts = np.searchsorted(stops, stops - sizes - reach, side="right")
        ends = np.searchsorted(stops - sizes, stops + reach)
        return list(map(range, firsts, ends))

    def _draft(self, chunk: Chunk) -> _Draft:
        chunk = chunk.with_nan_for_mask() if self.smoother.packing.is_partial else chunk
        shape, usable = chunk.values.shape[:-1], chunk.unmasked()
        (y, x), corner = self.axes, chunk.corner
        box = Box(corner[y], corner[y] + shape[y], corner[x], corner[x] + shape[x])
        parts = np.asarray(chunk.values), np.broadcast_to(True if usable is None else usable, shape)
        piece = Piece(box, *(self._maps_last(part, len(shape)) for part in parts))
        result = np.empty((*shape, *self.tail), self.dtype)
        self.smoother.fill(self._maps_last(result, len(shape)), box, [box], [piece])
        return _Draft(result, box, [piece.cut(side) for side in box.sides(2 * self.smoother.reach)])

    def _mend(self, whole: Box, draft: _Draft, *strips: list[Piece]) -> np.ndarray:
        sides = zip(draft.box.sides(self.smoother.reach), draft.box, whole, strict=True)
        rims = [side for side, edge, border in sides if edge != border]
        result = draft.result.copy()
        maps = self._maps_last(result, result.ndim - len(self.tail))
        self.smoother.fill(maps, draft.box, rims, list(itertools.chain(*strips)))
        return result

    def _maps_last(self, array: np.ndarray, n_row_axes: int) -> np.ndarray:
        return np.moveaxis(array, self.axes, (n_row_axes - 2, n_row_axes - 1))
