"""Parquet files and folders, read a few row groups at a time."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from kexp_dask.io.storage.locations import Location, filesystem, naming_errors, redact
from kexp_dask.io.tables.cells import column_names
from kexp_dask.io.tables.table import (
    BLOCK_BYTES,
    Records,
    Table,
    check_feature_count,
    is_number_type,
)


class RowGroups(NamedTuple):
    file: ds.ParquetFileFragment
    ids: list[int]
    rows_before: int
    version: str  # Keeps Dask from taking an edited file for the one it has seen.


@dataclass(frozen=True)
class ParquetTable(Table):
    schema: pa.Schema

    def read(self, part: RowGroups, positions: list[int] | None = None) -> Records:
        positions = list(range(len(self.names))) if positions is None else positions
        with naming_errors("read", self.source):
            cells = part.file.subset(row_group_ids=part.ids).to_table(
                self.schema, columns=[self.header[position] for position in positions]
            )
            cells.validate(full=True)  # Arrow takes damaged text for UTF-8.
        cells = cells.rename_columns([self.names[position] for position in positions])
        return Records(cells, part.rows_before + 1 + np.arange(len(cells)), "row")


def open_parquet(
    path: Location, decimal: str | None, all_are_features: bool
) -> tuple[Table, list[RowGroups], list[str]]:
    """Read the footers; give the table, its parts, and no notices."""
    source = redact(path)
    fs, inner = filesystem(path)
    parts: list[RowGroups] = []
    n_rows = 0
    with naming_errors("read", path):
        dataset = ds.dataset(inner, filesystem=fs, format="parquet", partitioning="hive")
        labels = list((dataset.schema.pandas_metadata or {}).get("index_columns", []))
        numeric = [field.name for field in dataset.schema if is_number_type(field.type)]
    if all_are_features:
        check_feature_count(source, sum(name not in labels for name in numeric))
    with naming_errors("read", path):
        files = sorted(dataset.get_fragments(), key=lambda file: _natural_order(file.path))
        # The data set's own schema is that of its first file alone.
        schemas = [dataset.schema, *(file.physical_schema for file in files)]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        spelled = schema.names
        for file in files:
            size = BLOCK_BYTES
            for group in file.row_groups:
                if size >= BLOCK_BYTES:
                    parts.append(RowGroups(file, [], n_rows, fs.ukey(file.path)))
                    size = 0
                parts[-1].ids.append(group.id)
                size += 8 * group.num_rows * len(schema)
                n_rows += group.num_rows
    if not n_rows:
        raise ValueError(f"{source} has no rows")
    index = [position for position, name in enumerate(spelled) if name in labels]
    names = column_names(spelled)
    return ParquetTable(source, names, spelled, index, ",", decimal, schema), parts, []


def _natural_order(path: str) -> list[str]:
    """Sorts part.2 before part.10."""
    return [piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path)]
