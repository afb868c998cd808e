"""Time and peak memory of clustering 200,000 series of 5,000 steps from Zarr, by their extremes.

python -m benchmarks.extremes [--series 20000]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from sklearn.metrics import rand_score

from kexp_dask.extremes import ExtremesKMeans, tail_features

_STEPS, _CLUSTERS = 5000, 4
# (series, steps) in a chunk: 20 MB by series, and 40 MB by time at the full size.
_CHUNKS = {"series": (1000, -1), "time": (-1, 50)}
_SMALL_RUN = 100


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


def _read(series: da.Array) -> None:
    series.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)).compute()


def _features(series: da.Array) -> None:
    tail_features(series).persist()


def _fit(series: da.Array) -> np.ndarray:
    return ExtremesKMeans(_CLUSTERS, random_state=0).fit(series).labels_.compute()


def _measure(case: Callable[[da.Array], Any], path: Path, chunked_by: str) -> tuple[float, ...]:
    """Seconds, peak MB of the process, and the Rand index of any labels."""
    series = da.from_zarr(path).T if chunked_by == "time" else da.from_zarr(path)
    case(da.random.default_rng(0).pareto(2, (_SMALL_RUN, _STEPS)).astype("f4"))  # loads kernels
    start = time.perf_counter()
    labels = case(series)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    rand = np.nan if labels is None else rand_score(_true_labels(len(labels)), labels)
    return seconds, megabytes, rand


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=200_000, help="fewer, for a quick run")
    n_series = parser.parse_args().series
    cases = {"read only": _read, "tail_features": _features, "ExtremesKMeans": _fit}
    print(f"{n_series:,} series × {_STEPS:,} steps of float32: {n_series * _STEPS * 4e-9:.1f} GB\n")
    print("| chunked by | case | seconds | × read | peak MB | Rand index |")
    print("|---|---|---|---|---|---|")
    for chunked_by in _CHUNKS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "series.zarr")
            _in_fresh_process(_write, path, n_series, chunked_by)
            reading = None
            for name, case in cases.items():
                seconds, megabytes, rand = _in_fresh_process(_measure, case, path, chunked_by)
                reading = reading or seconds
                cells = f"{seconds:.1f} | {seconds / reading:.1f} | {megabytes:.0f}"
                score = "" if np.isnan(rand) else f"{rand:.3f}"
                print(f"| {chunked_by} | {name} | {cells} | {score} |", flush=True)


if __name__ == "__main__":
    main()
