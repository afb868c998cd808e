"""A job's outputs: checked before the work, and written after it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import dask
import numpy as np
import pandas as pd

from kexp_dask._messages import LOG, ArgumentError, arg
from kexp_dask.inputs.opening import files_read_for
from kexp_dask.io import tables
from kexp_dask.io.legend import Legend
from kexp_dask.io.storage.atomic import check_output, overlap
from kexp_dask.io.storage.locations import exists, redact, suffix_of
from kexp_dask.io.write.streaming import write_together
from kexp_dask.outputs import check_format, write_bands, write_confidence, write_map
from kexp_dask.workflow.sources import Opened


@dataclass(frozen=True)
class Destinations:
    output: str | None = None
    memberships: str | None = None
    confidence: str | None = None
    model: str | None = None
    table: str | None = None
    zone_table: str | None = None
    plot: str | None = None
    checkpoint: str | None = None
    cog: bool = False
    overwrite: bool = False

    @property
    def paths(self) -> dict[str, str]:
        return {key: path for key, path in vars(self).items() if not isinstance(path, bool | None)}

    def shown(self) -> dict[str, str]:
        return {option: redact(path) for option, path in self.paths.items()}

    def check_paths(self, inputs: list[str]) -> None:
        if self.cog and self.output is None:
            raise ArgumentError(f"{arg('cog')} needs an output, such as -o classes.tif.")
        if empty := [option for option, path in self.paths.items() if not path.strip()]:
            raise ArgumentError(f"{arg(empty[0])} is empty: give it a path.")
        for (first, path), (second, other) in combinations(self.paths.items(), 2):
            if overlap(path, other):
                raise ArgumentError(
                    f"{arg(first, path)} and {arg(second, other)} would write over each other: "
                    "give each a path of its own."
                )
        # A run that was stopped while writing its labels has left its model, which is known
        # again when it is saved.
        is_resuming = self.checkpoint is not None and exists(self.checkpoint)
        may_exist = ("checkpoint", "model") if is_resuming else ()
        if self.overwrite:
            inputs = [*inputs, *files_read_for(inputs)]
        for option, path in self.paths.items():
            check_output(path, overwrite=self.overwrite or option in may_exist, inputs=inputs)
        if self.plot:
            from kexp_dask.plot import canvas

            canvas.check_format(self.plot)
        for table in filter(None, (self.table, self.zone_table)):
            tables.check_table_suffix(table)

    def check_formats(self, source: Opened, model: Any) -> None:
        shares = self.results[1:]
        if shares and not hasattr(model, "predict_proba"):
            methods = arg("method", "fuzzy, scaled or oriented")
            raise ArgumentError(f"{arg(shares[0])} needs a model of {methods}.")
        for option in ("output", *shares):
            path, is_labels = self.paths.get(option), option == "output"
            cog = self.cog and is_labels
            if path and _is_labelled_table(source, path) and not cog:
                tables.check_table_suffix(path)
            elif path:
                check_format(path, source.rows(model), cog=cog, memberships=not is_labels)

    @property
    def results(self) -> list[str]:
        """What the labelling must give."""
        return ["labels", *(name for name in ("memberships", "confidence") if name in self.paths)]

    def write(self, source: Opened, legend: Legend, results: Mapping[str, Any]) -> None:
        """Write the labels and how sure they are, as far as they were asked for, in one pass."""
        paths = {
            "labels": self.output,
            "memberships": self.memberships,
            "confidence": self.confidence,
        }
        wanted = [(name, path) for name, path in paths.items() if path]
        for _, path in wanted:
            LOG.info(f"writing {path}")
        write_together([partial(self._write, source, legend, results, *each) for each in wanted])

    def _write(
        self, source: Opened, legend: Legend, results: Mapping[str, Any], name: str, path: str
    ) -> None:
        labels, values = results["labels"], results[name]
        if not _is_labelled_table(source, path):
            if name == "labels":
                write_map(labels, path, legend, source.grid, cog=self.cog)
            elif name == "memberships":
                write_bands(values, path, source.grid, legend.values)
            else:
                write_confidence(values, path, source.grid)
        elif name == "confidence":
            labels, values = map(np.asarray, dask.compute(labels, values))
            tables.write_frame(
                pd.DataFrame({legend.heading: legend.cells(labels), name: values}), path
            )
        else:
            source.write_table(labels, path, legend, values if name == "memberships" else None)

    def draw(self, figure_from: Callable[[Any], Any]) -> None:
        """`figure_from` is given `kexp_dask.plot`, which is imported only if it is needed."""
        if self.plot:
            from kexp_dask import plot

            LOG.info(f"drawing {self.plot}")
            plot.save(figure_from(plot), self.plot)


def _is_labelled_table(source: Opened, path: str) -> bool:
    return source.inputs.is_table and suffix_of(path) not in (".zarr", ".npy")
