"""From what a user passes to a session's input, its model and its folder."""

import hashlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kexp_dask._messages import INPUT, ArgumentError, arg
from kexp_dask.estimators.catalogue import OF_SERIES
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.opening import is_paths
from kexp_dask.inputs.request import Request
from kexp_dask.io.storage.locations import is_url, pure_path, redact
from kexp_dask.session.exporting import options_for
from kexp_dask.session.scene import Scene
from kexp_dask.session.sheet import MOST_CLASSES
from kexp_dask.workflow.sources import Inputs

if TYPE_CHECKING:
    from kexp_dask.session.clusters import Clusters


class Given:
    """X, with how to read it."""

    def __init__(self, X: Any, reading: dict[str, Any]) -> None:
        if isinstance(X, Inputs):
            self.inputs = X
        else:
            paths = (X if isinstance(X, list | tuple) else [X]) if is_paths(X) else []
            request, options = Request(nodata=reading.get("nodata")), options_for(reading)
            self.inputs = Inputs(list(map(os.fspath, paths)), request, options=options)
        self._X = self.inputs.paths or X
        self.data = as_input(self._X, reading.get("feature_dim"), self.inputs.request)

    @property
    def title(self) -> str:
        """The file's name, or nothing for an array."""
        names = [pure_path(redact(path)).name for path in self.inputs.paths]
        return "".join(names[:1]) + f" and {len(names) - 1} more" * (len(names) > 1)

    def folder(self, chosen: Any, scene: Scene) -> Path:
        """By default one that the same files find again, however they are read."""
        if chosen is None:
            if not (paths := sorted(map(_from_here, self.inputs.paths))):
                return Path(f"scene-{_code(scene.fingerprint())}-map")
            stem = re.sub(r"[^\w.-]+", "_", pure_path(paths[0]).stem)
            code = f"-{_code(repr(paths).encode())}" * (len(paths) > 1)
            return Path(f"{stem}{code}-map")
        if is_url(chosen):
            raise ArgumentError(f"{arg('folder')} must be on this computer, not {redact(chosen)}.")
        return Path(chosen)

    def under(self, model: Any, scene: Scene) -> "Clusters":
        """The classes of a model or its file, which reads X as `predict` would."""
        from kexp_dask.estimators.fitted import Fitted, FittedRows
        from kexp_dask.estimators.persistence import load
        from kexp_dask.session.clusters import Clusters

        model = load(model) if isinstance(model, str | os.PathLike) else model
        if Fitted(model).method in OF_SERIES:
            raise ArgumentError(
                f"{arg('model')} must be of clusters or a named map, not of series."
            )
        if (fitted := FittedRows(model)).n_clusters > MOST_CLASSES:
            raise ArgumentError(
                f"{arg('model')} has over {MOST_CLASSES} classes, too many to show."
            )
        data = fitted.read(self._X, self.inputs.request)
        if difference := scene.grid.difference(data.grid) if data.grid else "that is a table":
            raise ArgumentError(
                f"{INPUT} lies on another grid than the one on which the model reads it: "
                f"{difference}. Give the {arg('resolution')} that the model was fitted with."
            )
        return Clusters(scene, fitted, data, None)


def _from_here(path: str) -> str:
    """The same however it was typed, and after the working folder has moved with it."""
    if is_url(path):
        return redact(path)
    whole, here = Path(redact(path)).absolute(), Path.cwd()
    return str(whole.relative_to(here) if here in whole.parents else whole)


def _code(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:6]
