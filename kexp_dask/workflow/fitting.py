"""The jobs that fit a model, apply one, or choose its number of clusters."""

from contextlib import nullcontext, suppress
from typing import Any

import dask
import numpy as np

from kexp_dask._messages import LOG, ArgumentError, arg
from kexp_dask.estimators.catalogue import OF_ROWS, OF_SERIES, estimator_class
from kexp_dask.estimators.fitted import Fitted, FittedRows, read_for_fit
from kexp_dask.estimators.mapping import map_settings
from kexp_dask.estimators.persistence import load
from kexp_dask.estimators.warm_start import with_defaults_of_init
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.rows import Input
from kexp_dask.io.storage.locations import exists
from kexp_dask.workflow import Computing
from kexp_dask.workflow.delivery import deliver, deliver_series
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.sources import Inputs, Opened, OpenedSeries
from kexp_dask.workflow.summary import notes_on_settings, summarise, summarise_fit


def fit(
    inputs: Inputs,
    method: str,
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
    as_map: bool = False,
) -> dict[str, Any]:
    """With a method of rows or of series; `as_map` takes the defaults of `fit_map`.

    `init` may be the path of a model.
    """
    starts = [parameters["init"]] if isinstance(parameters.get("init"), str) else []
    if starts:
        parameters = with_defaults_of_init(method, parameters | {"init": load(*starts)})
    model = _estimator(method, parameters)
    destinations.check_paths([*starts, *inputs.files])
    if method in OF_SERIES:
        source: Opened = OpenedSeries(inputs, Recipe())
    else:
        source = Opened(inputs, read_for_fit(model, inputs.paths, inputs.request))
    if as_map:
        model.set_params(**map_settings(source.data) | parameters)
    destinations.check_formats(source, model)
    with computing():
        if method in OF_SERIES:
            _save(Fitted(model.fit(source.data)), destinations)
            deliver_series(source, model, model.labels_, destinations)
            ground = None
        else:
            ground = _fit_rows(source, model, destinations)
        summary = summarise_fit(model, model.labels_, source.grid, ground)
        summary = source.annotated(summary, model.labels_)
    if as_map:
        summary["notes"] = notes_on_settings(FittedRows(model), source.data)
    return summary | {"outputs": destinations.shown()}


def _fit_rows(source: Opened, model: Any, destinations: Destinations) -> np.ndarray | None:
    """Return the ground that each class covers, if a labelling has measured it."""
    fitted, data = FittedRows.after_fit(model, source.data)
    if not fitted.awaits_labelling:
        # First, so that a long fit outlives a failure to write its labels.
        _save(fitted, destinations)
        deliver(source, fitted, data, destinations, labels=model.labels_)
        return None
    return deliver_and_save(source, fitted, data, destinations)


def deliver_and_save(
    source: Opened, fitted: FittedRows, data: Input, destinations: Destinations
) -> np.ndarray | None:
    """In that order, for a model whose file holds counts that come with the labels."""
    try:
        labelling = deliver(source, fitted, data, destinations)
    except Exception:
        with suppress(Exception):
            _save(fitted, destinations)
        raise
    _save(fitted, destinations)
    return fitted.totals(labelling)[2]


def predict(
    model_path: str,
    inputs: Inputs,
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
    by_position: bool = False,
    skip_misfits: bool = False,
) -> dict[str, Any]:
    """`parameters` replace those of the model: the ones that say how to read, and `smooth`."""
    model, request = load(model_path), inputs.request
    destinations.check_paths([model_path, *inputs.files])
    is_of_series = Fitted(model).method in OF_SERIES
    unsuited = [name for name in parameters if name not in model.get_params()]
    if is_of_series:
        steps = "mask", "exclude", "resolution", "clouds", "join", "file_pattern"
        unsuited += [name for name in steps if getattr(request, name) is not None]
        unsuited += ["skip_misfits"] * skip_misfits
    if unsuited:
        raise ArgumentError(f"{arg(unsuited[0])} does not apply to the model in {model_path}.")
    model.set_params(**parameters)
    smoothing = {name: value for name, value in parameters.items() if name == "smooth"}
    if is_of_series:
        source: Opened = OpenedSeries(inputs, Fitted(model).recipe)
    else:
        data = FittedRows(model).read(inputs.paths, request, by_position)
        source = Opened(inputs, FittedRows(model).judged(data, skip_misfits))
        if not (smoothing or source.grid or FittedRows(model).is_named):
            model.set_params(smooth=None)  # A table is not smoothed, and the summary must say so.
    destinations.check_formats(source, model)
    with computing():
        if is_of_series:
            (labels,) = dask.persist(model.predict(source.data))
            deliver_series(source, model, labels, destinations)
            counts = np.bincount(np.ravel(labels) + 1, minlength=model.n_clusters + 1)
            counts, n_skipped, ground = counts[1:], int(counts[0]), None
        else:
            fitted, smooth = FittedRows(model), smoothing.get("smooth")
            labelling = deliver(source, fitted, source.data, destinations, smooth)
            labels, (counts, n_skipped, ground) = source.data.layout, fitted.totals(labelling)
        summary = summarise(model, counts, n_skipped, labels, source.grid, ground)
        summary = source.annotated(summary, labels)
    return summary | {"outputs": destinations.shown()}


def select(
    inputs: Inputs,
    ks: list[int],
    method: str,
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
) -> dict[str, Any]:
    from kexp_dask.selection import select_k

    feature_dim = _estimator(method, parameters).feature_dim
    destinations.check_paths(inputs.files)
    data = inputs.rows(feature_dim)
    with computing():
        LOG.info("sampling")
        found = select_k(data, ks, method, **parameters)
        destinations.draw(lambda plot: plot.selection(found))
    scores = found.table.rename_axis("n_clusters").reset_index().to_dict("records")
    summary = {"method": method, "n_sampled": found.n_rows, "recommended": found.recommended}
    return summary | {"scores": scores, "outputs": destinations.shown()}


def _estimator(method: str, parameters: dict[str, Any]) -> Any:
    family = OF_SERIES if method in OF_SERIES else OF_ROWS

    def accepts(name: str, parameter: str) -> bool:
        return parameter in estimator_class(family[name])().get_params()

    for parameter in parameters:
        if not accepts(method, parameter):
            owners = arg("method", " or ".join(name for name in family if accepts(name, parameter)))
            raise ArgumentError(f"{arg(parameter)} belongs to {owners}, not to {method}.")
    if "beta" in parameters and parameters.get("weighting") != "power":
        raise ArgumentError(f"{arg('beta')} has an effect only with {arg('weighting', 'power')}.")
    return estimator_class(family[method])(**parameters)


def _save(model: Fitted, destinations: Destinations) -> None:
    if not (path := destinations.model):
        return
    if destinations.overwrite or not exists(path):
        model.estimator.save(path)
    elif not model.is_saved_in(path):
        raise FileExistsError(
            f"{path} exists and holds another model: choose another path, or pass --overwrite."
        )
