"""The methods beside each other."""

from functools import partial

import dask.array as da

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.data import mixture, store
from benchmarks.harness import Result, Run, print_table
from kexp_dask.estimators.catalogue import OF_ROWS


def report(run: Run) -> None:
    if run.wants("family"):
        _family(run)
    if run.wants("mixture"):
        _beside_a_mixture(run)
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
            {m: partial(contenders.ours, path, 16, method=m, **params) for m in OF_ROWS}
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


def _beside_a_mixture(run: Run) -> None:
    n_rows = run.rows(1e6)
    path = store(run.folder, "rows", mixture(n_rows, 10, 16))
    oriented = partial(contenders.ours, path, 16, method="oriented")
    results = run.race(
        {
            "OrientedKExpectiles": oriented,
            'with tau="adaptive"': partial(oriented, tau="adaptive"),
            "GaussianMixture": partial(contenders.gaussian_mixture, path, 16),
        }
    )
    base = results["OrientedKExpectiles"].seconds
    rows = [
        (f"{name} {r.problem}", r.seconds, r.seconds / base, r.megabytes)
        for name, r in results.items()
    ]
    title = f"Default fit, {n_rows:,} × 10 shuffled, K = 16"
    print_table(title, ("", "seconds", "× ours", "peak MB"), rows)


def _passes(result: Result) -> str:
    return ", ".join(
        f"{m.n_iter_}{'' if m.converged_ else ' (not converged)'}" for m in result.values
    )
