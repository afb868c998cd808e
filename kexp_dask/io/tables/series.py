"""A table of time series, one in each column."""

import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from kexp_dask.io.storage.locations import Location
from kexp_dask.io.tables.cells import tidy
from kexp_dask.io.tables.dates import looks_like_date, parse_dates
from kexp_dask.io.tables.formats import DATE_NAME
from kexp_dask.io.tables.read import (
    Columns,
    find_columns,
    notify,
    numeric_columns,
    open_table,
    read_numbers,
)
from kexp_dask.io.tables.table import Table, is_number_type, is_text_type

_SAMPLE_ROWS = 20
# These are no series either. The first three can spell a date between them.
_STEPS = ("year", "month", "day", "week", "time")


def read_series(
    path: Location,
    *,
    columns: Columns = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> pd.DataFrame:
    """A table's numeric columns in memory, in time order under a DatetimeIndex.

    A table with no date column keeps its row order. `dayfirst` settles dates like 01/02/2024;
    the other options are those of `read_table`.
    """
    table, parts, notices = open_table(path, encoding, delimiter, decimal, header)
    notify(table, notices)
    chosen = find_columns(table, columns)
    steps = {name.lower(): n for n, name in enumerate(table.names) if name.lower() in _STEPS}
    date = _find_date_column(table, parts[0], chosen)
    if date is None:
        dates = [steps[name] for name in itertools.takewhile(steps.__contains__, _STEPS[:3])]
    else:
        dates = [date]
    others = [position for position in steps.values() if position not in dates]
    if others and not chosen:
        names = ", ".join(repr(table.names[position]) for position in others)
        notify(table, [f"left out {names} (steps of time); --columns chooses the columns"])
    positions = [position for position in chosen if position not in dates]
    # An empty series still deserves its row, labelled -1, in the result.
    positions = positions or numeric_columns(table, parts, dates + others, keep_empty=True)
    frame = pd.concat([read_numbers(table, positions, part) for part in parts], ignore_index=True)
    if not dates:
        return frame
    return frame.set_axis(_read_dates(table, parts, dates, dayfirst)).sort_index()


def _find_date_column(table: Table, part: Any, chosen: list[int]) -> int | None:
    sample = table.read(part).cells.slice(0, _SAMPLE_ROWS)
    named = [n for n, name in enumerate(table.names) if DATE_NAME.fullmatch(name)]
    for position in dict.fromkeys([*chosen, *named, *range(len(table.names))]):
        column = sample.column(position)
        if position in named or pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return position
        if is_text_type(column.type) or is_number_type(column.type):
            cells = [str(cell).strip() for cell in column.to_pylist() if cell]
            # A traded volume can look like 20240131 by chance, but not in every row.
            needed = len(cells) if all(map(str.isdigit, cells)) else len(cells) / 2
            if cells and sum(map(looks_like_date, cells)) >= needed:
                return position
    return None


def _read_dates(
    table: Table, parts: Sequence[Any], positions: list[int], dayfirst: bool | None
) -> pd.DatetimeIndex:
    pieces = [table.read(part, positions) for part in parts]
    stored = pa.concat_tables(piece.cells for piece in pieces)
    fields = (tidy([column]).to_pylist() for column in stored.columns)
    cells = ["-".join(row) for row in zip(*fields, strict=True)]
    places = [f"{piece.unit} {place}" for piece in pieces for place in piece.places]
    name = "-".join(stored.column_names)
    try:
        return parse_dates(cells, dayfirst, places.__getitem__).rename(name)
    except ValueError as error:
        raise ValueError(f"{table.source}, column {name!r}, {error}") from None
