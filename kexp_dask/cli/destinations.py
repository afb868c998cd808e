"""A command's outputs: checked before the work, and written after it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

from kexp_dask.cli.options import Certainty, Writing
from kexp_dask.cli.progress import LOG
from kexp_dask.cli.sources import Opened
from kexp_dask.inputs.opening import files_read_for
from kexp_dask.io import tables
from kexp_dask.io.storage.atomic import check_output, overlap
from kexp_dask.io.storage.locations import exists, redact, suffix_of
from kexp_dask.outputs import check_format, write_bands, write_confidence, write_labels


@dataclass(frozen=True)
class Destinations:
    options: Writing
    certainty: Certainty = field(default_factory=Certainty)
    model: str | None = None
    checkpoint: str | None = None
    table: str | None = None

    @property
    def paths(self) -> dict[str, str]:
        """The path that each option gave."""
        paths = {
            "output": self.options.output,
            **asdict(self.certainty),
            "model": self.model,
            "table": self.table,
            "plot": self.options.plot,
            "checkpoint": self.checkpoint,
        }
        return {option: path for option, path in paths.items() if path is not None}

    def shown(self) -> dict[str, str]:
        return {option: redact(path) for option, path in self.paths.items()}

    def check_paths(self, inputs: list[str]) -> None:
        if self.options.cog and self.options.output is None:
            raise ValueError("--cog needs an output, such as -o classes.tif.")
        if empty := [option for option, path in self.paths.items() if not path.strip()]:
            raise ValueError(f"--{empty[0]} is empty: give it a path.")
        for (first, path), (second, other) in combinations(self.paths.items(), 2):
            if overlap(path, other):
                raise ValueError(
                    f"--{first} {path} and --{second} {other} would write over each other: "
                    "give each a path of its own."
                )
        # A run that was stopped while writing its labels has left its model, which `save`
        # will know again.
        is_resuming = self.checkpoint is not None and exists(self.checkpoint)
        may_exist = ("checkpoint", "model") if is_resuming else ()
        if self.options.overwrite:
            inputs = [*inputs, *files_read_for(inputs)]
        for option, path in self.paths.items():
            overwrite = self.options.overwrite or option in may_exist
            check_output(path, overwrite=overwrite, inputs=inputs)
        if self.options.plot:
            from kexp_dask.plot import canvas

            canvas.check_format(self.options.plot)

    def check_formats(self, source: Opened, model: Any) -> None:
        shares = asdict(self.certainty)
        for option, path in shares.items():
            if path and not hasattr(model, "predict_proba"):
                raise ValueError(f"--{option} needs a model of --method fuzzy, scaled or oriented.")
        for option, path in ({"output": self.options.output} | shares).items():
            is_labels = option == "output"
            cog = self.options.cog and is_labels
            if path and _is_labelled_table(source, path) and not cog:
                tables.check_table_suffix(path)
            elif path:
                check_format(path, source.rows(model), cog=cog, memberships=not is_labels)

    def save(self, model: Any) -> None:
        if not self.model:
            return
        if self.options.overwrite or not exists(self.model):
            model.save(self.model)
        elif not model._is_saved_in(self.model):
            raise FileExistsError(
                f"{self.model} exists and holds another model: choose another path, or pass "
                "--overwrite."
            )

    def write(self, source: Opened, model: Any, labels: Any) -> None:
        """Write the labels and how sure they are, as far as they were asked for."""
        if path := self.options.output:
            LOG.info(f"writing {path}")
            if _is_labelled_table(source, path):
                source.write_table(labels, path)
            else:
                write_labels(labels, path, n_clusters=model.n_clusters, cog=self.options.cog)
        if path := self.certainty.memberships:
            LOG.info(f"writing {path}")
            shares = model.predict_proba(source.data)
            if _is_labelled_table(source, path):
                source.write_table(labels, path, shares)
            else:
                write_bands(shares, path)
        if path := self.certainty.confidence:
            LOG.info(f"writing {path}")
            confidence = model.predict_confidence(source.data)
            if _is_labelled_table(source, path):
                source.write_confidence_table(labels, confidence, path)
            else:
                write_confidence(confidence, path)

    def draw(self, figure_of: Callable[[Any], Any], subject: Any) -> None:
        if path := self.options.plot:
            from kexp_dask import plot

            LOG.info(f"drawing {path}")
            plot.save(figure_of(subject), path)


def _is_labelled_table(source: Opened, path: str) -> bool:
    return source.is_table and suffix_of(path) not in (".zarr", ".npy")
