"""The five methods beside each other."""

from functools import partial

import dask.array as da

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.data import mixture, store
from benchmarks.harness import Result, Run, print_table

METHODS = "expectiles", "scaled", "fuzzy", "quantiles", "linex"


def report(run: Run) -> None:
    if run.wants("family"):
        _family(run)
    if run.wants("wide quantiles"):
        rows, _ = kx.datasets.make_hennig("lognormal", run.rows(50_000), 100, 2, random_state=0)
        path = store(run.folder, "lognormal", da.from_array(rows))
        fit = partial(contenders.ours, path, 2, method="quantiles")
        result = run.race({"": fit})[""]
        title = f"KQuantiles VS, {len(rows):,} × 100 log-normal, K = 2"
        print_table(title, ("seconds", "full passes"), [(result.seconds, _passes(result))])


def _family(run: Run) -> None:
    path, larger = (store(run.folder, "rows", mixture(run.rows(n), 10, 16)) for n in (16e6, 48e6))

    def race(run: Run, path: object, **params: object) -> dict[str, Result]:
        return run.race(
            {m: partial(contenders.ours, path, 16, method=m, **params) for m in METHODS}
        )

    timed = race(run, path)
    uncached = [race(run._replace(rounds=1), each, cache=False) for each in (path, larger)]
    rows = [
        (
            method,
            result.seconds,
            result.seconds / timed["expectiles"].seconds,
            _passes(result),
            *(each[method].megabytes for each in uncached),
        )
        for method, result in timed.items()
    ]
    header = "", "seconds", "× expectiles", "full passes", "peak MB uncached", "on 3 × the rows"
    print_table(f"Default fit, {run.rows(16e6):,} × 10 uint16 from Zarr, K = 16", header, rows)


def _passes(result: Result) -> str:
    return ", ".join(
        f"{m.n_iter_}{'' if m.converged_ else ' (not converged)'}" for m in result.values
    )
