"""kexp predict"""

from contextlib import suppress
from typing import Any

from kexp_dask.cli.cluster import computing
from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.models import is_of_series, load_model
from kexp_dask.cli.options import AnyReading, Running
from kexp_dask.cli.printing import print_summary
from kexp_dask.cli.progress import LOG
from kexp_dask.cli.sources import Opened, expand_patterns, open_for_model
from kexp_dask.cli.summary import summarise
from kexp_dask.cli.tally import Tally


def run(
    model_path: str,
    inputs: list[str],
    reading: AnyReading,
    by_position: bool,
    destinations: Destinations,
    running: Running,
) -> None:
    paths = expand_patterns(inputs)
    model, at_fit = load_model(model_path)
    destinations.check_paths([model_path, *paths])
    parameters = reading.parameters()
    for name in parameters.keys() - model.get_params().keys():
        raise ValueError(f"--{name.replace('_', '-')} does not apply to the model in {model_path}.")
    model.set_params(**parameters)
    if is_of_series(model):
        source = _open_series(paths, reading, at_fit)
    else:
        source = open_for_model(paths, reading, model, at_fit, by_position)
    destinations.check_formats(source, model)
    source.warn_if_nodata_is_replaced(model.nodata)
    with computing(running) as client:
        with source.named_in_errors():
            labels = model.predict(source.data)
        tally = Tally(labels, model.n_clusters, client)
        if destinations.options.output is None:
            LOG.info("counting the classes")
            tally.compute()
        destinations.write(source, model, tally.labels)
        summary = summarise(model, *tally.totals(), tally.labels)
        summary = source.annotated(summary, labels)
        destinations.draw(source.figure, model)
    print_summary(summary | {"outputs": destinations.shown()}, running.json)


def _open_series(paths: list[str], reading: AnyReading, at_fit: dict[str, Any]) -> Opened:
    from kexp_dask.cli.extremes import open_series

    # The variable of the fit, if this file has one of that name.
    with suppress(ValueError):
        return open_series(paths, reading, variables=at_fit.get("variables"))
    return open_series(paths, reading)
