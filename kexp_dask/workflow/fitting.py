"""The jobs that fit a model, apply one, or choose its number of clusters."""

from contextlib import nullcontext
from typing import Any

from kexp_dask._messages import LOG, ArgumentError, arg
from kexp_dask.estimators.catalogue import OF_ROWS, OF_SERIES, estimator_class
from kexp_dask.estimators.fitted import Fitted, FittedRows
from kexp_dask.estimators.mapping import map_settings
from kexp_dask.estimators.persistence import load
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.io.storage.locations import exists
from kexp_dask.workflow import Computing
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.sources import Inputs, Opened, OpenedSeries
from kexp_dask.workflow.summary import notes_on_settings, summarise, summarise_fit
from kexp_dask.workflow.tally import Tally


def fit(
    inputs: Inputs,
    method: str,
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
    as_map: bool = False,
) -> dict[str, Any]:
    """With a method of rows or of series; `as_map` takes the defaults of `fit_map`."""
    model = _estimator(method, parameters)
    destinations.check_paths(inputs.files)
    if method in OF_SERIES:
        source: Opened = OpenedSeries(inputs, Recipe())
    else:
        source = Opened(inputs, inputs.rows(model.feature_dim))
    if as_map:
        model.set_params(**map_settings(source.data) | parameters)
    destinations.check_formats(source, model)
    with computing():
        model.fit(source.data)
        # First, so that a long fit outlives a failure to write its labels.
        _save(Fitted(model), destinations)
        destinations.write(source, model, model.labels_)
        destinations.draw(lambda plot: source.figure(plot, model))
        summary = source.annotated(summarise_fit(model, model.labels_, source.grid), model.labels_)
    if as_map:
        summary["notes"] = notes_on_settings(FittedRows(model), source.data)
    return summary | {"outputs": destinations.shown()}


def predict(
    model_path: str,
    inputs: Inputs,
    parameters: dict[str, Any],
    destinations: Destinations,
    computing: Computing = nullcontext,
    by_position: bool = False,
) -> dict[str, Any]:
    """`parameters` replace those of the model: the ones that say how to read, and `smooth`."""
    model, request = load(model_path), inputs.request
    destinations.check_paths([model_path, *inputs.files])
    is_of_series = Fitted(model).method in OF_SERIES
    unsuited = [name for name in parameters if name not in model.get_params()]
    if is_of_series:
        steps = "mask", "exclude", "resolution", "clouds", "join", "file_pattern"
        unsuited += [name for name in steps if getattr(request, name) is not None]
    if unsuited:
        raise ArgumentError(f"{arg(unsuited[0])} does not apply to the model in {model_path}.")
    model.set_params(**parameters)
    smoothing = {name: value for name, value in parameters.items() if name == "smooth"}
    if is_of_series:
        source: Opened = OpenedSeries(inputs, Fitted(model).recipe)
    else:
        source = Opened(inputs, FittedRows(model).read(inputs.paths, request, by_position))
        if not (smoothing or source.grid):
            model.set_params(smooth=None)  # A table is not smoothed, and the summary must say so.
    destinations.check_formats(source, model)
    with computing():
        labels = model.predict(source.data, **smoothing)
        tally = Tally(labels, model.n_clusters)
        if destinations.output is None:
            LOG.info("counting the classes")
            tally.compute()
        destinations.write(source, model, tally.labels)
        summary = source.annotated(summarise(model, *tally.totals(), labels, source.grid), labels)
        destinations.draw(lambda plot: source.figure(plot, model))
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
