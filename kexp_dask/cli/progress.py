"""Progress on standard error: a bar on a terminal, and a line for each stage if asked."""

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from kexp_dask.cli.supervision import printable, say
from kexp_dask.io.storage.locations import redact
from kexp_dask.workflow.progress import counting_tasks, telling_stages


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

    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        self.display.update(self._row, description=printable(redact(record.getMessage())))

    def counting_tasks(self, client: Any) -> AbstractContextManager[Any]:
        return counting_tasks(client, self._show)

    def _show(self, done: int, total: int) -> None:
        is_running = done < total
        tasks = f"{done:,}/{total:,} tasks" if is_running else ""
        # Never quite complete: Rich would stop the clock and the spinner.
        self.display.update(self._row, total=total + 1e-6, completed=done * is_running, tasks=tasks)


@contextmanager
def showing_progress(verbose: bool, has_bar: bool = True) -> Iterator[Stages]:
    stages = _Bar(verbose) if has_bar and sys.stderr.isatty() else Stages(verbose)
    with telling_stages(stages), stages.display if isinstance(stages, _Bar) else nullcontext():
        yield stages
