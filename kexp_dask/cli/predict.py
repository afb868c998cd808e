"""kexp predict"""

from typing import Any

from kexp_dask.cli import values
from kexp_dask.cli.cluster import computing
from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.models import is_of_series
from kexp_dask.cli.options import AnyReading, Running
from kexp_dask.cli.printing import print_summary
from kexp_dask.cli.progress import LOG
from kexp_dask.cli.sources import Opened, expand_patterns, request_of
from kexp_dask.cli.summary import summarise
from kexp_dask.cli.tally import Tally
from kexp_dask.estimators.persistence import load


def run(
    model_path: str,
    inputs: list[str],
    reading: AnyReading,
    by_position: bool,
    smooth: int | None,
    destinations: Destinations,
    running: Running,
) -> None:
    paths = expand_patterns(inputs, reading)
    model = load(model_path)
    destinations.check_paths([model_path, *paths, *reading.files()])
    smoothing = values.given(smooth=smooth)
    parameters = reading.parameters() | smoothing
    for name in parameters.keys() - model.get_params().keys():
        raise ValueError(f"--{name.replace('_', '-')} does not apply to the model in {model_path}.")
    for name in reading.placing() if is_of_series(model) else ():
        raise ValueError(f"--{name} does not apply to the model in {model_path}.")
    model.set_params(**parameters)
    source = _open_for(model, paths, reading, by_position)
    if smooth is None and not is_of_series(model) and not model._window(source.data):
        model.set_params(smooth=None)  # A table is not smoothed, and the summary must say so.
    destinations.check_formats(source, model)
    with computing(running) as client:
        labels = model.predict(source.data, **smoothing)
        tally = Tally(labels, model.n_clusters, client)
        if destinations.options.output is None:
            LOG.info("counting the classes")
            tally.compute()
        destinations.write(source, model, tally.labels)
        summary = summarise(model, *tally.totals(), tally.labels)
        summary = source.annotated(summary, labels)
        destinations.draw(source.figure, model)
    print_summary(summary | {"outputs": destinations.shown()}, running.json)


def _open_for(model: Any, paths: list[str], reading: AnyReading, by_position: bool) -> Opened:
    if not is_of_series(model):
        return Opened(paths, reading, model._matched(paths, request_of(reading), by_position))
    from kexp_dask.cli.extremes import open_series_for

    return open_series_for(model, paths, reading)
