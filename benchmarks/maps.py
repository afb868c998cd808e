"""`fit_map` and all its labels on real pixels, beside a Gaussian mixture and an earlier release.

kexp_dask is imported late, so that a contender can take it from another folder.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
from scipy.ndimage import uniform_filter
from sklearn.mixture import GaussianMixture

from benchmarks.data import PUBLIC_DATA, load, read_only, store
from benchmarks.harness import Run, print_table

_NOISE = 12  # counts
_MIXTURE_ROWS, _LINES_AT_ONCE = 50_000, 64
_HEADER = "", "seconds", "× `fit_map`", "full passes", "reads", "loss a row", "peak MB"


def report(run: Run) -> None:
    if not PUBLIC_DATA.exists():
        print(f"\nThese cases need real pixels: set KEXP_TEST_DATA (now {PUBLIC_DATA}).")
        return
    side = int(4096 * run.size**0.5)
    path = store(run.folder, "scene", _scene(side))
    for k in filter(lambda k: run.wants(f"K={k}"), (12, 30)):
        print_table(f"{side} × {side} × 13 from Zarr, K = {k}", _HEADER, _rows(run, path, k))


def _scene(side: int) -> da.Array:
    """A Sentinel-2 scene, repeated to size with noise."""
    with np.load(PUBLIC_DATA / "scenes" / "s2_flood_spain.npz") as arrays:
        image = arrays["image"]
    repeated = da.tile(da.from_array(image), (-(-side // len(image)),) * 2 + (1,))[:side, :side]
    repeated = repeated.rechunk((512, 1024, -1))
    noise = da.random.default_rng(0).normal(0, _NOISE, repeated.shape, chunks=repeated.chunks)
    return da.rint(repeated + noise).astype(image.dtype)


def _rows(run: Run, path: Path, k: int) -> Iterator[tuple]:
    entrants = {
        "`fit_map`": partial(_ours, path, k),
        "with `cache=False`": partial(_ours, path, k, cache=False),
        "with `quick=True`": partial(_ours, path, k, quick=True),
        "only reading with Dask": partial(_reading, path),
    }
    if run.other:
        entrants["the other release"] = partial(_ours, path, k, run.other)
    results = run.race(entrants)
    results |= run._replace(rounds=1).race({"mixture and filter": partial(_mixture, path, k)})
    for name, result in results.items():
        passes, reads, losses = zip(*result.values, strict=True) if result.values else [()] * 3
        ratio = result.seconds / results["`fit_map`"].seconds
        cells = (", ".join(map(str, each)) for each in (passes, reads, losses))
        yield f"{name} {result.problem}", result.seconds, ratio, *cells, result.megabytes


def _ours(path: Path, k: int, package: Path | None = None, **params: Any) -> Callable[[int], Any]:
    sys.path[:0] = [str(package)] if package else []
    import kexp_dask as kx

    warnings.simplefilter("ignore")
    scene = da.from_zarr(path)
    stored = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())

    def call(seed: int, X: da.Array = scene, **more: Any) -> tuple:
        before = _bytes_read()
        model = kx.fit_map(X, k, random_state=seed, **params | more)
        model.labels_.compute()
        loss = model.inertia_ / model.counts_.sum()
        return model.n_iter_, f"{(_bytes_read() - before) / stored:.0f}", f"{loss:.3f}"

    call(0, scene[:200, :200], sample_size=8000, max_iter=2, n_init=1)
    return call


def _bytes_read() -> float:
    """Only Linux counts those that the page cache serves."""
    counters = getattr(psutil.Process(), "io_counters", dict)()
    return getattr(counters, "read_chars", np.nan)


def _reading(path: Path) -> Callable[[int], None]:
    return lambda _: read_only(da.from_zarr(path))


def _mixture(path: Path, k: int) -> Callable[[int], None]:
    """Fitted to a sample of the loaded scene, then `predict` and a 5 × 5 majority filter."""

    def call(seed: int) -> None:
        scene = load(path)
        rows = scene.reshape(-1, scene.shape[-1])
        chosen = np.random.default_rng(seed).integers(len(rows), size=_MIXTURE_ROWS)
        model = GaussianMixture(k, random_state=seed).fit(rows[chosen].astype(float))
        parts = np.array_split(rows, -(-len(scene) // _LINES_AT_ONCE))
        labels = np.concatenate([model.predict(part) for part in parts]).reshape(scene.shape[:2])
        most, result = np.zeros(labels.shape, np.float32), labels.copy()
        for cluster in range(k):
            votes = uniform_filter((labels == cluster).astype(np.float32), 5)
            result[votes > most] = cluster
            np.maximum(most, votes, out=most)

    return call
