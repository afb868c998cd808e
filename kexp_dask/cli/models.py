"""Estimators from options, and model files that also record how their input was read."""

import importlib
from collections.abc import Mapping
from typing import Any

from kexp_dask.estimators.by_name import ESTIMATORS
from kexp_dask.estimators.persistence import MODEL_FILE, load
from kexp_dask.io.storage.documents import plain
from kexp_dask.io.storage.locations import exists

# By name, so that a fit of rows need not import them.
_SERIES_ESTIMATORS = {"kmeans": "ExtremesKMeans", "medoids": "ExtremesKMedoids", "var": "VaRKMeans"}


def estimator_of_rows(method: str, parameters: dict[str, Any]) -> Any:
    model = _estimator(ESTIMATORS, method, parameters)
    if "beta" in parameters and parameters.get("weighting") != "power":
        raise ValueError("--beta has an effect only with --weighting power.")
    return model


def estimator_of_series(method: str, parameters: dict[str, Any]) -> Any:
    module = importlib.import_module("kexp_dask.extremes")
    kinds = {name: getattr(module, kind) for name, kind in _SERIES_ESTIMATORS.items()}
    return _estimator(kinds, method, parameters)


def _estimator(kinds: Mapping[str, Any], method: str, parameters: dict[str, Any]) -> Any:
    accepted = {name: kind().get_params() for name, kind in kinds.items()}
    for parameter in parameters:
        if parameter not in accepted[method]:
            owners = " or ".join(name for name in kinds if parameter in accepted[name])
            raise ValueError(f"--{parameter} belongs to --method {owners}, not to {method}.")
    return kinds[method](**parameters)


def is_of_series(model: Any) -> bool:
    return type(model).__name__ in _SERIES_ESTIMATORS.values()


def method_name(model: Any) -> str:
    kinds = {name: kind.__name__ for name, kind in ESTIMATORS.items()} | _SERIES_ESTIMATORS
    return next(name for name, kind in kinds.items() if kind == type(model).__name__)


def save_model(model: Any, path: str, reading: dict[str, Any], *, overwrite: bool) -> None:
    """Save as `model.save` does, with the `reading` options that `kexp predict` must repeat."""
    content = plain({"estimator": model._stored_name(), **model._document(), "reading": reading})
    if overwrite or not exists(path):
        MODEL_FILE.write(content, path)
    elif MODEL_FILE.read(path) != content:
        raise FileExistsError(
            f"{path} exists and holds another model: choose another path, or pass --overwrite."
        )


def load_model(path: str) -> tuple[Any, dict[str, Any]]:
    """The model, and the options with which its input was read."""
    model, content = load(path), MODEL_FILE.read(path)
    with MODEL_FILE.parsing(path):
        return model, dict(content.get("reading", {}))
