"""Work on the sample, which lies in this process, shared out over threads."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import dask
import dask.local
from dask.system import CPU_COUNT

T = TypeVar("T")


def in_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each, from as many threads as Dask would use here."""
    n_threads = min(len(calls), _allowed_threads())
    if n_threads <= 1:
        return [call() for call in calls]
    # Not Dask's own pool: a fit may be running in that, and a forked process has lost its threads.
    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(lambda call: call(), calls))
    finally:
        pool.shutdown(cancel_futures=True)


def _allowed_threads() -> int:
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    if hasattr(state, "execution_state") or dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT
