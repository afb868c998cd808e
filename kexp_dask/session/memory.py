"""Handing freed memory back to the system, which glibc is slow to do."""

import ctypes
import sys
from contextlib import suppress

_M_ARENA_MAX = -8


def give_back() -> None:
    _call("malloc_trim", 0)


def share_one_heap() -> None:
    """Or each thread keeps what it has freed, which adds up to a gigabyte. It holds for good."""
    _call("mallopt", _M_ARENA_MAX, 1)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library has no need of it.
            getattr(ctypes.CDLL(None), name)(*arguments)
