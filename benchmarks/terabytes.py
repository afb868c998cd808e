"""What a pass over 2 TB costs the client and the scheduler, which share a process here.

Every chunk is read, at no cost, and only counted. The summaries have the size of real ones.
"""

import time
from functools import partial
from typing import Any

import dask
import numpy as np
from distributed import Client

from benchmarks.cluster import workers
from benchmarks.harness import Run, peak_megabytes, print_table
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.inputs.convert import as_input
from kexp_dask.io.lazy import lazy_array

_FEATURES, _CLUSTERS, _STORED = 10, 16, np.dtype("uint16")


def report(run: Run) -> None:
    n_rows = run.rows(1e11)
    header = "chunk, MB", "chunks", "tasks", "planning, s", "first pass, s", "later, s", "peak MB"
    with workers(2) as client:
        # The smaller graph first, as the peak only grows.
        rows = ((size, *_measured(client, n_rows, size * 2**20, run.rounds)) for size in (128, 32))
        print_table(f"Client and scheduler, {n_rows:,} × {_FEATURES} {_STORED}", header, rows)


def _measured(client: Client, n_rows: int, chunk_bytes: int, n_later: int) -> tuple:
    sizes, clock = [], [time.process_time()]

    def counting(graph: dict, keys: list, **_: Any) -> Any:
        sizes.append(len(graph))
        return client.get(graph, keys)

    chunks = chunk_bytes // (_FEATURES * _STORED.itemsize), _FEATURES
    values = lazy_array(_nothing, (n_rows, _FEATURES), _STORED, chunks)
    with dask.config.set(scheduler=counting):
        blocks = Blocks(as_input(values).source())
    clock.append(time.process_time())
    for _ in range(1 + n_later):
        total = blocks.reduce(partial(_counted, np.ones((3, _CLUSTERS, _FEATURES))), np.add)
        assert np.all(total == n_rows)
        clock.append(time.process_time())
    planning, first, *later = np.diff(clock).tolist()
    return values.npartitions, sizes[-1], planning, first, float(np.median(later)), peak_megabytes()


def _nothing(window: tuple[slice, ...]) -> np.ndarray:
    return np.broadcast_to(np.uint16(1), [part.stop - part.start for part in window])


def _counted(summary: np.ndarray, chunks: list[Chunk]) -> np.ndarray:
    return summary * sum(chunk.n_rows for chunk in chunks)
