"""kexp fit and kexp map"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kexp_dask.cli.cluster import computing
from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.method_options import MethodChoice
from kexp_dask.cli.models import estimator_of_rows
from kexp_dask.cli.options import InputOptions, Running
from kexp_dask.cli.printing import print_summary
from kexp_dask.cli.sources import Opened, expand_patterns, open_input
from kexp_dask.cli.summary import notes_on_settings, summarise_fit
from kexp_dask.estimators.mapping import map_settings


def run(
    inputs: list[str],
    reading: InputOptions,
    choice: MethodChoice,
    parameters: dict[str, Any],
    destinations: Destinations,
    running: Running,
    *,
    as_map: bool,
) -> None:
    parameters = parameters | choice.parameters() | reading.parameters()
    model = estimator_of_rows(choice.method, parameters)
    paths = expand_patterns(inputs, reading)
    destinations.check_paths([*paths, *reading.files()])
    source = open_input(paths, reading, model.feature_dim)
    if as_map:
        model.set_params(**map_settings(source.data) | parameters)
    fit_and_write(model, source, destinations, running, explain=as_map)


def fit_and_write(
    model: Any,
    source: Opened,
    destinations: Destinations,
    running: Running,
    *,
    explain: bool = False,
) -> None:
    destinations.check_formats(source, model)
    with _telling_how_to_resume(destinations.checkpoint), computing(running):
        model.fit(source.data)
        # First, so that a long fit outlives a failure to write its labels.
        destinations.save(model)
        destinations.write(source, model, model.labels_)
        destinations.draw(source.figure, model)
        summary = source.annotated(summarise_fit(model, model.labels_), model.labels_)
    if explain:
        summary["notes"] = notes_on_settings(model, source.data)
    print_summary(summary | {"outputs": destinations.shown()}, running.json)


@contextmanager
def _telling_how_to_resume(checkpoint: str | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if checkpoint:
            interrupt.add_note(f"Run the same command again to resume from {checkpoint}.")
        raise
