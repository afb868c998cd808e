"""Pieces of errors and warnings."""

from collections.abc import Sequence
from typing import Any

_MOST_LISTED = 30


def listing(names: Sequence[Any]) -> str:
    """Names for a message."""
    shown = ", ".join(map(str, names[:_MOST_LISTED]))
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names)} in all)"
