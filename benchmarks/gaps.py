"""A pass with missing="partial" over rows with gaps, beside one over the same rows whole."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from timeit import timeit

import dask.array as da
import numpy as np

import kexp_dask as kx
from benchmarks.data import load, mixture, store
from benchmarks.harness import Run, print_table
from kexp_dask.estimators.catalogue import OF_ROWS

_SHARE = 0.3
# Each case: rows, features, of which one date has this many, and K.
_CASES = (2e6, 10, 2, 8), (3e5, 68, 4, 5)
# The neighbouring rows that share their clouds, on average.
_CLOUD_ROWS = 200
_FIT_ROWS, _TURNS_A_ROUND = 20_000, 3


def report(run: Run) -> None:
    header = "method", "features", "K", "whole, ns a row", "with clouds, ×", "scattered, ×"
    for place in "in memory", "from Zarr":
        print_table(f"One pass {place}, with {_SHARE:.0%} removed", header, _cases(run, place))


def _cases(run: Run, place: str) -> Iterator[tuple]:
    for full, p, n_bands, k in _CASES:
        n_rows = run.rows(full)
        rows = mixture(n_rows, p, k)
        paths = (
            store(run.folder, "shuffled", rows),
            store(run.folder, "clouds", rows * _clear_dates(n_rows, p, n_bands)),
            store(run.folder, "scattered", rows * _kept((n_rows, p))),
        )
        whole, *gappy = map(load if place == "in memory" else da.from_zarr, paths)
        for method in (each for each in OF_ROWS if run.wants(f"{each} {p} {place}")):
            passes = [_pass(whole, k, method)]
            passes += [_pass(each, k, method, missing="partial", nodata=0) for each in gappy]
            # Short turns, so that the machine's changing speed cancels in each ratio.
            turns = range(run.rounds * _TURNS_A_ROUND)
            seconds = np.array([[timeit(each, number=1) for each in passes] for _ in turns])
            ratios = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
            yield method, p, k, np.median(seconds[:, 0]) / n_rows * 1e9, *ratios


def _pass(rows: np.ndarray | da.Array, k: int, method: str, **params: object) -> Callable:
    """`score` summarises all rows just as a pass of a fit does."""
    with warnings.catch_warnings(action="ignore"):
        model = kx.fit(rows[:_FIT_ROWS], k, method, n_init=1, max_iter=3, random_state=0, **params)
    model.score(rows)
    return partial(model.score, rows)


def _kept(shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32) >= _SHARE


def _clear_dates(n_rows: int, n_features: int, n_bands: int) -> np.ndarray:
    runs = np.cumsum(np.random.default_rng(1).random(n_rows) < 1 / _CLOUD_ROWS)
    return _kept((runs[-1] + 1, n_features // n_bands))[runs].repeat(n_bands, axis=1)
