"""Shortening the command's imports, which are most of a small job's time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two searches for garbage. Imports make a million that last.
_WHILE_IMPORTING, _WHILE_WORKING = 1_000_000, 50_000


@contextmanager
def quick_start() -> Iterator[None]:
    gc.set_threshold(_WHILE_IMPORTING)
    try:
        yield
    finally:
        # Spares the exiting interpreter its searches.
        gc.freeze()


def end_imports() -> None:
    if gc.get_threshold()[0] == _WHILE_IMPORTING:
        gc.freeze()
        gc.set_threshold(_WHILE_WORKING)
