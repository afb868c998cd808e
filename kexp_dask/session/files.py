"""A sheet in its folder: labels.csv, which `--reference` reads, and classes.csv."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask._messages import ArgumentError, arg, listing
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.overlays.class_names import as_name
from kexp_dask.io.storage.atomic import overlap
from kexp_dask.io.tables import write_frame
from kexp_dask.io.tables.small import SmallTable
from kexp_dask.io.vectors.fields import COVER, FROM_CLUSTER, PLACE
from kexp_dask.session.sheet import Label, Place, Sheet

_OF_CLASSES = ["key", "name", "color"]
_ELSEWHERE = f"Mend or move it, or choose another {arg('folder')}."


class Files:
    def __init__(self, folder: Path, grid: Grid, inputs: Sequence[str]) -> None:
        """The folder is made at the first write."""
        self.folder, self._grid = folder.resolve(), grid
        nearest = next(each for each in (self.folder, *self.folder.parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ArgumentError(
                f"Labels cannot be saved in {folder}, since {nearest} is no folder that you may "
                f"write to. Choose another {arg('folder')}."
            )
        self.labels, self.classes = self.inside("labels.csv"), self.inside("classes.csv")
        for source in inputs:
            if overlap(self.labels, source) or overlap(self.classes, source):
                raise ArgumentError(
                    f"Labels in {folder} would change the input. Choose another {arg('folder')}."
                )
        self._known: list[bytes | None] = [None, None]

    def inside(self, name: str) -> Path:
        """A file of the folder's own, and no link to one elsewhere."""
        path = self.folder / name
        if path.name != name or path.resolve() != path:
            raise ValueError(f"{name} must be a file in {self.folder}, and not a link or a path.")
        return path

    @contextmanager
    def held(self) -> Iterator[None]:
        """Other sessions wait meanwhile, if the folder exists and its system can lock it."""
        with ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    stack.callback(os.close, folder := os.open(self.folder, os.O_RDONLY))
                    fcntl.flock(folder, fcntl.LOCK_EX)
                    # A process that was forked meanwhile would keep it past the closing.
                    stack.callback(fcntl.flock, folder, fcntl.LOCK_UN)
            yield

    def read_if_changed(self) -> Sheet | None:
        """By anyone else. Labels that were deleted are no change, and will be written again."""
        contents = self._contents()
        if all(new in (None, old) for new, old in zip(contents, self._known, strict=True)):
            return None
        if contents[0] is None and self._known[0] is not None:
            return None
        sheet = Sheet()
        for path, content, parse in zip(
            (self.classes, self.labels),
            contents[::-1],
            (_with_classes, self._with_labels),
            strict=True,
        ):
            try:
                sheet = sheet if content is None else parse(sheet, _table_in(path, content))
            except ValueError as error:
                raise ArgumentError(f"{path} is left as it is. {error} {_ELSEWHERE}") from None
        self._known = contents
        return sheet

    def write(self, sheet: Sheet) -> None:
        """Each file is replaced in one step. The labels alone are enough to start again from."""
        self.folder.mkdir(parents=True, exist_ok=True)
        classes = [(cover.key, name, cover.color) for name, cover in sheet.classes.items()]
        write_frame(pd.DataFrame(classes, columns=_OF_CLASSES), self.classes)
        self._known[1] = self.classes.read_bytes()
        write_frame(self.table_of(sheet.labels), self.labels)
        self._known[0] = self.labels.read_bytes()

    def table_of(self, labels: Any) -> pd.DataFrame:
        """With the columns that `suggest` gives."""
        rows, columns = np.array(list(labels), np.int64).reshape(-1, 2).T
        table = {
            PLACE: np.arange(1, len(rows) + 1),
            COVER: pd.Series([each.cover for each in labels.values()], dtype=object),
            "row": rows,
            "column": columns,
            **self._grid.places(rows, columns),
            FROM_CLUSTER: pd.array([each.cluster for each in labels.values()], "Int64"),
        }
        return pd.DataFrame(table)

    def _contents(self) -> list[bytes | None]:
        return [
            path.read_bytes() if path.exists() else None for path in (self.labels, self.classes)
        ]

    def _with_labels(self, sheet: Sheet, table: "_Table") -> Sheet:
        table.check_columns(list(self.table_of({}).columns), optional=FROM_CLUSTER)
        clusters = [int(n) if n >= 0 else None for n in table.numbers(FROM_CLUSTER)]
        names = list(map(as_name, table.cells(COVER)))
        for name in dict.fromkeys(filter(None, names)):
            sheet = sheet.with_class(name)
        spelled = {name: name and sheet.spelling_of(name) for name in set(names)}
        labels = map(Label, map(spelled.get, names), clusters)
        return sheet.with_entries(dict(zip(self._places_in(table), labels, strict=True)))

    def _places_in(self, table: "_Table") -> list[Place]:
        """A reference is placed by its coordinates, so those must agree with its rows."""
        grid, rows, columns = self._grid, table.numbers("row"), table.numbers("column")
        is_right = np.isin(rows, range(grid.shape[0])) & np.isin(columns, range(grid.shape[1]))
        own, *near = (grid.places(rows + y, columns + x) for y, x in ((0, 0), (0.2, 0), (0, 0.2)))
        for name, values in own.items():
            slack = sum(abs(each[name] - values) for each in near)
            is_right &= abs(table.numbers(name) - values) <= slack
        if not is_right.all():
            raise ValueError(
                f"Its place {is_right.argmin() + 1} is not where this scene has that row and "
                "column: it may be for another scene, crop or resolution."
            )
        places = [(int(row), int(column)) for row, column in zip(rows, columns, strict=True)]
        if len(set(places)) < len(places):
            raise ValueError("It has a pixel twice.")
        return places


class _Table:
    """Which may have a header alone, or lack a column."""

    def __init__(self, names: list[str], table: SmallTable | None) -> None:
        self._names, self._table = names, table

    def check_columns(self, wanted: list[str], optional: str = "") -> None:
        if {*self._names, optional} != {*wanted, optional}:
            raise ValueError(f"It needs the columns {listing(wanted)}, and no others.")

    def cells(self, name: str) -> list[Any]:
        return self._table.cells(name) if self._table else []

    def numbers(self, name: str) -> np.ndarray:
        if self._table and name in self._names:
            return self._table.numbers(name)[0]
        return np.full(len(self.cells(self._names[0])), np.nan)


def _table_in(path: Path, content: bytes) -> _Table:
    header, _, rest = content.decode("utf-8-sig", "replace").partition("\n")
    if not rest.strip():
        return _Table(header.strip().split(","), None)
    table = SmallTable.read(path, header=True)
    return _Table(table.names, table)


def _with_classes(sheet: Sheet, table: _Table) -> Sheet:
    table.check_columns(_OF_CLASSES)
    for name, color, key in zip(
        table.cells("name"), table.cells("color"), table.numbers("key"), strict=True
    ):
        sheet = sheet.with_class(name, color, key)
    return sheet
