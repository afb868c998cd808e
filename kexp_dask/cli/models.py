"""Estimators from options."""

from collections.abc import Mapping
from typing import Any

from kexp_dask.estimators.catalogue import METHOD_OF, OF_ROWS, OF_SERIES, estimator_class


def estimator_of_rows(method: str, parameters: dict[str, Any]) -> Any:
    model = _estimator(OF_ROWS, method, parameters)
    if "beta" in parameters and parameters.get("weighting") != "power":
        raise ValueError("--beta has an effect only with --weighting power.")
    return model


def estimator_of_series(method: str, parameters: dict[str, Any]) -> Any:
    return _estimator(OF_SERIES, method, parameters)


def _estimator(family: Mapping[str, str], method: str, parameters: dict[str, Any]) -> Any:
    kinds = {name: estimator_class(kind) for name, kind in family.items()}
    accepted = {name: kind().get_params() for name, kind in kinds.items()}
    for parameter in parameters:
        if parameter not in accepted[method]:
            owners = " or ".join(name for name in kinds if parameter in accepted[name])
            option = parameter.replace("_", "-")
            raise ValueError(f"--{option} belongs to --method {owners}, not to {method}.")
    return kinds[method](**parameters)


def is_of_series(model: Any) -> bool:
    return method_name(model) in OF_SERIES


def method_name(model: Any) -> str:
    return METHOD_OF[model._stored_name()]
