"""Wide rows and many classes, beside the usual workaround: scikit-learn on a sample."""

from collections.abc import Iterator
from functools import partial

import dask.array as da

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.data import PUBLIC_DATA, enlarged, real_pixels, squared_error, store
from benchmarks.harness import Run, print_table

_CASES = (
    ("s2_flood_spain", 8e6, 12),
    ("s2_flood_spain", 8e6, 64),
    ("jasper_ridge", 1e6, 16),
    ("alphaearth_wisconsin", 2e6, 32),
    ("alphaearth_wisconsin", 2e6, 256),
)


def report(run: Run) -> None:
    if not PUBLIC_DATA.exists():
        print(f"\nThese cases need real pixels: set KEXP_TEST_DATA (now {PUBLIC_DATA}).")
        return
    header: tuple[str, ...] = "rows × features", "K", "default, s", "full passes", "quick, s"
    header += "the workaround, s", "tuned, s", "default over tuned", "quick over tuned"
    header += ("squared error of quick at tau=0.5 over the workaround's",)
    print_table("Fit and labels, from Zarr", header, _cases(run))


def _cases(run: Run) -> Iterator[tuple]:
    for name, n_rows, k in _CASES:
        if not run.wants(f"{name} K={k} {'many' if k > 64 else 'usual'}"):
            continue
        rows = enlarged(real_pixels(name), run.rows(n_rows))
        path = store(run.folder, name, rows)
        entrants = {
            "ours": partial(contenders.ours, path, k, labels=True),
            "quick": partial(contenders.ours, path, k, labels=True, quick=True),
            "plain": partial(contenders.workaround, path, k, tuned=False),
            "tuned": partial(contenders.workaround, path, k, tuned=True),
        }
        ours, quick, plain, tuned = run.race(entrants).values()
        passes = ", ".join(f"{m.n_iter_}{'' if m.converged_ else '+'}" for m in ours.values)
        # Adaptive τ does not minimise the squared error, so that is measured on k-means.
        means = kx.fit(da.from_zarr(path), k, tau=0.5, quick=True, random_state=0).cluster_centers_
        error = squared_error(path, means) / squared_error(path, plain.values[0])
        size = "{:,} × {}".format(*rows.shape)
        seconds = [each.seconds for each in (quick, plain, tuned)]
        ratios = [each.seconds / tuned.seconds for each in (ours, quick)]
        yield size, k, ours.seconds, passes, *seconds, *ratios, f"{error:.3f}"
