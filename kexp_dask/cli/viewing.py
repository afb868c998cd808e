"""Serving the page until the command is interrupted."""

from typing import Any

from kexp_dask.cli.options import Running
from kexp_dask.cli.printing import print_line, print_result
from kexp_dask.cli.supervision import say
from kexp_dask.session import Session
from kexp_dask.session.jobs import DONE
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
        _count(session, labels, " already. For another scene or date, choose another --folder.")
        viewer.wait()
    if session.exporting and session.exporting.status != DONE:
        say("The last export did not finish.")
    _count(session, labels, ". The same command goes on from there.")


def _count(session: Session, labels: str, rest: str) -> None:
    if count := len(session.book.sheet.labelled):
        say(f"{labels} has {count:,} label{'s' * (count > 1)}{rest}")


def _print_address(facts: dict[str, Any]) -> None:
    print_line(f"The page is at {facts['url']}")
    print_line(f"Each label is saved at once, in {facts['labels']}. Press Ctrl-C to stop.")
