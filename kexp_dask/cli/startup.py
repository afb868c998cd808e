"""Shortening the command's imports, which are most of a small job's time."""

import gc
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any

# New objects between two searches for garbage. Imports make a million that last.
_WHILE_IMPORTING, _WHILE_WORKING = 1_000_000, 50_000


@contextmanager
def quick_start() -> Iterator[None]:
    gc.set_threshold(_WHILE_IMPORTING)
    # With these, rasterio calls boto3 for local files too, and must learn now if it is broken.
    has_keys = "AWS_ACCESS_KEY_ID" in os.environ
    try:
        # scikit-learn and rasterio import these, for functions that few commands call.
        with postponing("scipy.stats"), nullcontext() if has_keys else postponing("boto3"):
            yield
    finally:
        # Spares the exiting interpreter its searches.
        gc.freeze()


def end_imports() -> None:
    if gc.get_threshold()[0] == _WHILE_IMPORTING:
        gc.freeze()
        gc.set_threshold(_WHILE_WORKING)


@contextmanager
def postponing(name: str) -> Iterator[None]:
    """Meanwhile, `import name` loads the module only once something is asked of it."""
    stand_in = module_from_spec(ModuleSpec(name, None))

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            sys.modules.pop(name, None)

    def load(attribute: str) -> Any:
        # Whatever walks through all modules asks each for such names as __file__.
        if attribute.startswith("__") and attribute not in ("__all__", "__path__", "__version__"):
            raise AttributeError(attribute)
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    vars(stand_in)["__getattr__"] = load
    if name not in sys.modules and find_spec(name.partition(".")[0]):
        sys.modules[name] = stand_in
    try:
        yield
    finally:
        withdraw()
