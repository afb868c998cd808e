"""A command's input."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kexp_dask.cli.options import InputOptions
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.request import Request
from kexp_dask.io import tables
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.storage.access import accessing
from kexp_dask.io.storage.locations import exists, filesystem, is_url, naming_errors, redact


@dataclass(frozen=True)
class Opened:
    """An input of rows or pixels, and whatever a command does that depends on that kind."""

    paths: list[str]
    options: InputOptions
    data: Any

    @property
    def is_table(self) -> bool:
        with accessing(self.options.storage_options()):
            return kind_of(self.paths[0]) == Kind.TABLE

    def rows(self, model: Any) -> Any:
        """The input as the library takes it, with a row for each label."""
        return self.data

    def write_table(self, labels: Any, path: str, memberships: Any = None) -> None:
        layout: dict[str, Any] = self.options.layout() | {
            "storage_options": request_of(self.options).storage_options
        }
        tables.write_table(self.paths[0], labels, path, memberships=memberships, **layout)

    def write_confidence_table(self, labels: Any, confidence: Any, path: str) -> None:
        import pandas as pd

        columns = {"cluster": np.asarray(labels), "confidence": np.asarray(confidence)}
        tables.write_frame(pd.DataFrame(columns), path)

    def figure(self, model: Any) -> Any:
        from kexp_dask import plot

        return plot.overview(model, self.data)

    def annotated(self, summary: dict[str, Any], labels: Any) -> dict[str, Any]:
        shares = self.data.obscured_shares()
        return summary | ({"obscured": shares} if shares else {})


def open_input(paths: list[str], options: InputOptions, feature_dim: Any) -> Opened:
    return Opened(paths, options, as_input(paths, feature_dim, request_of(options)))


def request_of(options: InputOptions) -> Request:
    asked = options.choices() | options.placing() | {"nodata": options.parameters().get("nodata")}
    return Request(
        **asked, table_options=options.layout(), storage_options=options.storage_options()
    )


def expand_patterns(arguments: list[str], options: InputOptions) -> list[str]:
    """Expand * and [ ] where no shell has: in a URL, or in a container's arguments."""
    with accessing(options.storage_options()):
        return _expanded(arguments)


def _expanded(arguments: list[str]) -> list[str]:
    paths = []
    for argument in arguments:
        matches = []
        is_pattern = set("*[") & set(redact(argument)) and not is_gdal_name(argument)
        if is_pattern and not exists(argument):
            fs, pattern = filesystem(argument)
            with naming_errors("list", argument):
                found = sorted(fs.glob(pattern))
            matches = [fs.unstrip_protocol(each) if is_url(argument) else each for each in found]
        paths += matches or [argument]
    return paths
