"""Tables: delimited text as people save it, .xlsx workbooks, and Parquet."""

import importlib
from typing import TYPE_CHECKING, Any

from kexp_dask.io.tables.formats import check_table_suffix, has_made_up_names, is_table

if TYPE_CHECKING:
    from kexp_dask.io.tables.read import read_table
    from kexp_dask.io.tables.series import read_series
    from kexp_dask.io.tables.write import write_frame, write_table

__all__ = [
    "check_table_suffix",
    "has_made_up_names",
    "is_table",
    "read_series",
    "read_table",
    "write_frame",
    "write_table",
]

# These need pandas, which someone who clusters a raster should not wait for.
_LATE = {
    "read_series": "series",
    "read_table": "read",
    "write_frame": "write",
    "write_table": "write",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATE[name]}", __name__), name)
