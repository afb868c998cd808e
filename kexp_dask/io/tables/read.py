"""The numeric columns of a table, as a lazy frame."""

import functools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from kexp_dask.io.signatures import naming_the_kind
from kexp_dask.io.storage.access import WithAccess
from kexp_dask.io.storage.locations import (
    Location,
    absolute,
    file_info,
    filesystem,
    naming_errors,
    redact,
)
from kexp_dask.io.storage.versions import Version, check_unchanged
from kexp_dask.io.tables.cells import ANY_NUMBER, column_names, is_filled, matches, tidy
from kexp_dask.io.tables.formats import DATE_NAME, is_parquet, is_workbook
from kexp_dask.io.tables.parquet import ParquetTable, open_parquet
from kexp_dask.io.tables.sheet import open_sheet
from kexp_dask.io.tables.table import Table, is_number_type, is_text_type
from kexp_dask.io.tables.text import open_text

if TYPE_CHECKING:
    import dask.dataframe as dd

Columns = str | Sequence[str | int] | None


def read_table(
    path: Location,
    *,
    columns: Columns = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> "dd.DataFrame":
    """The numeric columns of a text, .xlsx or Parquet table, as lazy float64 with NaN in the gaps.

    `columns` holds names, or positions from 1. The other options are detected when None.
    What is left out or assumed is told in a UserWarning. A word in a numeric column is a
    ValueError when its partition is computed.
    """
    import dask.dataframe as dd  # Slow to import, and read_series has no use for it.

    table, parts, notices = open_table(
        path, encoding, delimiter, decimal, header, all_are_features=columns is None
    )
    notify(table, notices)
    positions = find_columns(table, columns) or numeric_columns(table, parts)
    meta = pd.DataFrame(columns=[table.names[position] for position in positions], dtype=float)
    # Parquet may be a folder, so each of its parts checks its own file.
    versions = [] if isinstance(table, ParquetTable) else [Version.of(absolute(path))]
    read_part = WithAccess(functools.partial(_read_unchanged, versions, table, positions))
    return dd.from_map(read_part, parts, meta=meta, label="read-table", enforce_metadata=False)


def open_table(
    path: Location,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    *,
    all_are_features: bool = False,
) -> tuple[Table, Sequence[Any], list[str]]:
    """A table, the parts in which it is read, and notices for the user.

    If its numeric columns `all_are_features`, too many are refused before any row is read.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")
    if header not in (None, True, False):
        raise TypeError(f"header must be True, False or None, not {header!r}")
    with naming_errors("read", path):
        is_there = file_info(*filesystem(path)) is not None
    if not is_there:
        raise FileNotFoundError(f"{redact(path)} does not exist")
    with naming_the_kind(path):
        if is_parquet(path):
            return open_parquet(path, decimal, all_are_features)
        if is_workbook(path):
            return open_sheet(path, decimal, header)
        return open_text(path, encoding, delimiter, decimal, header, all_are_features)


def _read_unchanged(
    versions: list[Version], table: Table, positions: list[int], part: Any
) -> pd.DataFrame:
    """A part is a place in the file as it was opened."""
    check_unchanged(versions)
    return read_numbers(table, positions, part)


def read_numbers(table: Table, positions: list[int], part: Any) -> pd.DataFrame:
    rows = table.read(part, positions)
    return pd.DataFrame(table.numbers(rows), columns=rows.cells.column_names, copy=False)


def notify(table: Table, notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(f"{table.source}: {notice}", UserWarning, stacklevel=3)


def find_columns(table: Table, columns: Columns) -> list[int]:
    """The positions of the columns that the user chose; empty if there was no choice."""
    if columns is None:
        return []
    exact = {name: position for position, name in enumerate(table.names)}
    folded: dict[str, list[int]] = {}
    for name, position in exact.items():
        folded.setdefault(name.casefold(), []).append(position)
    positions = []
    for column in [columns] if isinstance(columns, str) else columns:
        (name,) = column_names([str(column)])
        if name in exact:
            positions.append(exact[name])
        elif len(alike := folded.get(name.casefold(), [])) == 1:
            positions += alike
        elif name.isdecimal() and 1 <= int(name) <= len(exact):
            positions.append(int(name) - 1)
        else:
            raise ValueError(
                f"{table.source} has no column {column!r}; --columns takes positions from 1, "
                f"or any of {_listed(table.names, 30)}"
            )
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"--columns must name at least one column, and each once: {columns!r}")
    return positions


def numeric_columns(
    table: Table, parts: Sequence[Any], ignore: Sequence[int] = (), keep_empty: bool = False
) -> list[int]:
    """The positions of the columns that hold numbers, with a notice about the others."""
    kinds = dict.fromkeys(table.index, "row labels")
    pending = [n for n in range(len(table.names)) if n not in kinds and n not in ignore]
    for part in parts:
        if not pending:
            break
        kinds |= _kinds(table, part, pending)
        # A column that is empty so far, such as a stock listed late, is judged further down.
        pending = [position for position in pending if kinds[position] == "empty"]
    if keep_empty:
        kinds |= {position: "numbers" for position in pending if table.header[position]}
    for position, kind in kinds.items():
        if kind == "numbers" and DATE_NAME.fullmatch(table.names[position]):
            kinds[position] = "dates"  # A spreadsheet's serial numbers, or Unix times
    numeric = [position for position, kind in sorted(kinds.items()) if kind == "numbers"]
    others: dict[str, list[str]] = {}
    for position, kind in sorted(kinds.items()):
        if kind != "numbers" and position not in ignore:
            others.setdefault(kind, []).append(table.names[position])
    summary = "; ".join(f"{_listed(names, 10)} ({kind})" for kind, names in others.items())
    if not numeric:
        raise ValueError(
            f"{table.source} has no column of numbers{summary and ', only '}{summary}; "
            "if it was misread, give --delimiter, --decimal or --columns"
        )
    if others:
        notify(table, [f"left out {summary}; --columns chooses the columns"])
    return numeric


def _kinds(table: Table, part: Any, positions: list[int]) -> dict[int, str]:
    stored = table.read(part, positions).cells
    kinds, texts = {}, {}
    for position, column in zip(positions, stored.columns, strict=True):
        if column.null_count == len(column):
            kinds[position] = "empty"
        elif is_text_type(column.type):
            texts[position] = column
        else:
            kinds[position] = "numbers" if is_number_type(column.type) else "not numbers"
    cells, shape = tidy(texts.values()), (len(texts), len(stored))
    n_filled = is_filled(cells).reshape(shape).sum(axis=1)
    n_numbers = matches(cells, ANY_NUMBER).reshape(shape).sum(axis=1)
    for position, filled, numbers in zip(texts, n_filled, n_numbers, strict=True):
        if 2 * numbers >= filled:  # Its words are strays, which reading will report.
            kinds[position] = "numbers" if filled else "empty"
        else:
            kinds[position] = "more words than numbers" if numbers else "not numbers"
    return kinds


def _listed(names: list[str], limit: int) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more
