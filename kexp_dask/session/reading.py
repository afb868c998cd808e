"""Any box of a scene on demand, from the chunks that were read last."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.local
import numpy as np
from dask.optimization import cull
from dask.task_spec import TaskRef

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.inputs.overlays.known import axes_of_rows
from kexp_dask.inputs.rows import Input
from kexp_dask.io.write.streaming import active_client
from kexp_dask.session.cache import Cache

# In this thread, whatever cluster is busy. By default it would borrow a running job's callbacks.
at_once = partial(dask.local.get_sync, callbacks=())


def one_map(data: Input) -> Source:
    """With its rows as (y, x)."""
    source, axes = data.source(), axes_of_rows(data)
    index = tuple(slice(None) if axis in axes else 0 for axis in range(data.layout.ndim))

    def turned(array: Any) -> Any:
        return array[index] if axes[0] < axes[1] else array[index].swapaxes(0, 1)

    usable = None if source.usable is None else turned(source.usable)
    return replace(source, values=turned(source.values), usable=usable)


class Reader:
    def __init__(self, source: Source, cache: Cache) -> None:
        """Readers of the same array share its chunks in the cache."""
        self.source, self._cache = source, cache
        self.whole = Box(0, source.values.shape[0], 0, source.values.shape[1])
        self._edges = [np.cumsum((0, *sizes)) for sizes in source.values.chunks[:2]]

    def part(self, box: Box, stride: int = 1) -> Source:
        """Every so many pixels of a box that lies within the scene."""
        down, across = map(partial(_spans, stride), self._edges, (box[:2], box[2:]))
        lines = [
            _joined([self._cut(i, j, (rows, columns)) for j, columns in across], 1)
            for i, rows in down
        ]
        return Source.of_chunk(_joined(lines, 0), self.source.encoding)

    def _cut(self, i: int, j: int, index: tuple[slice, slice]) -> Chunk:
        key = self.source.values.name, i, j
        values, usable, *_ = self._cache.get(key, partial(self._read, i, j)).at(index)
        # A view would keep its whole chunk in memory.
        return Chunk(values.copy("K"), None if usable is None else usable.copy())

    def _read(self, i: int, j: int) -> Chunk:
        reads = self.source.reads
        task = reads.tasks[i * self.source.values.numblocks[1] + j]
        graph = reads.graph | {task.key: task}
        is_persisted = any(isinstance(node, TaskRef) for node in graph.values())
        if is_persisted and (client := active_client()):
            return client.get(graph, task.key).with_nan_for_mask()
        return at_once(cull(graph, [task.key])[0], task.key).with_nan_for_mask()


def _spans(stride: int, edges: np.ndarray, ends: tuple[int, int]) -> list[tuple[int, slice]]:
    """The chunks along an axis that lie between the ends, and the part of each that is wanted."""
    first, last = np.searchsorted(edges, (ends[0], ends[1] - 1), side="right") - 1
    starts = ((n, max(ends[0], edges[n])) for n in range(first, last + 1))
    return [
        (n, slice(at + -at % stride - edges[n], ends[1] - edges[n], stride)) for n, at in starts
    ]


def _joined(chunks: list[Chunk], axis: int) -> Chunk:
    values, usable, *_ = zip(*chunks, strict=True)
    mask = None if usable[0] is None else np.concatenate(usable, axis)
    return Chunk(np.asarray(np.concatenate(values, axis)), mask)
