"""Tables with labels, written part by part."""

import csv
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kexp_dask.io.legend import Legend
from kexp_dask.io.storage.access import Options, WithAccess, accessing
from kexp_dask.io.storage.atomic import atomic_output, check_output
from kexp_dask.io.storage.locations import Location
from kexp_dask.io.tables.cells import ANY_NUMBER, is_filled, matches, tidy, to_numbers, unused_name
from kexp_dask.io.tables.formats import check_table_suffix, is_parquet, split_suffix
from kexp_dask.io.tables.parquet import ParquetTable
from kexp_dask.io.tables.read import Columns, open_table
from kexp_dask.io.tables.table import Records, Table, is_number_type

if TYPE_CHECKING:
    import dask.array as da

_UNNAMED = Legend((), ())
_PARTS_AT_ONCE = 8  # Keeps several workers busy, with few labels in memory.
_CELLS_AT_ONCE = 2**19  # As Python strings, cells take ten times their size.
_FORMULA = r"(?s)[\t\r].*|\s*[=+\-@＝＋－＠].+"
# Codes with leading zeros or a plus, and integers too long for float64.
_CODE = r"\+[0-9]+|-?0[0-9]+|-?[0-9]{16,}"


def write_table(
    source_path: Location,
    labels: "da.Array",
    path: Location,
    *,
    memberships: "da.Array | None" = None,
    legend: Legend = _UNNAMED,
    columns: Columns = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    storage_options: Options | None = None,
) -> None:
    """Write every column of a table, then `cluster` and any `membership_0`, `membership_1`, ...

    With a `legend` that has names, those stand for the numbers, under `class`.
    `labels` and `memberships` have one chunk of rows for each partition that `read_table` gives
    with the same options. `columns` chose the features, and has no effect here.
    `storage_options` reach the source alone.
    """
    check_table_suffix(path)
    check_output(path, overwrite=True, inputs=[source_path])
    with accessing(storage_options):
        table, parts, _ = open_table(source_path, encoding, delimiter, decimal, header)
        read = WithAccess(table.read)
    results = [labels] if memberships is None else [labels, memberships.rechunk({1: -1})]
    if any(result.numblocks[0] != len(parts) for result in results):
        raise ValueError(
            f"labels and memberships need one chunk for each of the {len(parts)} partition(s) of "
            f"{table.source}; compute them from read_table with the same options"
        )
    added = [legend.heading]
    if memberships is not None:
        added += [f"membership_{k}" for k in legend.values or range(memberships.shape[1])]
    taken = {name.casefold() for name in table.names}
    added = [unused_name(name, taken) for name in added]

    typed = is_parquet(path) and not isinstance(table, ParquetTable)
    types = _lossless_types(table, map(read, parts)) if typed else {}

    def labelled() -> Iterator[pa.Table]:
        for part, blocks in zip(parts, _computed(results), strict=True):
            cells = read(part).cells
            if any(len(block) != len(cells) for block in blocks):
                raise ValueError(
                    f"{table.source} has {len(cells)} rows where there are {len(blocks[0])} "
                    "labels; was it changed, or read with other options?"
                )
            old = [
                _convert(table, column, types[position]) if position in types else column
                for position, column in enumerate(cells.columns)
            ]
            new = [legend.cells(blocks[0]), *(column for each in blocks[1:] for column in each.T)]
            whole = pa.table(old + new, table.names + added)
            if isinstance(table, ParquetTable):
                whole = table.described(whole) if is_parquet(path) else _with_wkt(whole, table)
            yield whole

    spelled = [cell or name for cell, name in zip(table.header, table.names, strict=True)]
    for position in table.index:  # Still unnamed, row numbers are not read back as a feature.
        spelled[position] = table.header[position]
    _write(labelled(), path, spelled + added, table.delimiter, table.decimal or ".")


def _with_wkt(rows: pa.Table, source: ParquetTable) -> pa.Table:
    """With GeoParquet's shapes as text that a GIS reads: WKT, or without shapely hexadecimal."""
    for name, column in source.geometries.items():
        if name not in source.header or column.get("encoding") != "WKB":
            continue
        position = source.header.index(name)
        shapes = rows.column(position).to_pylist()
        try:
            import shapely

            texts = shapely.to_wkt(shapely.from_wkb(shapes, "ignore"), rounding_precision=-1)
        except ImportError:
            texts = [shape and shape.hex() for shape in shapes]
        rows = rows.set_column(position, source.names[position], pa.array(texts, pa.string()))
    return rows


