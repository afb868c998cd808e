"""Sparing the command some imports, which are most of a small job's time."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


@contextmanager
def postponing(name: str) -> Iterator[None]:
    """Meanwhile, `import name` loads the module only once something is asked of it."""
    stand_in = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            sys.modules.pop(name, None)

    def load(attribute: str) -> Any:
        # Whatever walks through all modules asks each for such names as __file__.
        if attribute.startswith("__") and attribute not in ("__all__", "__path__"):
            raise AttributeError(attribute)
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    vars(stand_in)["__getattr__"] = load
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        withdraw()
