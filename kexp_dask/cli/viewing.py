"""Serving the page until the command is interrupted."""

from typing import Any

from kexp_dask.cli.options import Running
from kexp_dask.cli.printing import print_line, print_result
from kexp_dask.cli.supervision import say
from kexp_dask.session import Session
from kexp_dask.session.memory import share_one_heap
from kexp_dask.viewer.viewer import serve
from kexp_dask.workflow.sources import Inputs


def show(
    inputs: Inputs,
    folder: str | None,
    options: dict[str, Any],
    port: int,
    has_browser: bool,
    running: Running,
) -> None:
    share_one_heap()
    computing = running.computing(has_bar=False)
    with computing(), serve(session := Session(inputs, folder, **options), port) as viewer:
        if has_browser:
            viewer.open_browser()
        labels = session.exporter.shown(session.book.files.labels)
        print_result({"url": viewer.url, "labels": labels}, running.json, _print_address)
        viewer.wait()
    if count := len(session.book.sheet.labelled):
        say(
            f"{labels} has {count:,} label{'s' * (count > 1)}. The same command goes on from there."
        )


def _print_address(facts: dict[str, Any]) -> None:
    print_line(f"The page is at {facts['url']}")
    print_line(f"Each label is saved at once, in {facts['labels']}. Press Ctrl-C to stop.")
