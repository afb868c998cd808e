"""What can be told from the names of files and columns."""

import re
from collections.abc import Iterable

from kexp_dask.io.storage.locations import (
    Location,
    filesystem,
    naming_errors,
    pure_path,
    redact,
    suffix_of,
)

_TEXT = {".csv", ".tsv", ".txt"}
_PARQUET = {".parquet", ".parq", ".pq", ".geoparquet"}
_WORKBOOKS = {".xlsx", ".xlsm"}
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip", ".zst": "zstd"}
# A column with such a name holds dates, whatever its cells look like.
DATE_NAME = re.compile(r"(?:.*[ _])?(?:date|datetime|timestamp|datum|fecha)", re.I)


def split_suffix(path: Location) -> tuple[str, str | None]:
    """The lower-case suffix of the format, and fsspec's name for any compression around it."""
    name = pure_path(path)
    compression = _COMPRESSIONS.get(name.suffix.lower())
    return (name.with_suffix("") if compression else name).suffix.lower(), compression


def is_table(path: Location) -> bool:
    """Whether `path` is delimited text (compressed or not), a workbook, or Parquet."""
    return split_suffix(path)[0] in _TEXT or is_workbook(path) or is_parquet(path)


def is_workbook(path: Location) -> bool:
    return suffix_of(path) in _WORKBOOKS


def is_parquet(path: Location) -> bool:
    """Whether `path` has a Parquet suffix, or is a folder of Parquet files."""
    suffix = split_suffix(path)[0]
    if suffix in _PARQUET | _TEXT | {".tif", ".tiff", ".nc", ".zarr"}:
        return suffix in _PARQUET
    fs, folder = filesystem(path)
    with naming_errors("read", path):
        while fs.isdir(folder):
            entries = fs.ls(folder, detail=False)
            if any(split_suffix(entry)[0] in _PARQUET for entry in entries):
                return True
            # Only key=value folders are entered: walking a whole Zarr store would be slow.
            keyed = [entry for entry in entries if "=" in pure_path(entry).name]
            if not keyed or keyed[0] == folder:
                break
            folder = keyed[0]
    return False


def check_table_suffix(path: Location) -> None:
    """Raise ValueError unless a table can be written under this name."""
    suffix, compression = split_suffix(path)
    if compression or suffix not in {".csv", ".tsv"} | _PARQUET:
        raise ValueError(
            f"cannot write a table to {redact(path)}: end the name in .csv, .tsv or .parquet"
        )


def made_up_name(position: int) -> str:
    """The name of a column that has none in its file."""
    return f"column_{position + 1}"


def has_made_up_names(columns: Iterable[object]) -> bool:
    """Whether these column names only stand for positions, as in a file with no header."""
    return all(re.fullmatch(r"column_\d+", str(name)) for name in columns)
