"""Real worker processes on loopback: scaling, steadiness, small workers, and a cost model."""

import logging
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import kexp_dask as kx
from benchmarks import cost_model
from benchmarks.data import mixture, store
from benchmarks.harness import Run, peak_megabytes, print_table
from kexp_dask.cli.cluster import KEEP_FREED_MEMORY

_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def report(run: Run) -> None:
    warnings.filterwarnings("ignore", ".*did not converge")
    cases = {"scaling": _scaling, "steadiness": _steadiness, "small workers": _small_workers}
    for name, case in cases.items():
        if run.wants(name):
            case(run)
    if run.wants("cost model"):
        with workers(2) as client:
            cost_model.report(run, client)


@contextmanager
def workers(count: int, **options: Any) -> Iterator[Client]:
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **_LOOPBACK, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _fit_seconds(path: Path, scheduler: Any) -> float:
    start = time.perf_counter()
    with dask.config.set(scheduler=scheduler):
        kx.KExpectiles(16, cache=False, random_state=0).fit(da.from_zarr(path))
    return time.perf_counter() - start


def _scaling(run: Run) -> None:
    path = store(run.folder, "rows", mixture(run.rows(100e6), 10, 16))
    warm_up = store(run.folder, "rows", mixture(run.rows(4e6), 10, 16))
    with (
        dask.config.set(KEEP_FREED_MEMORY),
        workers(1) as one,
        workers(2) as two,
        ProcessPoolExecutor(2, get_context("spawn")) as pool,
    ):

        def independent(path: Path, count: int) -> float:
            return max(pool.map(_fit_seconds, [path] * count, ["synchronous"] * count)) / count

        cases: dict[str, Callable[[Path], float]] = {
            "one worker": lambda rows: _fit_seconds(rows, one),
            "two workers": lambda rows: _fit_seconds(rows, two),
            "two threads": lambda rows: _fit_seconds(rows, "threads"),
            "one plain process": lambda rows: independent(rows, 1),
            "two plain processes, each its own fit, per fit": lambda rows: independent(rows, 2),
        }
        rounds = [
            [case(rows) for case in cases.values()] for rows in [warm_up] + [path] * run.rounds
        ]
    seconds = np.median(rounds[1:], axis=0).tolist()
    bases = [seconds[0]] * 3 + [seconds[3]] * 2
    rows = [(name, s, base / s) for name, s, base in zip(cases, seconds, bases, strict=True)]
    title = f"Uncached fit, {run.rows(100e6):,} × 10 uint16, K = 16"
    print_table(title, ("", "seconds", "speed-up over one"), rows)


def _megabytes() -> float:
    return psutil.Process().memory_info().rss / 1e6


def _steadiness(run: Run) -> None:
    """Fuzzy, from a cold start and with far more clusters than components: it does not end."""
    n_rows, n_passes = run.rows(5e5), 200
    rows = mixture(n_rows, 10, 1, chunk_rows=n_rows // 10_000)
    rows = da.from_zarr(store(run.folder, "tiny-chunks", rows))
    start, graphs, marks = rows[:32].compute(), [], []
    with workers(2) as client:

        def watch(record: logging.LogRecord) -> None:
            if record.getMessage().startswith("pass"):
                tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
                marks.append((_megabytes(), max(client.run(_megabytes).values()), tasks))

        logger = logging.getLogger("kexp_dask")
        logger.setLevel(logging.INFO)
        logger.addFilter(watch)
        with dask.config.set(scheduler=client):
            kx.FuzzyKExpectiles(32, m=1.1, init=start, tol=0, max_iter=n_passes).fit(rows)
        logger.removeFilter(watch)

    def measuring(graph: dict, keys: list, **_: Any) -> Any:
        graphs.append((len(graph), len(pickle.dumps(graph))))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=measuring):
        kx.KExpectiles(32, init=start, tol=0, max_iter=3, cache=False).fit(rows)
    shown = [n for n in (10, 50, 100, 150, n_passes) if n <= len(marks)]
    header = "after pass", "client and scheduler, MB", "larger worker, MB", "tasks held"
    print_table("A long cached fit on 10,000 chunks", header, [(n, *marks[n - 1]) for n in shown])
    passes = [(n, *size) for n, size in enumerate(graphs[-4:-1], start=1)]
    print_table("The graph of an uncached pass over them", ("pass", "tasks", "bytes"), passes)


def _small_workers(run: Run) -> None:
    limit, n_rows = 500e6, run.rows(260e6)
    rows = da.from_zarr(store(run.folder, "large", mixture(n_rows, 10, 16)))
    with workers(2, memory_limit=limit) as client, dask.config.set(scheduler=client):
        before, start = client.run(os.getpid), time.perf_counter()
        model = kx.KExpectiles(16, random_state=0).fit(rows)
        kx.write_labels(model.labels_, run.folder / "labels.zarr", n_clusters=16)
        seconds = time.perf_counter() - start
        restarted = len(before.items() - client.run(os.getpid).items())
        peak = max(client.run(peak_megabytes).values())
    header = "store, GB", "× the workers' limit", "seconds", "converged", "peak MB", "restarts"
    row = (
        rows.nbytes / 1e9,
        rows.nbytes / (2 * limit),
        seconds,
        str(model.converged_),
        peak,
        restarted,
    )
    print_table("Fit and labels on two workers of 500 MB", header, [row])
