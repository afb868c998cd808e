"""Estimators from options."""

import importlib
from collections.abc import Mapping
from typing import Any

from kexp_dask.estimators.by_name import ESTIMATORS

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
