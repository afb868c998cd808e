"""Work on the sample, which lies in this process, shared out over Dask's local threads."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import dask
import dask.local
import dask.threaded
from dask.task_spec import Task

T = TypeVar("T")


def in_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each. They run in turn if the synchronous scheduler has been chosen."""
    if len(calls) == 1 or dask.base.get_scheduler() is dask.local.get_sync:
        return [call() for call in calls]
    graph = {("kexp-sample", n): Task(("kexp-sample", n), call) for n, call in enumerate(calls)}
    return list(dask.threaded.get(graph, list(graph)))
