"""What all tables have in common: columns that are read part by part."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kexp_dask._limits import MOST_FEATURES
from kexp_dask.io.tables.cells import find_decimal, is_filled, tidy, to_numbers

BLOCK_BYTES = 2**24


class Records(NamedTuple):
    cells: pa.Table
    places: np.ndarray  # Where each row is in its file, counted from 1 ...
    unit: str  # ... in lines or rows.


def check_feature_count(source: str, n_numeric: int) -> None:
    if n_numeric > MOST_FEATURES:
        raise ValueError(
            f"{source} has {n_numeric:,} columns of numbers, above the limit of "
            f"{MOST_FEATURES:,} features; choose --columns, or transpose it if each is a sample"
        )


def is_number_type(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_text_type(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


@dataclass(frozen=True)
class Table(ABC):
    """How to read any part of a table. It travels to the workers with each task."""

    source: str  # The file's name, fit for messages.
    names: list[str]
    header: list[str]  # The names as the file spells them.
    index: list[int]  # Columns that label the rows.
    delimiter: str
    decimal: str | None

    @abstractmethod
    def read(self, part: Any, positions: list[int] | None = None) -> Records:
        """The rows of one part as they are stored; all columns, or those at `positions`."""

    def decimal_of(self, cells: pa.Array) -> str:
        """The decimal mark; a table that begins with whole numbers shows it only further down."""
        return self.decimal or find_decimal(cells, self.delimiter, self.source) or "."

    def numbers(self, rows: Records) -> np.ndarray:
        """The cells as a float64 matrix with NaN in the gaps. A word is an error."""
        columns, n_rows = rows.cells.columns, len(rows.cells)
        values = np.empty((len(columns), n_rows))
        texts = []
        for position, column in enumerate(columns):
            if is_number_type(column.type):
                values[position] = column.cast(pa.float64(), safe=False).to_numpy()
            else:
                texts.append(position)
        cells = tidy(columns[position] for position in texts)
        decimal = self.decimal_of(cells)
        parsed = to_numbers(cells, decimal)
        values[texts] = parsed.reshape(len(texts), n_rows)
        words = (np.isnan(parsed) & is_filled(cells)).reshape(len(texts), n_rows)
        if words.any():
            row, text = map(int, np.argwhere(words.T)[0])
            word = str(columns[texts[text]][row].as_py())[:60]
            mark = f" with the decimal mark {decimal!r} (see --decimal)"
            raise ValueError(
                f"{self.source}, {rows.unit} {rows.places[row]}, column "
                f"{rows.cells.column_names[texts[text]]!r}: {word!r} is not a number"
                f"{mark if set(word) <= set('0123456789+-.,') and len(word) > 1 else ''}; "
                "correct or empty the cell, or choose other --columns"
            )
        return values.T
