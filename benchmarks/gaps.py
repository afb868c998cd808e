"""A pass with missing="partial" over rows with gaps, beside one over the same rows whole."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import contenders
from benchmarks.data import mixture, store
from benchmarks.harness import Run, print_table
from kexp_dask.estimators.catalogue import OF_ROWS

_SHARE = 0.3
# Each case: rows, features, of which one date has this many, and K.
_CASES = (2e6, 10, 2, 8), (3e5, 68, 4, 5)
# The neighbouring rows that share their clouds, on average.
_CLOUD_ROWS = 200


def report(run: Run) -> None:
    header = "method", "features", "K", "whole, ns a row", "with clouds, ×", "scattered, ×"
    for place in "in memory", "from Zarr":
        print_table(f"One pass {place}, with {_SHARE:.0%} removed", header, _cases(run, place))


def _cases(run: Run, place: str) -> Iterator[tuple]:
    for full, p, n_bands, k in _CASES:
        n_rows = run.rows(full)
        rows = mixture(n_rows, p, k)
        paths = {
            "whole": store(run.folder, "shuffled", rows),
            "clouds": store(run.folder, "clouds", rows * _clear_dates(n_rows, p, n_bands)),
            "scattered": store(run.folder, "scattered", rows * _kept((n_rows, p))),
        }
        for method in (each for each in OF_ROWS if run.wants(f"{each} {p} {place}")):
            call = partial(
                contenders.pass_with_gaps, paths["whole"], k, method, place == "from Zarr"
            )
            results = run.race({name: partial(call, path) for name, path in paths.items()})
            whole, *gappy = (each.seconds for each in results.values())
            yield method, p, k, whole / n_rows * 1e9, *(each / whole for each in gappy)


def _kept(shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32) >= _SHARE


def _clear_dates(n_rows: int, n_features: int, n_bands: int) -> np.ndarray:
    runs = np.cumsum(np.random.default_rng(1).random(n_rows) < 1 / _CLOUD_ROWS)
    return _kept((runs[-1] + 1, n_features // n_bands))[runs].repeat(n_bands, axis=1)
