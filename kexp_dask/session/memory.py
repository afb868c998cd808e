"""Handing freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress


def give_back() -> None:
    """glibc keeps what a thread has freed for that thread, which adds up to a gigabyte here."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library needs no such call.
            ctypes.CDLL(None).malloc_trim(0)
