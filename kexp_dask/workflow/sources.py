"""A job's input: as it was given, and opened as rows or as series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Input
from kexp_dask.io import tables
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.legend import Legend
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.storage.access import accessing
from kexp_dask.io.storage.locations import exists, filesystem, is_url, naming_errors, redact


@dataclass(frozen=True)
class Inputs:
    patterns: list[str]
    request: Request
    dayfirst: bool | None = None  # for a table of series
    options: tuple[str, ...] = ()  # the words that say all this to the command

    @cached_property
    def paths(self) -> list[str]:
        with accessing(self.request.storage_options):
            return [path for each in self.patterns for path in _matches(each) or [each]]

    @property
    def files(self) -> list[str]:
        """All that is read, which no output may replace."""
        return [*self.paths, *(self.request.mask or ()), *(self.request.exclude or ())]

    @property
    def is_table(self) -> bool:
        with accessing(self.request.storage_options):
            return kind_of(self.paths[0]) == Kind.TABLE

    def rows(self, feature_dim: Any) -> Input:
        return as_input(self.paths, feature_dim, self.request)


class Opened:
    """An input of rows or pixels, and whatever a job does that depends on that kind."""

    data: Any
    grid: Grid | None = None  # where the labels need not tell it

    def __init__(self, inputs: Inputs, data: Input) -> None:
        self.inputs, self.data, self.grid = inputs, replace(data, known_grid=data.grid), data.grid

    def rows(self, model: Any) -> Any:
        """The input as the library takes it, with a row for each label."""
        return self.data

    def write_table(self, labels: Any, path: str, legend: Legend, memberships: Any = None) -> None:
        request = self.inputs.request
        layout = {**request.table_options, "storage_options": request.storage_options}
        tables.write_table(
            self.inputs.paths[0], labels, path, memberships=memberships, legend=legend, **layout
        )

    def annotated(self, summary: dict[str, Any], labels: Any) -> dict[str, Any]:
        shares = self.data.obscured_shares()
        summary = summary | ({"grouping": str(self.data.grouping)} if self.data.grouping else {})
        return summary | ({"obscured": shares} if shares else {})


class OpenedSeries(Opened):
    """A table, which is in memory and has a series in each column; or a lazy cube."""

    def __init__(self, inputs: Inputs, fitted: Recipe) -> None:
        from kexp_dask.extremes.series import open_series

        request = inputs.request.preferring_variables_of(fitted)
        self.inputs, self.data = inputs, open_series(inputs.paths, request, inputs.dayfirst)

    def rows(self, model: Any) -> Any:
        from kexp_dask.extremes.series import as_series

        return as_series(self.data, model.time_dim, model.nodata).template.expand_dims("band")

    def write_table(self, labels: Any, path: str, legend: Legend, memberships: Any = None) -> None:
        frame = pd.DataFrame({"series": list(self.data.columns), "cluster": np.asarray(labels)})
        tables.write_frame(frame, path)

    def annotated(self, summary: dict[str, Any], labels: Any) -> dict[str, Any]:
        if self.inputs.is_table:
            names, labels = np.array(list(self.data.columns)), np.asarray(labels)
            for each in summary["classes"]:
                each["members"] = names[labels == each["class"]].tolist()
        return summary


def _matches(pattern: str) -> list[str]:
    """Expand * and [ ] where no shell has: in a URL, or in a container's arguments."""
    if not set("*[") & set(redact(pattern)) or is_gdal_name(pattern) or exists(pattern):
        return []
    fs, inner = filesystem(pattern)
    with naming_errors("list", pattern):
        found = sorted(fs.glob(inner))
    return [fs.unstrip_protocol(each) if is_url(pattern) else each for each in found]
