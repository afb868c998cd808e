"""`init=model`: what a fit takes over from a fitted model."""

from typing import Any, Self

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.estimators.catalogue import METHOD_OF, estimator_class
from kexp_dask.estimators.persistence import Storable
from kexp_dask.io.storage.documents import plain

# These say how hard to work, and not what the model is.
_OF_THE_RUN = {
    *("init", "n_init", "sample_size", "max_iter", "tol", "quick"),
    *("cache", "checkpoint", "random_state", "verbose"),
}


class WarmStarting(Storable):
    init: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """A model in `init` is a starting point, whose own parameters are not to be tuned."""
        return super().get_params(deep=False)

    def __sklearn_clone__(self) -> Self:
        if not isinstance(self.init, Storable):
            return super().__sklearn_clone__()
        # A clone of the model would be unfitted, and the model may be this one.
        bare = object.__new__(type(self))
        bare.__dict__.update(self.__dict__, init=None)
        return bare.__sklearn_clone__().set_params(init=self.init)

    def _plain_parameters(self) -> dict[str, Any]:
        plain_ones = super()._plain_parameters()
        if model := model_in(self.get_params()):
            plain_ones["init"] = plain(model.cluster_centers_)
        return plain_ones


def model_in(parameters: dict[str, Any]) -> Any:
    """The fitted model that is their `init`, or None."""
    init = parameters.get("init")
    if not isinstance(init, Storable):
        return None
    if not hasattr(init, "cluster_centers_"):
        raise ArgumentError(
            f"{arg('init')} must be a fitted model of rows in clusters, got {init!r:.60}"
        )
    return init


def with_defaults_of_init(method: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """Whatever the user has not given is as in the model."""
    if (model := model_in(parameters)) is None:
        return parameters
    _check_method(method, model)
    theirs = {k: v for k, v in model.get_params().items() if k not in _OF_THE_RUN}
    return bound_to_init(method, theirs | parameters)


def bound_to_init(method: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """With the number of clusters and the scale of the model, which cannot be others."""
    if (model := model_in(parameters)) is None:
        return parameters
    _check_method(method, model)
    bound = {name: model._fit_parameters[name] for name in ("n_clusters", "scale")}
    defaults = estimator_class(model._stored_name())().get_params()
    for name in bound:
        if parameters[name] not in (defaults[name], bound[name]):
            raise ArgumentError(
                f"{arg(name, repr(parameters[name]))} does not suit {arg('init')}, a model that "
                f"has {bound[name]!r}. Leave it out."
            )
    return parameters | bound


def _check_method(method: str, model: Any) -> None:
    if (theirs := METHOD_OF[model._stored_name()]) != method:
        raise ArgumentError(
            f"{arg('init')} is a model of the method {theirs}, and cannot start one of {method}. "
            f"Pass {arg('method', theirs)}, or only its cluster_centers_."
        )
