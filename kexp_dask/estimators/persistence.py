"""Saving and loading of fitted estimators; docs/model-file.md gives the format."""

import sys
from abc import ABC, abstractmethod
from typing import Any

import dask
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from kexp_dask._messages import LOG
from kexp_dask.estimators.catalogue import METHOD_OF, estimator_class
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.io.storage.documents import DocumentKind, plain
from kexp_dask.io.storage.locations import Location

MODEL_FILE = DocumentKind("kexp-dask-model", 3, "model file")


class Storable(BaseEstimator, ABC):
    """What the estimators of rows and of series share."""

    verbose: bool
    _recipe = Recipe()

    def _store_parameters(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's `locals()` untouched, as scikit-learn requires."""
        self.__dict__.update(
            {name: value for name, value in arguments.items() if value is not self}
        )

    def _report(self, message: str) -> None:
        LOG.info(message)
        if self.verbose:
            print(f"{type(self).__name__}: {message}", file=sys.stderr)

    def save(self, path: Location) -> None:
        """Write the fitted model to a path or fsspec URL, as JSON that `kexp_dask.load` reads.

        An existing file is replaced, in one step. `labels_` is not saved.
        """
        check_is_fitted(self)
        content = self._content()
        MODEL_FILE._replace(version=_least_version(content)).write(content, path)

    def _is_saved_in(self, path: Location) -> bool:
        """Whether the file holds this fit, though an earlier release noted less about its input."""
        saved, ours = MODEL_FILE.read(path), self._content()
        return all(saved.get(key) == ours[key] for key in ("estimator", "model", "results"))

    def _content(self) -> dict[str, Any]:
        reading = {"reading": self._recipe.document()}
        return plain({"estimator": self._stored_name(), **self._document(), **reading})

    @abstractmethod
    def _document(self) -> dict[str, Any]:
        """The "parameters" of the fit, and whatever else `_restore` needs."""

    @abstractmethod
    def _restore(self, document: dict[str, Any]) -> None:
        """Become the fitted model; raise ValueError, KeyError or TypeError if that cannot be."""

    def _stored_name(self) -> str:
        return next(kind.__name__ for kind in type(self).__mro__ if kind.__name__ in METHOD_OF)

    def _plain_parameters(self) -> dict[str, Any]:
        """The parameters in JSON's types, less any checkpoint: its URL may hold a key."""
        params = self.get_params()
        params.pop("checkpoint", None)
        if not isinstance(params["random_state"], int | np.integer):
            params["random_state"] = None
        return plain(params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # Lazy labels would take the whole input along, and perhaps the keys to its store.
        state = {k: v for k, v in super().__getstate__().items() if not dask.is_dask_collection(v)}
        if "_recipe" in state:  # It is stored as in a model file, in every release.
            state["_reading"] = state.pop("_recipe").document()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_reading" in state:
            self._recipe = Recipe.of(self.__dict__.pop("_reading"))


def _least_version(content: dict[str, Any]) -> int:
    """Each version only adds. A model that needs none of that stays readable by older releases."""
    parameters, reading = content["parameters"], content["reading"]
    has_own_nodata = "nodata" in reading and parameters.get("nodata") is None
    is_newest = "classes" in content or "quick" in parameters
    if has_own_nodata or is_newest or reading.keys() & {"indices", "file_pattern"}:
        return 3
    has_newer = parameters.get("scale") == "log" or parameters.keys() & {"smooth", "missing"}
    return 2 if has_newer or METHOD_OF[content["estimator"]] == "oriented" else 1


def load(path: Location) -> Any:
    """Read a model that `save` wrote, from a path or fsspec URL.

    Nothing in the file is executed. A damaged file, or one from a newer release, raises ValueError.
    """
    document = MODEL_FILE.read(path)
    name = str(document.get("estimator"))
    if name not in METHOD_OF:
        with MODEL_FILE.parsing(path):
            raise ValueError(f"its estimator, {name}, is unknown to this release")
    kind = estimator_class(name)
    with MODEL_FILE.parsing(path):
        model = kind(**document["parameters"])
        model._recipe = Recipe.of(document.get("reading", {}))
        model._restore(document)
    return model
