"""The Dask graph from series, however they are chunked, to their table of features.

One task follows a group of series through time, reading a chunk, keeping its peaks and dropping
it. So nothing is shuffled. Where a chunk holds more series than a task has room for, several
tasks each read it and take their part.
"""

import copy
import itertools
import math
import uuid
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from kexp_dask.engine.data.reading import plan_reads
from kexp_dask.extremes.peaks import Layout, Peaks
from kexp_dask.extremes.series import Series
from kexp_dask.extremes.settings import TailSettings
from kexp_dask.geo.window import Window
from kexp_dask.kernels.tails import SCEDASIS

# The most that a task holds in peaks, and in chunks that it cannot read by itself.
_PEAK_BYTES, _HELD_BYTES = 320 * 2**20, 128 * 2**20


def feature_table(series: Series, settings: TailSettings) -> da.Array:
    """(..., columns), with the columns that kernels.tails names."""
    values = series.values
    layout = Layout.of(settings, series.encoding, values.dtype)
    # With one feature to a row, the engine plans a read of every chunk of time as well.
    reads = plan_reads(values[..., None], series.usable, None)
    read_numbers = np.arange(len(reads.tasks)).reshape(values.numblocks)
    parts = _parts(values.chunks[:-1], max(_PEAK_BYTES // layout.bytes_per_series, 1))
    chunk_bytes = math.prod(values.chunksize) * values.dtype.itemsize

    name = f"kexp-tails-{uuid.uuid4().hex}"
    graph = dict(reads.graph)
    for index in np.ndindex(*map(len, parts)):
        block, window = zip(*(axis[i] for axis, i in zip(parts, index, strict=True)), strict=True)
        runs = list(_runs([reads.tasks[number] for number in read_numbers[block]], chunk_bytes))
        earlier = None
        for number, run in enumerate(runs):
            is_last = number == len(runs) - 1
            key = (name, *index, 0) if is_last else (f"peaks-{name}", *index, number)
            follow = _Follow(run, window, layout, is_last)
            graph[key] = Task(key, follow, earlier, *map(TaskRef, follow.keys))
            earlier = TaskRef(key)
    sizes = [tuple(part.stop - part.start for _, part in axis) for axis in parts]
    chunks = (*sizes, (SCEDASIS + settings.grid,))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def _parts(chunks: tuple[tuple[int, ...], ...], most_series: int) -> list[list[tuple[int, slice]]]:
    """For each axis, its parts as (chunk number, slice of that chunk)."""
    largest = np.array([max(sizes) for sizes in chunks])
    cuts = np.ones_like(largest)
    while np.prod(longest := -(-largest // cuts)) > most_series:
        cuts[longest.argmax()] += 1
    return [
        [
            (number, slice(start, min(start + step, size)))
            for number, size in enumerate(sizes)
            for start in range(0, size, step)
        ]
        for sizes, step in zip(chunks, longest.tolist(), strict=True)
    ]


def _runs(reads: list[Task], chunk_bytes: int) -> Iterator[list[Task]]:
    """Consecutive reads that one task can make: all, unless they wait for other tasks' results."""
    run: list[Task] = []
    needed: set[Key] = set()
    held = 0
    for read in reads:
        if not read.dependencies <= needed:
            if held >= _HELD_BYTES:
                yield run
                run, needed, held = [], set(), 0
            needed |= read.dependencies
            held += chunk_bytes
        run.append(read)
    yield run


class _Follow:
    """Makes its reads one at a time. As a task's arguments they would all be made at once."""

    def __init__(self, reads: list[Task], window: Window, layout: Layout, is_last: bool) -> None:
        self.reads, self.window, self.layout, self.is_last = reads, window, layout, is_last
        self.keys = list(dict.fromkeys(itertools.chain(*(read.dependencies for read in reads))))

    def __call__(self, earlier: Peaks | None, *values: Any) -> Peaks | np.ndarray:
        inputs = dict(zip(self.keys, values, strict=True))
        shape = [part.stop - part.start for part in self.window]
        # A task may run twice, so it must leave its inputs as they are.
        peaks = copy.deepcopy(earlier) or Peaks(self.layout, math.prod(shape))
        for read in self.reads:
            self._add(read(inputs), peaks, math.prod(shape))
        return peaks.table().reshape(*shape, -1) if self.is_last else peaks

    def _add(self, chunk: Any, peaks: Peaks, n_series: int) -> None:
        flat = n_series, chunk.values.shape[-2]
        usable = None if chunk.usable is None else chunk.usable[self.window].reshape(flat)
        peaks.add(chunk.values[self.window].reshape(flat), usable)
