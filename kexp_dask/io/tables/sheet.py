"""A sheet of a workbook as a table, by the same rules as delimited text."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kexp_dask.io.storage.locations import Location, redact
from kexp_dask.io.tables.cells import column_names, find_decimal, tidy
from kexp_dask.io.tables.layout import SAMPLE_ROWS, TOTALS, Dialect, Record, layout_of
from kexp_dask.io.tables.table import BLOCK_BYTES, Records, Table
from kexp_dask.io.tables.workbook import Cells, read_cells


@dataclass(frozen=True, eq=False)
class Part:
    """It holds its cells: a sheet can only be read from its start."""

    cells: pa.Table
    rows: np.ndarray


@dataclass(frozen=True)
class SheetTable(Table):
    def read(self, part: Part, positions: list[int] | None = None) -> Records:
        cells = part.cells if positions is None else part.cells.select(positions)
        return Records(cells, part.rows, "row")


def open_sheet(
    path: Location, decimal: str | None, header: bool | None
) -> tuple[Table, list[Part], list[str]]:
    """Read a workbook; give the table, its parts, and notices of what was assumed."""
    source = redact(path)
    cells, notices = read_cells(path)
    # Only numbers that were typed as text have a mark of their own, and it may be either.
    typed = tidy([cells.texts.filter(~cells.is_number)])
    decimal = decimal or find_decimal(typed, ";", source) or "."
    texts = pc.if_else(
        cells.is_number, pc.replace_substring(cells.texts, ".", decimal), cells.texts
    )
    texts = pa.concat_arrays([*texts.chunks, pa.array([""])])
    numbers, grid = _as_grid(cells)

    sample = zip(numbers[:SAMPLE_ROWS].tolist(), grid, strict=False)
    records = [Record(number, number, texts.take(row).to_pylist()) for number, row in sample]
    layout = layout_of(records, Dialect("\t", False), source, header, "row")
    notices += layout.notices(header, "row")
    in_body = numbers >= layout.first_line
    numbers, grid = numbers[in_body], grid[in_body]
    if _ends_with_totals(texts, grid):
        notices.append(f"skipped row {numbers[-1]}, a row of totals")
        numbers, grid = numbers[:-1], grid[:-1]

    used = 1 + np.flatnonzero((grid < len(cells.texts)).any(axis=0))[-1]
    spelled = layout.header + [""] * (used - len(layout.header))
    names = column_names(spelled)
    step = max(1, BLOCK_BYTES // (8 * len(names)))
    parts = [
        Part(
            pa.table([texts.take(each) for each in grid[at : at + step, : len(names)].T], names),
            numbers[at : at + step],
        )
        for at in range(0, len(grid), step)
    ]
    return SheetTable(source, names, spelled, layout.index, ",", decimal), parts, notices


def _as_grid(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the filled rows, and where each of their cells is in `cells`.

    An empty cell is one past the end.
    """
    numbers, rows = np.unique(cells.rows, return_inverse=True)
    grid = np.full((len(numbers), cells.columns.max() + 1), len(rows), np.int32)
    grid[rows, cells.columns] = np.arange(len(rows))
    return numbers, grid


def _ends_with_totals(texts: pa.Array, grid: np.ndarray) -> bool:
    column = int(np.argmin(grid[-1]))
    label = texts[int(grid[-1, column])].as_py()
    if len(grid) == 1 or not re.fullmatch(TOTALS, label.strip(), re.IGNORECASE):
        return False
    # A word that other rows use too is a category.
    return not pc.any(pc.equal(texts.take(grid[:-1, column]), label)).as_py()
