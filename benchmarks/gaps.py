"""A pass with missing="partial" over rows with gaps, beside one over the same rows whole."""

from collections.abc import Iterator
from functools import partial

from benchmarks import contenders
from benchmarks.data import mixture, store
from benchmarks.harness import Run, print_table
from kexp_dask.estimators.catalogue import OF_ROWS

_SHARE = 0.3


def report(run: Run) -> None:
    header = "method", "features", "K", "whole, ns a row", "partial", "ratio"
    print_table(f"One pass in memory, with {_SHARE:.0%} of the values removed", header, _cases(run))


def _cases(run: Run) -> Iterator[tuple]:
    for n_rows, p, k in (run.rows(2e6), 10, 8), (run.rows(3e5), 68, 5):
        path = store(run.folder, "shuffled", mixture(n_rows, p, k))
        for method in (each for each in OF_ROWS if run.wants(f"{each} {p}")):
            pair = {
                str(share): partial(contenders.pass_with_gaps, path, k, method, share)
                for share in (0, _SHARE)
            }
            whole, gappy = (each.seconds / n_rows * 1e9 for each in run.race(pair).values())
            yield method, p, k, whole, gappy, gappy / whole
