"""What is timed. Each function prepares, untimed, and returns the call; a fit gives its centres."""

import compileall
import contextlib
import io
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import kexp_dask as kx
from benchmarks.data import load, read_only
from benchmarks.harness import Seconds
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.inputs.convert import as_input

Call = Callable[[int], Any]
_WARM_UP_ROWS, _SAMPLE_ROWS, _PASSES = 20_000, 100_000, 10


def _warmed(fit: Callable[[Any, int], Any], rows: Any) -> Call:
    warnings.simplefilter("ignore")
    fit(rows[:_WARM_UP_ROWS], 0)
    return lambda seed: fit(rows, seed)


def ours(path: Path, k: int, *, labels: bool = False, **params: Any) -> Call:
    def fit(rows: da.Array, seed: int) -> Any:
        model = kx.fit(rows, k, random_state=seed, **params)
        if labels:
            model.labels_.compute()
        return model

    rows = da.from_zarr(path)
    call = _warmed(fit, rows)
    # Some kernels serve only a fit that has more rows than its sample, and takes many passes.
    kx.fit(rows[:_WARM_UP_ROWS], k, **params | {"sample_size": 4096, "tol": 0, "max_iter": 6})
    return call


def scikit_learn(path: Path, k: int) -> Call:
    return _warmed(lambda X, seed: KMeans(k, random_state=seed).fit(X).cluster_centers_, load(path))


def intelex(path: Path, k: int) -> Call:
    from sklearnex.cluster import KMeans as Patched

    return _warmed(
        lambda X, seed: Patched(k, random_state=seed).fit(X).cluster_centers_, load(path)
    )


def _sample_then_predict(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    chosen = np.random.default_rng(seed).integers(len(X), size=min(_SAMPLE_ROWS, len(X) // 8))
    model = KMeans(k, random_state=seed).fit(X[chosen])
    model.predict(X)
    return model.cluster_centers_


def scikit_learn_on_a_sample(path: Path, k: int) -> Call:
    return _warmed(lambda X, seed: _sample_then_predict(X, k, seed), load(path))


def workaround(path: Path, k: int, *, tuned: bool) -> Call:
    """Loading is timed too. Tuned, it gives float32; else scikit-learn makes integers float64."""

    def call(seed: int) -> np.ndarray:
        return _sample_then_predict(
            load(path) if tuned else np.asarray(zarr.open_array(path)), k, seed
        )

    _warmed(lambda X, seed: _sample_then_predict(X.compute(), k, seed), da.from_zarr(path))
    return call


def gaussian_mixture(path: Path, k: int) -> Call:
    return _warmed(lambda X, seed: GaussianMixture(k, random_state=seed).fit(X).means_, load(path))


def faiss(path: Path, k: int, *, all_rows: bool) -> Call:
    """By default faiss trains on 256 rows a cluster, so that is followed by labelling all."""
    from faiss import Kmeans

    def fit(X: np.ndarray, seed: int) -> np.ndarray:
        limit = {"max_points_per_centroid": len(X) // k + 1} if all_rows else {}
        model = Kmeans(X.shape[1], k, seed=seed, **limit)
        model.train(X)
        if not all_rows:
            model.assign(X)
        return model.centroids

    return _warmed(fit, load(path))


def dask_ml(path: Path, k: int) -> Call:
    from dask_ml.cluster import KMeans

    rows = da.from_zarr(path).astype(np.float32)
    return _warmed(lambda X, seed: KMeans(k, random_state=seed).fit(X).cluster_centers_, rows)


def scikit_fuzzy(path: Path, k: int) -> Call:
    """It has no default limits; these are the ones in its documentation's example."""
    from skfuzzy import cmeans

    return _warmed(lambda X, seed: cmeans(X.T, k, 1.5, 0.005, 1000, seed=seed)[0], load(path))


def _per_pass(kind: Any, rows: Any, k: int, **params: Any) -> Call:
    """The difference between a long and a short fit leaves out all that is done only once."""
    start = np.asarray(rows[:: len(rows) // k + 1][:k], np.float32) + np.arange(k)[:, None] / k

    def timed(X: Any, max_iter: int) -> np.ndarray:
        began = time.perf_counter()
        model = kind(k, init=start, n_init=1, tol=0, max_iter=max_iter, **params).fit(X)
        return np.array([time.perf_counter() - began, model.n_iter_])

    def call(X: Any, _: int) -> Seconds:
        seconds, passes = timed(X, 1 + _PASSES) - timed(X, 1)
        return Seconds(seconds / passes)

    return _warmed(call, rows)


def our_pass(path: Path, k: int, *, from_zarr: bool = False) -> Call:
    return _per_pass(
        kx.KExpectiles, da.from_zarr(path) if from_zarr else load(path), k, cache=False
    )


def scikit_learn_pass(path: Path, k: int) -> Call:
    return _per_pass(KMeans, load(path), k)


def reading(path: Path, _k: int) -> Call:
    return _warmed(lambda rows, _: read_only(rows), da.from_zarr(path))


def decoding(path: Path) -> Call:
    """Reading as a fit does it, which is quicker than Dask's way."""

    def read(rows: da.Array, _: int) -> None:
        Blocks(as_input(rows).source()).reduce(len, max)

    return _warmed(read, da.from_zarr(path))


def process(*arguments: Any) -> Call:
    def call(_: int) -> None:
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)

    # As an install does. PYTHONDONTWRITEBYTECODE would leave a clone to compile itself each time.
    compileall.compile_dir(Path(kx.__file__).parent, quiet=1)
    call(0)
    return call


def command(*arguments: Any) -> Call:
    """`kexp` in this process, so after imports."""
    from kexp_dask.cli import main

    def call(_: int) -> None:
        sys.argv = ["kexp", *map(str, arguments)]
        with contextlib.redirect_stdout(io.StringIO()):
            try:
                main()
            except SystemExit as end:
                if end.code:
                    raise RuntimeError(f"{' '.join(sys.argv)} failed") from None

    return call
