"""kexp extremes, and inputs that are time series."""

from typing import Any

import numpy as np
import pandas as pd

from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.fit import fit_and_write
from kexp_dask.cli.method_options import SeriesMethodChoice
from kexp_dask.cli.models import estimator_of_series
from kexp_dask.cli.options import Running, SeriesOptions
from kexp_dask.cli.sources import Opened, expand_patterns, request_of
from kexp_dask.extremes.series import as_series, open_series
from kexp_dask.io import tables


class OpenedSeries(Opened):
    """A table, which is in memory and has a series in each column; or a lazy cube."""

    @property
    def names(self) -> list[str]:
        return list(self.data.columns)

    def rows(self, model: Any) -> Any:
        return as_series(self.data, model.time_dim, model.nodata).template.expand_dims("band")

    def write_table(self, labels: Any, path: str, memberships: Any = None) -> None:
        frame = pd.DataFrame({"series": self.names, "cluster": np.asarray(labels)})
        tables.write_frame(frame, path)

    def figure(self, model: Any) -> Any:
        from kexp_dask import plot

        return plot.scedasis(model)

    def annotated(self, summary: dict[str, Any], labels: Any) -> dict[str, Any]:
        if self.is_table:
            names, labels = np.array(self.names), np.asarray(labels)
            for each in summary["classes"]:
                each["members"] = names[labels == each["class"]].tolist()
        return summary


def open_series_for(model: Any, paths: list[str], options: SeriesOptions) -> OpenedSeries:
    request = model._request(request_of(options))
    return OpenedSeries(paths, options, open_series(paths, request, options.dayfirst))


def run(
    inputs: list[str],
    reading: SeriesOptions,
    choice: SeriesMethodChoice,
    parameters: dict[str, Any],
    destinations: Destinations,
    running: Running,
) -> None:
    model = estimator_of_series(
        choice.method, parameters | choice.parameters() | reading.parameters()
    )
    paths = expand_patterns(inputs, reading)
    destinations.check_paths(paths)
    fit_and_write(model, open_series_for(model, paths, reading), destinations, running)
