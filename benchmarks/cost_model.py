"""The processor time of an uncached pass as a sum of costs, fitted to runs and then projected.

The workers' time is shared out among their threads. The time of the client and the scheduler,
which share a process here, is not.
"""

import time
from typing import Any, NamedTuple
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
from distributed import Client
from scipy.optimize import nnls

import kexp_dask as kx
from benchmarks.data import mixture, store
from benchmarks.harness import Run, print_table

_PASSES = 4
# Name, unit, and units in a second.
_WORKER_TERMS = (
    ("reading and packing", "ns a decoded byte", 1e9),
    ("kernel", "ns a row × feature × cluster", 1e9),
    ("running a task", "ms a block", 1e3),
    ("summaries", "ns a byte reduced", 1e9),
)
_SCHEDULER_TERMS = (("a pass", "ms", 1e3), ("scheduling a task", "ms a block", 1e3))


class Pass(NamedTuple):
    n_rows: int
    n_features: int
    n_clusters: int
    n_blocks: int

    def on_workers(self) -> np.ndarray:
        """For uint16 rows. A summary is three float64 for each cluster and feature."""
        values = self.n_rows * self.n_features
        reduced = 24 * self.n_clusters * self.n_features * self.n_blocks
        return np.array([2.0 * values, values * self.n_clusters, self.n_blocks, reduced])

    def on_scheduler(self) -> np.ndarray:
        return np.array([1.0, self.n_blocks])


def report(run: Run, client: Client) -> None:
    shapes = [(16e6, 10, k, 16) for k in (4, 16, 64)] + [(30e6, 4, 8, 16), (16e5, 100, 32, 16)]
    shapes += [(1e5, 10, 16, blocks) for blocks in (20, 200, 1000)] + [(1e4, 500, 256, 20)]
    passes = [Pass(run.rows(n_rows), *rest) for n_rows, *rest in shapes]
    workers, scheduler = np.array([_measure(run, client, each) for each in passes]).T
    worker_costs = _fit([each.on_workers() for each in passes], workers)
    scheduler_costs = _fit([each.on_scheduler() for each in passes], scheduler)

    def predict(each: Pass) -> tuple[float, float]:
        return float(each.on_workers() @ worker_costs), float(each.on_scheduler() @ scheduler_costs)

    terms = zip(_WORKER_TERMS + _SCHEDULER_TERMS, [*worker_costs, *scheduler_costs], strict=True)
    rows: list[tuple] = [(name, float(cost * factor), unit) for (name, unit, factor), cost in terms]
    print_table("Fitted costs", ("", "cost", "unit"), rows)

    rows = [
        (*each, float(on_workers), predict(each)[0], float(on_scheduler), predict(each)[1])
        for each, on_workers, on_scheduler in zip(passes, workers, scheduler, strict=True)
    ]
    header = "rows", "features", "K", "blocks", "workers, s", "model", "scheduler, s", "model"
    print_table("The passes that they were fitted to", header, rows)

    rows = []
    for megabytes in 32, 128:
        large = Pass(10**11, 10, 16, 10**11 * 20 // (megabytes * 2**20))
        rows.append((megabytes, large.n_blocks, predict(large)[0] / 400))
    header = "chunk, MB", "blocks", "each thread, s"
    print_table("Projection: 10¹¹ × 10 uint16, K = 16, 100 workers of 4 threads", header, rows)


def _fit(amounts: list[np.ndarray], seconds: np.ndarray) -> np.ndarray:
    """Costs of at least 0 that minimise the squared relative errors."""
    relative = np.array(amounts) / seconds[:, None]
    return nnls(relative / relative.max(axis=0), np.ones(len(seconds)))[0] / relative.max(axis=0)


def _measure(run: Run, client: Client, case: Pass) -> np.ndarray:
    chunk_rows = -(-case.n_rows // case.n_blocks)
    rows = mixture(case.n_rows, case.n_features, 16, chunk_rows)
    rows = da.from_zarr(store(run.folder, f"blocks{case.n_blocks}", rows))
    start, spent = rows[: case.n_clusters].compute(), []

    def clocks() -> np.ndarray:
        return np.array([sum(client.run(time.process_time).values()), time.process_time()])

    def timing(graph: dict, keys: list, **_: Any) -> Any:
        before = clocks()
        result = client.get(graph, keys)
        spent.append(clocks() - before)
        return result

    model = kx.KExpectiles(case.n_clusters, init=start, tol=0, max_iter=_PASSES, cache=False)
    # Each chunk is to be a block, as it is in a large input.
    with dask.config.set(scheduler=timing), patch("kexp_dask.engine.data.blocks._BLOCK_BYTES", 0):
        model.fit(rows)
    return np.median(spent[-_PASSES:], axis=0)
