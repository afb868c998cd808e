"""Parquet files and folders, read a few row groups at a time."""

import json
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from kexp_dask.io.storage.locations import Location, absolute, filesystem, naming_errors, redact
from kexp_dask.io.storage.versions import Version, check_unchanged, versions_of
from kexp_dask.io.tables.cells import column_names
from kexp_dask.io.tables.table import (
    BLOCK_BYTES,
    Records,
    Table,
    check_feature_count,
    is_number_type,
)

# Other programs' copies of the schema, which would hide any new column from them.
_LISTS_COLUMNS = re.compile(rb"schema|spark|huggingface|^r$", re.IGNORECASE)


class RowGroups(NamedTuple):
    file: ds.ParquetFileFragment
    ids: list[int]
    rows_before: int
    version: Version  # It also keeps Dask from taking an edited file for the one it has seen.


@dataclass(frozen=True)
class ParquetTable(Table):
    schema: pa.Schema

    def read(self, part: RowGroups, positions: list[int] | None = None) -> Records:
        positions = list(range(len(self.names))) if positions is None else positions
        check_unchanged([part.version])
        with naming_errors("read", self.source):
            cells = part.file.subset(row_group_ids=part.ids).to_table(
                self.schema, columns=[self.header[position] for position in positions]
            )
            cells.validate(full=True)  # Arrow takes damaged text for UTF-8.
        cells = cells.rename_columns([self.names[position] for position in positions])
        return Records(cells, part.rows_before + 1 + np.arange(len(cells)), "row")

    def described(self, labelled: pa.Table) -> pa.Table:
        """This table's rows with more columns, and its metadata as far as that still holds."""
        fields = list(labelled.schema)
        for position, field in enumerate(self.schema):
            # Metadata refers to these by the names that the file has.
            is_named = position in self.index or field.name in self.geometries
            fields[position] = field if is_named else field.with_name(fields[position].name)
        given = self.schema.metadata or {}
        metadata = {key: value for key, value in given.items() if not _LISTS_COLUMNS.search(key)}
        if notes := self.schema.pandas_metadata:
            # Or pandas would make the new columns' names numbers or tuples, like the others'.
            metadata[b"pandas"] = json.dumps(notes | {"column_indexes": []})
        schema = pa.schema([each.with_nullable(True) for each in fields], metadata)
        return pa.Table.from_arrays(labelled.columns, schema=schema)

    @property
    def geometries(self) -> dict[str, Any]:
        """What GeoParquet says of each column of shapes."""
        return dict(_geo(self.schema).get("columns", {}))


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
        versions = versions_of([_within(path, file.path.removeprefix(inner)) for file in files])
        # The data set's own schema is that of its first file alone.
        schemas = [dataset.schema, *(file.physical_schema for file in files)]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        schema = _with_geo_of_all(schema, schemas[1:])
        spelled = schema.names
        for file, version in zip(files, versions, strict=True):
            size = BLOCK_BYTES
            for group in file.row_groups:
                if size >= BLOCK_BYTES:
                    parts.append(RowGroups(file, [], n_rows, version))
                    size = 0
                parts[-1].ids.append(group.id)
                size += 8 * group.num_rows * len(schema)
                n_rows += group.num_rows
    if not n_rows:
        raise ValueError(f"{source} has no rows")
    index = [position for position, name in enumerate(spelled) if name in labels]
    names = column_names(spelled)
    return ParquetTable(source, names, spelled, index, ",", decimal, schema), parts, []


def _within(path: Location, rest: str) -> str:
    """In a chain of URLs, such as zip://rows::s3://bucket/a.zip, the first names the file."""
    first, *others = absolute(path).partition("::")
    return "".join([first, rest, *others])


def _geo(schema: pa.Schema) -> dict[str, Any]:
    try:
        geo = json.loads((schema.metadata or {})[b"geo"])
        return geo if all(isinstance(each, dict) for each in geo["columns"].values()) else {}
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}


def _with_geo_of_all(schema: pa.Schema, files: list[pa.Schema]) -> pa.Schema:
    """The first file's bounds and kinds of shape need not be those of a whole folder."""
    if len(files) < 2 or not (geo := _geo(schema)):
        return schema
    for name, column in geo["columns"].items():
        others = [_geo(each).get("columns", {}).get(name, {}) for each in files]
        column.pop("bbox", None)
        if any(each.get("geometry_types") != column.get("geometry_types") for each in others):
            column["geometry_types"] = []
        if any(each.get("crs", "") != column.get("crs", "") for each in others):
            column["crs"] = None  # GeoParquet's word for an unknown one
    return schema.with_metadata(schema.metadata | {b"geo": json.dumps(geo)})


def _natural_order(path: str) -> list[str]:
    """Sorts part.2 before part.10."""
    return [piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path)]
