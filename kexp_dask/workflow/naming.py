"""The jobs that make a named map from labels, and suggest where to label."""

from contextlib import nullcontext
from typing import Any

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.estimators.mapping import named_map
from kexp_dask.estimators.surveyed import Surveyed
from kexp_dask.estimators.validation import check_no_reference
from kexp_dask.inputs.overlays.known import files_among
from kexp_dask.outputs import check_points
from kexp_dask.suggesting import suggest_in
from kexp_dask.workflow import Computing
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.fitting import deliver_and_save
from kexp_dask.workflow.sources import Inputs, Opened
from kexp_dask.workflow.summary import records, summarise_fit


def name_map(
    inputs: Inputs,
    labels: dict[str, Any],
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
) -> dict[str, Any]:
    """`labels` are the `reference` and those options of `fit_map` that go with it."""
    if "reference" not in labels:
        check_no_reference(**labels)
    model, labels = named_map(parameters), dict(labels)
    colors, source = labels.pop("colors", None), _opened(inputs, labels, model, destinations)
    destinations.check_formats(source, model)
    with computing():
        scene = Surveyed(source.data, model.get_params(), **labels)
        fitted = FittedRows.after_learning(model, scene, colors)
        ground = deliver_and_save(source, fitted, scene.data, destinations)
        rows = source.data.layout
        summary = source.annotated(summarise_fit(model, rows, source.grid, ground), rows)
    return summary | {"outputs": destinations.shown()}


def suggest(
    inputs: Inputs,
    n: int,
    labels: dict[str, Any],
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
) -> dict[str, Any]:
    model = named_map(parameters)
    source = _opened(inputs, labels, model, destinations)
    if destinations.output:
        check_points(destinations.output, source.grid)
    if destinations.plot and not source.grid:
        raise ArgumentError(f"{arg('plot')} draws pieces of a scene, but the input is a table.")
    with computing():
        scene = Surveyed(source.data, model.get_params(), **labels)
        places = suggest_in(scene, n, None, destinations.output)
        destinations.draw(lambda plot: plot.places(scene.data, places))
    return {"n_places": len(places), "places": records(places), "outputs": destinations.shown()}


def _opened(inputs: Inputs, labels: dict[str, Any], model: Any, to: Destinations) -> Opened:
    to.check_paths([*inputs.files, *files_among(labels.get("reference"))])
    return Opened(inputs, inputs.rows(model.feature_dim))
