"""A pass: map a function over the blocks of a source, and merge the results in a fixed tree."""

import functools
import math
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import dask
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import format_bytes

from kexp_dask._messages import INPUT, arg, warn
from kexp_dask._workers import KEY_PREFIX, checking_workers
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.memory import fits_comfortably, lacking_disk
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.data.streams import streams
from kexp_dask.io.origins import is_check, origins_of

T = TypeVar("T")

# A distributed task costs a few milliseconds, so neighbouring chunks are joined into blocks of up
# to this size, as long as that leaves this many blocks to share out.
_BLOCK_BYTES, _LEAST_BLOCKS = 2**25, 16
# Beyond so many blocks, a task takes several in turn. No number here depends on the cluster, and
# so no result does.
_MOST_TASKS = 2048
_FAN_IN = 16
# The share of the time that may go on asking whether the files have changed.
_CHECKING_SHARE = 0.05


class Blocks:
    """The chunks of a source, grouped into tasks for the scheduler that is active."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._get = dask.base.get_scheduler(collections=[source.values])
        owner = getattr(self._get, "__self__", None)
        self._client = owner if hasattr(owner, "scheduler_info") else None
        self._graph = source.reads.graph
        self._checks = [node for key, node in self._graph.items() if is_check(key)]
        self._next_check, self._owes_check = 0.0, False
        blocks = [source.reads.tasks[group] for group in _groups(source)]
        length = math.ceil(len(blocks) / _MOST_TASKS)
        # For each run of blocks, what gives them: one task, or else one for each.
        self._runs: Sequence[Sequence[Task | TaskRef]] = [
            streams(blocks[start : start + length]) for start in range(0, len(blocks), length)
        ]

    def reduce(self, summarise: Callable[[list[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        """`summarise` is given each block, and `merge` the results of neighbours."""
        token, graph = uuid.uuid4().hex, dict(self._graph)
        fold = functools.partial(_fold, merge)
        of_stream = functools.partial(_summarised, summarise, merge)

        def joined(tasks: list[Task], *place: int) -> Task:
            if len(tasks) == 1:
                return tasks[0]
            graph.update({task.key: task for task in tasks})
            return Task((f"kexp-merge-{token}", *place), fold, *(task.ref() for task in tasks))

        name, level, depth = f"kexp-summarise-{token}", [], 0
        for number, run in enumerate(self._runs):
            tasks = [Task((name, number, n), of_stream, each) for n, each in enumerate(run)]
            level.append(joined(tasks, depth, number))
        if self.source.in_memory and len(level) == 1 and self._client is None:
            return level[0]({key: node() for key, node in self._graph.items()})
        while len(level) > 1:
            depth += 1
            starts = range(0, len(level), _FAN_IN)
            level = [joined(level[start : start + _FAN_IN], depth, start) for start in starts]
        graph[level[0].key] = level[0]
        with self._checking_files(), checking_workers(self._client, KEY_PREFIX):
            return self._get(graph, [level[0].key])[0]

    @contextmanager
    def _checking_files(self) -> Iterator[None]:
        """From here: tasks that waited for one check would all be sent to its worker."""
        try:
            yield
        except Exception:
            self._check_files()  # A change would explain a failure to read.
            raise
        self._owes_check = True
        if time.monotonic() >= self._next_check:
            self._check_files()

    def _check_files(self) -> None:
        start = time.monotonic()
        for check in self._checks:
            check()
        self._owes_check = False
        self._next_check = start + (time.monotonic() - start) / _CHECKING_SHARE

    @contextmanager
    def caching(self, cache: bool | str) -> Iterator[bool]:
        """Hold the decoded blocks in memory meanwhile, if asked to or if "auto" finds room.

        It gives whether they now lie in this process.
        """
        with checking_workers(self._client, KEY_PREFIX), self._caching(cache) as is_held:
            yield self._client is None and (is_held or self.source.in_memory)
        if self._owes_check:
            self._check_files()

    @contextmanager
    def _caching(self, cache: bool | str) -> Iterator[bool]:
        kept = [origin for origin in origins_of(self.source.values) if origin.spill]
        lacking = lacking_disk(kept, self._client)
        if self.source.in_memory and self._client is None:
            cache = False
        elif cache == "auto":
            is_quick = kept and not lacking and all(each.spill.is_on_disk for each in kept)
            cache = not is_quick and fits_comfortably(self.source.nbytes, self._client)
        if not cache:
            if lacking:
                warn(
                    f"{INPUT} is costly to read, and the disk lacks {format_bytes(lacking)} to "
                    "keep all of it. What does not fit is made anew in every pass. Point TMPDIR "
                    f"or {arg('scratch')} at a larger disk."
                )
            yield False
            return

        name = f"kexp-block-{uuid.uuid4().hex}"
        loads = [
            [Task((name, number, n), list, each) for n, each in enumerate(run)]
            for number, run in enumerate(self._runs)
        ]
        uncached = self._graph, self._runs
        tasks: Graph = {task.key: task for run in loads for task in run}
        held = self._hold(self._graph | tasks, list(tasks))
        try:
            self._graph, self._runs = held, [[task.ref() for task in run] for run in loads]
            yield True
        finally:
            self._graph, self._runs = uncached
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


def _summarised(
    summarise: Callable[[list[Chunk]], T], merge: Callable[[T, T], T], blocks: Iterable[list[Chunk]]
) -> T:
    return functools.reduce(merge, map(summarise, blocks))


def _fold(merge: Callable[[T, T], T], *parts: T) -> T:
    return functools.reduce(merge, parts)
