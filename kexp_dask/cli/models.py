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
    def accepts(name: str, parameter: str) -> bool:
        return parameter in estimator_class(family[name])().get_params()

    for parameter in parameters:
        if not accepts(method, parameter):
            owners = " or ".join(name for name in family if accepts(name, parameter))
            option = parameter.replace("_", "-")
            raise ValueError(f"--{option} belongs to --method {owners}, not to {method}.")
    return estimator_class(family[method])(**parameters)


def is_of_series(model: Any) -> bool:
    return method_name(model) in OF_SERIES


def method_name(model: Any) -> str:
    return METHOD_OF[model._stored_name()]
