"""How time and memory grow with rows, features and clusters."""

from collections.abc import Iterator
from functools import partial

from benchmarks import contenders
from benchmarks.data import mixture, store
from benchmarks.harness import Run, print_table

HEADER = "rows", "features", "K", "seconds", "ns a row", "full passes", "peak MB"


def report(run: Run) -> None:
    tables = {
        "rows": [(n, 10, 16) for n in (10e6, 30e6, 100e6)],
        "features": [(4e6, p, 16) for p in (3, 10, 30, 100)],
        "clusters": [(4e6, 10, k) for k in (4, 16, 64, 256)],
    }
    for name, cases in tables.items():
        if run.wants(name):
            title = f"KExpectiles from Zarr with cache=False, by {name}"
            print_table(title, HEADER, _rows(run, cases))


def _rows(run: Run, cases: list[tuple[float, int, int]]) -> Iterator[tuple]:
    paths = [store(run.folder, f"k{k}", mixture(run.rows(n), p, k)) for n, p, k in cases]
    fits = {
        str(path): partial(contenders.ours, path, k, cache=False)
        for path, (_, _, k) in zip(paths, cases, strict=True)
    }
    for (n, p, k), result in zip(cases, run.race(fits).values(), strict=True):
        passes = result.problem or ", ".join(str(model.n_iter_) for model in result.values)
        n_rows = run.rows(n)
        yield n_rows, p, k, result.seconds, result.seconds / n_rows * 1e9, passes, result.megabytes
