"""A pass: map a function over the blocks of a source, and merge the results in a fixed tree."""

import functools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import dask
import numpy as np
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from kexp_dask._workers import KEY_PREFIX, checking_workers
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.memory import fits_comfortably
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Source
from kexp_dask.io.lazy import is_kept_on_disk

T = TypeVar("T")

# A distributed task costs a few milliseconds, so neighbouring chunks are joined into blocks of up
# to this size, as long as that leaves this many blocks to share out.
_BLOCK_BYTES, _LEAST_BLOCKS = 2**25, 16
_FAN_IN = 16


class Blocks:
    """The chunks of a source, grouped into tasks for the scheduler that is active."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._get = dask.base.get_scheduler(collections=[source.values])
        owner = getattr(self._get, "__self__", None)
        self._client = owner if hasattr(owner, "scheduler_info") else None
        self._graph = source.reads.graph
        self._tasks: list[GraphNode | TaskRef] = [
            Task(None, _listed, *source.reads.tasks[group]) for group in _groups(source)
        ]

    def reduce(self, summarise: Callable[[list[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        token = uuid.uuid4().hex
        level = [
            Task((f"kexp-summarise-{token}", number), summarise, block)
            for number, block in enumerate(self._tasks)
        ]
        if self.source.in_memory and len(level) == 1 and self._client is None:
            return level[0]({key: node() for key, node in self._graph.items()})
        graph = self._graph | {task.key: task for task in level}
        fold = functools.partial(_fold, merge)
        depth = 0
        while len(level) > 1:
            depth += 1
            parts = [TaskRef(task.key) for task in level]
            level = [
                Task((f"kexp-merge-{token}", depth, start), fold, *parts[start : start + _FAN_IN])
                for start in range(0, len(parts), _FAN_IN)
            ]
            graph.update({task.key: task for task in level})
        with checking_workers(self._client, KEY_PREFIX):
            return self._get(graph, [level[0].key])[0]

    @contextmanager
    def caching(self, cache: bool | str) -> Iterator[bool]:
        """Hold the decoded blocks in memory meanwhile, if asked to or if "auto" finds room.

        It gives whether they now lie in this process.
        """
        with checking_workers(self._client, KEY_PREFIX), self._caching(cache) as is_held:
            yield self._client is None and (is_held or self.source.in_memory)

    @contextmanager
    def _caching(self, cache: bool | str) -> Iterator[bool]:
        if self.source.in_memory and self._client is None:
            cache = False
        elif cache == "auto":
            is_quick = is_kept_on_disk(self.source.values)
            cache = not is_quick and fits_comfortably(self.source.nbytes, self._client)
        if not cache:
            yield False
            return

        name = f"kexp-block-{uuid.uuid4().hex}"
        loads = {
            (name, number): task.substitute({}, key=(name, number))  # type: ignore[union-attr]
            for number, task in enumerate(self._tasks)
        }
        uncached = self._graph, self._tasks
        held = self._hold(self._graph | loads, list(loads))
        try:
            self._graph, self._tasks = held, [TaskRef(key) for key in loads]
            yield True
        finally:
            self._graph, self._tasks = uncached
            # A traceback may keep this frame alive, so let go of the blocks here and now.
            if self._client is not None:
                for future in held.values():
                    future.release()
            held.clear()

    def _hold(self, graph: Graph, keys: list[Any]) -> Graph:
        if self._client is not None:
            return dict(zip(keys, self._get(graph, keys, sync=False), strict=True))
        blocks = self._get(graph, keys)
        return {key: DataNode(key, block) for key, block in zip(keys, blocks, strict=True)}


def _groups(source: Source) -> Iterator[slice]:
    """Runs of consecutive chunks. They depend on the chunking alone, and so do the results."""
    rows = functools.reduce(np.multiply.outer, source.values.chunks[:-1], np.ones(())).ravel()
    row_bytes = source.n_features * source.values.dtype.itemsize
    most_rows = min(_BLOCK_BYTES / row_bytes, math.ceil(source.n_rows / _LEAST_BLOCKS))
    start, filled = 0, 0.0
    for position, size in enumerate(rows):
        if filled and filled + size > most_rows:
            yield slice(start, position)
            start, filled = position, 0
        filled += size
    yield slice(start, None)


def _listed(*chunks: Chunk) -> Sequence[Chunk]:
    return list(chunks)


def _fold(merge: Callable[[T, T], T], *parts: T) -> T:
    return functools.reduce(merge, parts)
