"""Clustering 200,000 series of 5,000 steps from Zarr by their extremes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from sklearn.metrics import rand_score

from benchmarks.data import read_only
from benchmarks.harness import Run, print_table
from kexp_dask.extremes import ExtremesKMeans, tail_features

_STEPS, _CLUSTERS = 5000, 4
# (series, steps) in a chunk: 20 MB by series, and 40 MB by time at the full size.
_CHUNKS = {"series": (1000, -1), "time": (-1, 50)}
_WARM_UP_SERIES = 100


def report(run: Run) -> None:
    n_series = run.rows(200_000)
    cases = {"reading alone": read_only, "tail_features": _features, "ExtremesKMeans": _fit}
    rows = []
    for chunked_by in filter(run.wants, _CHUNKS):
        path = run.folder / f"{chunked_by}.zarr"
        _write(path, n_series, chunked_by)
        results = run.race(
            {name: partial(_prepare, case, path, chunked_by) for name, case in cases.items()}
        )
        for name, result in results.items():
            rand = [rand_score(_true_labels(n_series), labels) for labels in result.values]
            ratio = result.seconds / results["reading alone"].seconds
            rows.append(
                (chunked_by, name, result.seconds, ratio, result.megabytes, min(rand, default=""))
            )
    header = "chunked by", "", "seconds", "× reading", "peak MB", "Rand index"
    print_table(f"{n_series:,} series × {_STEPS:,} steps of float32", header, rows)


def _true_labels(n_series: int) -> np.ndarray:
    return np.arange(n_series) % _CLUSTERS


def _write(path: Path, n_series: int, chunked_by: str) -> None:
    """Pareto tails of two weights, whose extremes grow more, or less, frequent."""
    labels = _true_labels(n_series)[:, None]
    gamma, slope = np.float32(np.where(labels < 2, 0.3, 0.8)), np.float32(labels % 2 - 0.5)
    trend = np.linspace(-1, 1, _STEPS, dtype=np.float32)
    rng, chunks = da.random.default_rng(0), _CHUNKS[chunked_by]
    uniform = 1 - rng.random((n_series, _STEPS), np.float32, chunks=chunks)
    trend = da.from_array(trend, uniform.chunks[1:])
    values = ((1 + da.from_array(slope, (uniform.chunks[0], 1)) * trend) / uniform) ** gamma
    # A cube chunked along time also has time as its first axis.
    (values.T if chunked_by == "time" else values).to_zarr(path)


def _features(series: da.Array) -> None:
    tail_features(series).persist()


def _fit(series: da.Array) -> np.ndarray:
    return ExtremesKMeans(_CLUSTERS, random_state=0).fit(series).labels_.compute()


def _prepare(case: Callable[[da.Array], Any], path: Path, chunked_by: str) -> Callable[[int], Any]:
    series = da.from_zarr(path).T if chunked_by == "time" else da.from_zarr(path)
    case(da.random.default_rng(0).pareto(2, (_WARM_UP_SERIES, _STEPS)).astype("f4"))
    return lambda _: case(series)
