"""Progress on standard error: a bar on a terminal, and a line for each stage if asked."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from dask.callbacks import Callback

from kexp_dask._messages import LOG
from kexp_dask.cli.supervision import printable, say
from kexp_dask.io.storage.locations import redact

_POLL_SECONDS = 0.25
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


class Stages(logging.Handler):
    """Receives the stages that the engine and the commands log."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self.verbose = verbose

    def emit(self, record: logging.LogRecord) -> None:
        if self.verbose:
            say(record.getMessage())

    def counting_tasks(self, client: Any) -> AbstractContextManager[Any]:
        return nullcontext()


class _Bar(Stages):
    """Shows the latest stage, and the tasks of the graph that is being computed."""

    def __init__(self, verbose: bool) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(verbose)
        self.display = progress.Progress(
            progress.SpinnerColumn(finished_text="·"),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[tasks]}"),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True, markup=False),
            transient=True,
            redirect_stdout=False,
        )
        self._row = self.display.add_task("starting", total=None, tasks="")
        self._total = self._left = 0

    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        self.display.update(self._row, description=printable(redact(record.getMessage())))

    def counting_tasks(self, client: Any) -> AbstractContextManager[Any]:
        if client is not None:
            return self._polling(client)

        def count(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            self._show(sum(len(state[name]) for name in ("waiting", "ready", "running")))

        return Callback(posttask=count)

    def _show(self, left: int) -> None:
        if left > self._left:  # A new graph has begun.
            self._total = left
        self._left, done = left, self._total - left
        # Never quite complete: Rich would stop the clock and the spinner.
        total = self._total + 1e-6
        tasks = f"{done:,}/{self._total:,} tasks" if left else ""
        self.display.update(self._row, total=total, completed=done if left else 0, tasks=tasks)

    @contextmanager
    def _polling(self, client: Any) -> Iterator[None]:
        stopped = threading.Event()

        def poll() -> None:
            # If the scheduler is lost, the computation itself will say so.
            with suppress(Exception):
                while not stopped.wait(_POLL_SECONDS):
                    self._show(client.run_on_scheduler(_tasks_left, client.id))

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


@contextmanager
def showing_progress(verbose: bool) -> Iterator[Stages]:
    stages = _Bar(verbose) if sys.stderr.isatty() else Stages(verbose)
    level = LOG.level
    LOG.setLevel(logging.INFO)
    LOG.addHandler(stages)
    try:
        with stages.display if isinstance(stages, _Bar) else nullcontext():
            yield stages
    finally:
        LOG.removeHandler(stages)
        LOG.setLevel(level)
