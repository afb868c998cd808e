"""How far a job has come: its stage, and the tasks of the graph that is being computed."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from dask.callbacks import Callback

from kexp_dask._messages import LOG

_POLL_SECONDS = 0.25
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


@contextmanager
def telling_stages(handler: logging.Handler) -> Iterator[None]:
    level = LOG.level
    LOG.setLevel(logging.INFO)
    LOG.addHandler(handler)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


def counting_tasks(client: Any, show: Callable[[int, int], None]) -> AbstractContextManager[Any]:
    """`show` is told how many tasks are done, and of how many.

    Without a client it is called by the thread that computes, and so can end that by raising.
    """
    total, earlier, thread = 0, 0, threading.get_ident()

    def note(left: int) -> None:
        nonlocal total, earlier
        total = left if left > earlier else total  # A new graph has begun.
        earlier = left
        show(total - left, total)

    def count(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        if threading.get_ident() == thread:  # Dask gives its callbacks to all threads.
            note(sum(len(state[name]) for name in ("waiting", "ready", "running")))

    return Callback(posttask=count) if client is None else _polling(client, note)


@contextmanager
def _polling(client: Any, note: Callable[[int], None]) -> Iterator[None]:
    stopped = threading.Event()

    def poll() -> None:
        # If the scheduler is lost, the computation itself will say so.
        with suppress(Exception):
            while not stopped.wait(_POLL_SECONDS):
                note(client.run_on_scheduler(_tasks_left, client.id))

    threading.Thread(target=poll, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


def _tasks_left(client_id: str, dask_scheduler: Any) -> int:
    """The unfinished tasks behind one client's results, counted by group and not one by one."""
    pending = {task.group for task in dask_scheduler.clients[client_id].wants_what}
    groups = set()
    while pending:
        groups.add(group := pending.pop())
        pending |= set(group.dependencies) - groups
    return sum(group.states[state] for group in groups for state in _UNFINISHED)
