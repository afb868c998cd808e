"""Us beside scikit-learn, its Intel extension, dask-ml, faiss and scikit-fuzzy."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import contenders
from benchmarks.data import PUBLIC_DATA, imagery, mixture, squared_error, store
from benchmarks.harness import Contender, Run, print_table

# What `kexp fit` needs for a GeoTIFF.
_IMPORTS = "import dask.array, numba, rasterio, rich.table, rioxarray, sklearn.base, typer, xarray"


def report(run: Run) -> None:
    has_imagery = (PUBLIC_DATA / "RGB.byte.tif").exists()
    if not has_imagery:
        print(f"\nThe cases on real imagery are left out: set KEXP_TEST_DATA (now {PUBLIC_DATA}).")
    if run.wants("one pass"):
        header = "rows", "features", "K", "ours, ns a row", "scikit-learn", "speed-up"
        print_table("One pass in memory, float32", header, _passes(run, has_imagery))
    if run.wants("uncached pass"):
        header = "rows", "features", "K", "a pass, s", "Dask reading, s", "ratio"
        header += "our reading, s", "ratio"
        print_table("One uncached pass over Zarr", header, _uncached_passes(run, has_imagery))
    _fits(run, has_imagery)
    if has_imagery and run.wants("command"):
        _command(run)


def _shuffled(run: Run, n_rows: float, n_features: int, k: int) -> Path:
    return store(run.folder, "shuffled", mixture(run.rows(n_rows), n_features, k))


def _scene(run: Run) -> Path:
    return store(run.folder, "imagery", imagery(run.rows(16e6)))


def _passes(run: Run, has_imagery: bool) -> Iterator[tuple]:
    cases = [("imagery", 16e6, 3, 8)] * has_imagery + [
        ("shuffled", 8e6, 10, 16),
        ("shuffled", 1e6, 100, 32),
    ]
    for kind, n_rows, p, k in cases:
        path = _scene(run) if kind == "imagery" else _shuffled(run, n_rows, p, k)
        pair = {"ours": contenders.our_pass, "theirs": contenders.scikit_learn_pass}
        results = run.race({name: partial(each, path, k) for name, each in pair.items()})
        ours, theirs = (each.seconds / run.rows(n_rows) * 1e9 for each in results.values())
        yield f"{run.rows(n_rows):,} {kind}", p, k, ours, theirs, theirs / ours


def _uncached_passes(run: Run, has_imagery: bool) -> Iterator[tuple]:
    for kind, p, k in [("shuffled", 10, 16)] + [("imagery", 3, 8)] * has_imagery:
        path = _scene(run) if kind == "imagery" else _shuffled(run, 16e6, p, k)
        entrants = {
            "ours": partial(contenders.our_pass, path, k, from_zarr=True),
            "reading": partial(contenders.reading, path, k),
            "decoding": partial(contenders.decoding, path),
        }
        ours, read, decoded = (each.seconds for each in run.race(entrants).values())
        yield f"{run.rows(16e6):,} {kind}", p, k, ours, read, ours / read, decoded, ours / decoded


def _fits(run: Run, has_imagery: bool) -> None:
    ours = {
        "KExpectiles": contenders.ours,
        "KExpectiles, tau=0.5": partial(contenders.ours, tau=0.5),
    }
    large = ours | {
        "KExpectiles, and labels": partial(contenders.ours, labels=True),
        "KExpectiles, quick, and labels": partial(contenders.ours, labels=True, quick=True),
        "only reading with Dask": contenders.reading,
        "scikit-learn": contenders.scikit_learn,
        "scikit-learn-intelex": contenders.intelex,
        "scikit-learn on 100,000 rows, and labels": contenders.scikit_learn_on_a_sample,
        "faiss on its default sample, and labels": partial(contenders.faiss, all_rows=False),
        "faiss on all rows": partial(contenders.faiss, all_rows=True),
    }
    if run.wants("large fit"):
        _compare(run, "shuffled", _shuffled(run, 16e6, 10, 16), 16, large)
    if has_imagery and run.wants("imagery fit"):
        _compare(run, "imagery", _scene(run), 8, large)
    if run.wants("dask-ml fit"):
        _compare(
            run, "shuffled", _shuffled(run, 2e6, 10, 16), 16, ours | {"dask-ml": contenders.dask_ml}
        )
    if run.wants("fuzzy fit"):
        fuzzy = {
            "FuzzyKExpectiles": partial(contenders.ours, method="fuzzy"),
            "FuzzyKExpectiles, tau=0.5": partial(contenders.ours, method="fuzzy", tau=0.5),
            "scikit-fuzzy": contenders.scikit_fuzzy,
        }
        _compare(run, "shuffled", _shuffled(run, 1e6, 6, 8), 8, fuzzy)


def _compare(run: Run, kind: str, path: Path, k: int, entrants: dict) -> None:
    results = run.race({name: partial(each, path, k) for name, each in entrants.items()})
    base, rows = next(iter(results.values())).seconds, []
    for name, result in results.items():
        centers = [getattr(value, "cluster_centers_", value) for value in result.values]
        error = f"{np.mean([squared_error(path, c) for c in centers]):,.1f}" if centers else ""
        name += f" ({result.problem})" if result.problem else ""
        rows.append((name, result.seconds, result.seconds / base, result.megabytes or "", error))
    title = f"Default fit, {path.stem.partition('-')[2].replace('x', ' × ')} {kind}, K = {k}"
    print_table(title, ("", "seconds", "× ours", "peak MB", "squared error a row"), rows)


def _command(run: Run) -> None:
    output = run.folder / "classes.tif"
    fit = ["-m", "kexp_dask", "fit", PUBLIC_DATA / "L7_ETMs.tif", "-o", output, "--overwrite"]
    pair: dict[str, Contender] = {
        "kexp fit": partial(contenders.process, *fit),
        "importing its dependencies": partial(contenders.process, "-c", _IMPORTS),
    }
    times = {
        name: each.seconds for name, each in run._replace(rounds=3 * run.rounds).race(pair).items()
    }
    start, cold = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(run.folder / "cold")}
    subprocess.run([sys.executable, *fit], check=True, capture_output=True, env=cold)
    times["kexp fit, first run, compiling"] = time.perf_counter() - start
    rows = [(name, s, s / times["importing its dependencies"]) for name, s in times.items()]
    print_table("The whole process on L7_ETMs.tif", ("", "seconds", "× imports"), rows)
