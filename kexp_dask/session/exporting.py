"""The job that writes the full map, and the command that does the same."""

import csv
import io
import os
import re
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kexp_dask._messages import flag_of
from kexp_dask.inputs.rows import Input
from kexp_dask.io.storage.locations import redact
from kexp_dask.outputs import check_format
from kexp_dask.session.files import Files
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.sources import Inputs

_NAME = re.compile(r"\w[\w .+-]{0,100}\.(tiff?|zarr|png|npy)")


@dataclass(frozen=True)
class _Open(Inputs):
    """An input that is open already, and so keeps what was costly to read."""

    data: Any = None

    @property
    def is_table(self) -> bool:
        return False

    def rows(self, feature_dim: Any) -> Input:
        return self.data


class Exporter:
    def __init__(
        self, inputs: Inputs, data: Input, parameters: dict[str, Any], files: Files
    ) -> None:
        """`parameters` are those that the user gave. An array has no `inputs.patterns`."""
        self._inputs = _Open(inputs.patterns, inputs.request, None, inputs.options, data)
        self._parameters, self._files, self.working_folder = parameters, files, Path.cwd()

    def destinations(self, name: str, overwrite: bool = False) -> Destinations:
        """The map and its model, in the folder."""
        if not _NAME.fullmatch(name):
            raise ValueError(
                "The map needs a name with no folder, which ends in .tif, .zarr, .png or .npy."
            )
        output, model = map(self._files.inside, (name, f"{Path(name).stem}-model.json"))
        self._files.inside(f"{name}.aux.xml")
        return Destinations(str(output), model=str(model), overwrite=overwrite)

    def check(self, destinations: Destinations) -> None:
        check_format(str(destinations.output), self._inputs.data)
        existing = [Path(path).name for path in destinations.paths.values() if Path(path).exists()]
        if existing and not destinations.overwrite:
            verb = "exists" if len(existing) == 1 else "exist"
            raise FileExistsError(f"{' and '.join(existing)} {verb} already.")

    def run(self, destinations: Destinations, colors: dict[str, str]) -> dict[str, Any]:
        """It returns what `kexp map --json` prints, but for the shares of cloud."""
        from kexp_dask.workflow.naming import name_map

        labels = {"reference": str(self._files.labels), "colors": colors}
        # Those would take another pass, after the files are written and too late to cancel.
        inputs = replace(self._inputs, data=replace(self._inputs.data, obscured={}))
        return name_map(inputs, labels, self._parameters, destinations)

    def command(self, destinations: Destinations, colors: dict[str, str]) -> str:
        """For a shell in the `working_folder`; or for a scene that is no file, in Python."""
        labels = self.shown(self._files.labels)
        output, model = self.shown(destinations.output), self.shown(destinations.model)
        if not self._inputs.patterns:
            given = {"reference": labels, "colors": colors} | self._parameters
            arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
            return (
                f"model = kx.fit_map(X, {arguments})\n"
                f"kx.write_labels(model.labels_, {output!r}{_count(self._inputs.data)})\n"
                f"model.save({model!r})"
            )
        words = ["kexp", "map", *map(redact, [*self._inputs.patterns, *self._inputs.options])]
        words += options_for({"random_state": self._parameters["random_state"] or None})
        words += ["--reference", labels]
        words += ["--colors", _as_list(f"{k}={v[1:]}" for k, v in colors.items())] * bool(colors)
        return shlex.join([*words, "-o", output, "--model", model])

    def shown(self, path: Any) -> str:
        is_near = Path(path).is_relative_to(self.working_folder)
        return os.path.relpath(path, self.working_folder) if is_near else str(path)


def options_for(parameters: dict[str, Any]) -> tuple[str, ...]:
    """As the command spells them."""
    given = {name: value for name, value in parameters.items() if value is not None}
    texts = {name: _as_list(np.ravel(value).tolist()) for name, value in given.items()}
    return tuple(word for name, text in texts.items() for word in (flag_of(name), text))


def _count(data: Input) -> str:
    """Only an xarray's labels bring their classes along."""
    return "" if data.template is not None else ", n_clusters=model.classes_.max() + 1"


def _as_list(items: Any) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items)
    return line.getvalue()
