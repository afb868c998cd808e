"""Work on the sample, which lies in this process, shared out over threads."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import dask
import dask.local
from dask.system import CPU_COUNT

T = TypeVar("T")
_THREAD_NAME = "kexp-sample"


def in_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each, from as many threads as Dask would use here."""
    n_threads = _allowed_threads()
    if min(n_threads, len(calls)) <= 1:
        return [call() for call in calls]
    return list(_pool(n_threads, os.getpid()).map(lambda call: call(), calls))


@lru_cache(maxsize=1)
def _pool(n_threads: int, _process: int) -> ThreadPoolExecutor:
    """It is kept, since a new thread takes milliseconds to reach a core of its own.

    Dask's pool will not do, as a fit may be running in it. A forked process has lost its threads.
    """
    return ThreadPoolExecutor(n_threads, _THREAD_NAME)


def _allowed_threads() -> int:
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return 1
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    if hasattr(state, "execution_state") or dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT
