"""The time of an uncached pass as a sum of four costs, fitted to runs and then projected."""

import time
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from distributed import Client
from scipy.optimize import nnls

import kexp_dask as kx
from benchmarks.data import mixture, store
from benchmarks.harness import Run, print_table

_PASSES = 4
_TERMS = (
    ("reading and packing", "ns a decoded byte, one thread", 1e9),
    ("kernel", "ns a row × feature × cluster, one thread", 1e9),
    ("scheduling", "ms a task, serial", 1e3),
    ("merging", "ns a byte of summary, one thread", 1e9),
)


class Pass(NamedTuple):
    n_rows: float
    n_features: int
    n_clusters: int
    n_blocks: float
    n_threads: int

    def amounts(self) -> np.ndarray:
        """Of each cost, for uint16 rows. A summary is three float64 a cluster and feature."""
        values, cells = self.n_rows * self.n_features, self.n_clusters * self.n_features
        shared = np.array([2 * values, values * self.n_clusters, 0, 24 * cells * self.n_blocks])
        return shared / self.n_threads + [0, 0, self.n_blocks * 16 / 15, 0]


def report(run: Run, client: Client) -> None:
    shapes = [(30e6, 10, 4), (30e6, 10, 16), (30e6, 10, 64), (60e6, 4, 8), (3e6, 100, 32)]
    shapes += [(1e5, 10, 4), (1e5, 10, 16), (2e4, 100, 128), (1e4, 500, 256)]
    runs = [_measure(run, client, run.rows(n), p, k) for n, p, k in shapes]
    amounts, seconds = (
        np.array([each.amounts() for each, _ in runs]),
        np.array([s for _, s in runs]),
    )
    # Relative errors count alike, and columns of one size suit the solver.
    relative = amounts / seconds[:, None]
    costs = nnls(relative / relative.max(axis=0), np.ones(len(runs)))[0] / relative.max(axis=0)

    rows = [
        (name, float(c * factor), unit)
        for (name, unit, factor), c in zip(_TERMS, costs, strict=True)
    ]
    print_table("Fitted costs", ("", "cost", "unit"), rows)
    rows = [(*each[:4], s, float(each.amounts() @ costs)) for each, s in runs]
    header = "rows", "features", "K", "blocks", "measured, s", "model, s"
    print_table("The passes that they were fitted to, on two workers", header, rows)

    rows = []
    for block_megabytes in 32, 128:
        large = Pass(1e11, 10, 16, 1e11 * 20 / (block_megabytes * 2**20), 100 * 4)
        parts = (large.amounts() * costs).tolist()
        rows.append((block_megabytes, int(large.n_blocks), *parts, sum(parts)))
    header = "block, MB", "blocks", *(f"{name}, s" for name, _, _ in _TERMS), "a pass, s"
    print_table("Projection: 10¹¹ × 10 uint16, K = 16, 100 workers of 4 threads", header, rows)


def _measure(run: Run, client: Client, n_rows: int, p: int, k: int) -> tuple[Pass, float]:
    chunk_rows = min(n_rows // 16, 5_000_000 // p)
    rows = da.from_zarr(store(run.folder, "costs", mixture(n_rows, p, 16, chunk_rows)))
    timings = []

    def timing(graph: dict, keys: list, **_: Any) -> Any:
        n_blocks = sum(key[0].startswith("kexp-summarise") for key in graph)
        start = time.perf_counter()
        result = client.get(graph, keys)
        timings.append((n_blocks, time.perf_counter() - start))
        return result

    model = kx.KExpectiles(k, init=rows[:k].compute(), tol=0, max_iter=_PASSES, cache=False)
    with dask.config.set(scheduler=timing):
        model.fit(rows)
    n_blocks, seconds = np.median(timings[-_PASSES:], axis=0)
    return Pass(n_rows, p, k, int(n_blocks), 2), float(seconds)