def write_frame(frame: pd.DataFrame, path: Location) -> None:
    """Write a frame to CSV, TSV or Parquet. Its index is written only if it has a name."""
    check_table_suffix(path)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    columns = [_from_pandas(column) for _, column in frame.items()]
    _write([pa.table(columns, header)], path, header, ",", ".")


def _from_pandas(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # Text mixed with numbers
        return pa.array(column.astype("string"))


def _computed(arrays: list["da.Array"]) -> Iterator[tuple[np.ndarray, ...]]:
    """The arrays' blocks in step, computed together so that they share their reading."""
    blocks = list(zip(*(array.to_delayed().ravel() for array in arrays), strict=True))
    for start in range(0, len(blocks), _PARTS_AT_ONCE):
        yield from dask.compute(*blocks[start : start + _PARTS_AT_ONCE])


def _lossless_types(table: Table, parts: Iterable[Records]) -> dict[int, pa.DataType]:
    """Types for the text columns that lose nothing as numbers, judged on every row."""
    numeric = np.ones(len(table.names), dtype=bool)
    whole = numeric.copy()
    for part in parts:
        stored = part.cells
        cells, shape = tidy(stored.columns), (len(table.names), len(stored))
        gaps = ~is_filled(cells)
        numbers = ~np.isnan(to_numbers(cells, table.decimal_of(cells))) & ~matches(cells, _CODE)
        numeric &= (numbers | gaps).reshape(shape).all(axis=1)
        whole &= (matches(cells, "-?[0-9]+") | gaps).reshape(shape).all(axis=1)
    return {int(n): pa.int64() if whole[n] else pa.float64() for n in np.flatnonzero(numeric)}


def _convert(table: Table, column: pa.ChunkedArray, kind: pa.DataType) -> pa.Array:
    cells = tidy([column])
    return pa.array(to_numbers(cells, table.decimal_of(cells)), from_pandas=True).cast(kind)


def _write(
    pieces: Iterable[pa.Table], path: Location, header: list[str], delimiter: str, decimal: str
) -> None:
    with atomic_output(path) as staged:
        if is_parquet(path):
            _write_parquet(iter(pieces), staged)
        elif split_suffix(path)[0] == ".tsv":
            _write_text(pieces, staged, header, "\t", decimal)
        else:  # Keep the convention of the spreadsheet that the source came from.
            semicolons = delimiter == ";" or decimal == ","
            _write_text(pieces, staged, header, ";" if semicolons else ",", decimal)


def _write_parquet(pieces: Iterator[pa.Table], path: Path) -> None:
    first = next(pieces)
    with path.open("wb") as file, pq.ParquetWriter(file, first.schema) as writer:
        for piece in itertools.chain([first], pieces):
            writer.write_table(piece)


def _write_text(
    pieces: Iterable[pa.Table], path: Path, header: list[str], delimiter: str, decimal: str
) -> None:
    # Excel takes a file without a byte-order mark to be in the local code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(_defuse(pa.array(header, pa.string())).to_pylist())
        for piece in pieces:
            for batch in piece.to_batches(_CELLS_AT_ONCE // len(header) + 1):
                texts = pa.concat_arrays([_as_text(column, decimal) for column in batch.columns])
                cells = _defuse(texts).to_numpy(zero_copy_only=False)
                writer.writerows(cells.reshape(len(header), len(batch)).T.tolist())


def _as_text(column: pa.Array, decimal: str) -> pa.Array:
    try:
        text = column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # Lists, structs and raw bytes
        text = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()])
    if pa.types.is_floating(column.type):
        text = pc.if_else(pc.is_nan(column), "", text)
    if is_number_type(column.type):
        text = pc.replace_substring(text, ".", decimal)
    if pa.types.is_timestamp(column.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    return text.cast(pa.string()).fill_null("")


def _defuse(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = matches(cells, _FORMULA) & ~matches(cells, rf" *(?:{ANY_NUMBER})%? *")
    return pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
