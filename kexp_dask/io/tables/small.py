"""Small tables that people keep by hand, read whole and with their text left as text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from kexp_dask.io.storage.locations import Location
from kexp_dask.io.tables.cells import is_filled, tidy, to_numbers
from kexp_dask.io.tables.parquet import ParquetTable
from kexp_dask.io.tables.read import notify, open_table
from kexp_dask.io.tables.table import Records, Table

# The apostrophe that keeps a spreadsheet from running text as a formula.
_GUARD = re.compile(r"^'(?=\s*[=+\-@＝＋－＠].)")


@dataclass(frozen=True)
class SmallTable:
    table: Table
    parts: list[Records]

    @classmethod
    def read(cls, path: Location, header: bool | None = None) -> "SmallTable":
        table, parts = _opened(path, header)
        return cls(table, [table.read(part) for part in parts])

    @property
    def has_header(self) -> bool:
        return any(self.table.header)

    @property
    def names(self) -> list[str]:
        return self.table.names

    def cells(self, name: str) -> list[object]:
        cells = [cell for part in self.parts for cell in self._column(part, name).to_pylist()]
        return [_GUARD.sub("", cell) if isinstance(cell, str) else cell for cell in cells]

    @property
    def metadata(self) -> dict[bytes, bytes]:
        """That of a Parquet file."""
        return (isinstance(self.table, ParquetTable) and self.table.schema.metadata) or {}

    def numbers(self, name: str) -> tuple[np.ndarray, list[str]]:
        """With NaN for each gap and each stray word; and where the words are, as in "line 5"."""
        values, places = zip(*(self._numbers(part, name) for part in self.parts), strict=True)
        return np.concatenate(values), [place for each in places for place in each]

    def _numbers(self, part: Records, name: str) -> tuple[np.ndarray, list[str]]:
        column = self._column(part, name)
        try:
            return self.table.numbers(part._replace(cells=pa.table({name: column})))[:, 0], []
        except ValueError:
            cells = tidy([column])
            values = to_numbers(cells, self.table.decimal_of(cells))
            is_word = np.isnan(values) & is_filled(cells)
            if 2 * is_word.sum() >= is_filled(cells).sum():
                raise
            return values, [f"{part.unit} {place}" for place in part.places[is_word]]

    def _column(self, part: Records, name: str) -> pa.ChunkedArray:
        return part.cells.column(self.names.index(name))


def columns_of(path: Location) -> tuple[list[str], Callable[[str], list[object]]]:
    """For a table that may be large: its names, and what reads a column, a partition at a time."""
    table, parts = _opened(path, header=True)

    def cells(name: str) -> list[object]:
        pieces, seen = (SmallTable(table, [table.read(part)]) for part in parts), dict[Any, Any]()
        return [seen.setdefault(cell, cell) for piece in pieces for cell in piece.cells(name)]

    return table.names, cells


def _opened(path: Location, header: bool | None) -> tuple[Table, Any]:
    table, parts, notices = open_table(path, None, None, None, header)
    # Such a table has no options of its own.
    kept = (notice for notice in notices if "--header" not in notice)
    notify(table, [notice.replace("give --encoding", "save it as UTF-8") for notice in kept])
    return table, parts
