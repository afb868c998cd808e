"""Neighbours help to decide a pixel, across the edges of chunks too.

The task that reads a chunk smooths it alone, and keeps thin strips of its stored values. A second
task mends the chunk's rim from the strips around it. So each chunk is read once, only strips travel
between workers, and no result depends on the chunking.
"""

import itertools
import operator
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Chunks
from kexp_dask.engine.labelling import Output
from kexp_dask.engine.ledger import Found, Index, Ledger
from kexp_dask.engine.spatial.patches import Box, Piece, Smoother

WIDEST_WINDOW = 99


class Neighbourhood(NamedTuple):
    width: int  # odd, and above 1
    axes: tuple[int, ...]  # the two row axes that are a map


class _Draft(NamedTuple):
    found: Found  # wrong near other chunks
    box: Box
    strips: list[Piece]


@dataclass(frozen=True)
class Smoothing:
    smoother: Smoother
    axes: tuple[int, ...]
    outputs: Mapping[str, Output]
    ledger: Ledger | None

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
        parts = [
            np.asarray(chunk.values),
            np.broadcast_to(True if usable is None else usable, shape),
        ]
        parts += [] if chunk.weights is None else [np.ma.filled(chunk.weights, 0)]
        piece = Piece(box, *(self._maps_last(part, len(shape)) for part in parts))
        arrays = {n: np.empty((*shape, *tail), dtype) for n, (tail, dtype) in self.outputs.items()}
        objective = self.smoother.fill(self._as_maps(arrays), box, [box], [piece])
        found = Found(
            arrays, corner, objective, self.ledger.thinned(chunk) if self.ledger else None
        )
        return _Draft(found, box, [piece.cut(side) for side in box.sides(2 * self.smoother.reach)])

    def _mend(self, whole: Box, draft: _Draft, *strips: list[Piece]) -> Found:
        sides = zip(draft.box.sides(self.smoother.reach), draft.box, whole, strict=True)
        rims = [side for side, edge, border in sides if edge != border]
        arrays = {name: array.copy() for name, array in draft.found.arrays.items()}
        smoother = replace(self.smoother, has_objective=False)
        smoother.fill(self._as_maps(arrays), draft.box, rims, list(itertools.chain(*strips)))
        return draft.found._replace(arrays=arrays)

    def _as_maps(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: self._maps_last(array, array.ndim - len(self.outputs[name].tail))
            for name, array in arrays.items()
        }

    def _maps_last(self, array: np.ndarray, n_row_axes: int) -> np.ndarray:
        return np.moveaxis(array, self.axes, (n_row_axes - 2, n_row_axes - 1))
