"""Files and stores. Each library is imported when a file first needs it."""

import importlib
from typing import Any

# Programs import these from here, though they are built on this package.
_MODULE_OF = {
    "check_format": "outputs",
    "open_data": "inputs.opening",
    "pixel_area": "inputs.metadata.placement",
    "write_bands": "outputs",
    "write_labels": "outputs",
}
__all__ = ["check_format", "open_data", "pixel_area", "write_bands", "write_labels"]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"kexp_dask.{_MODULE_OF[name]}"), name)
