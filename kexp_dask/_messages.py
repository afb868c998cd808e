"""Pieces of errors and warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

_MOST_LISTED = 30


def listing(names: Sequence[Any]) -> str:
    """Names for a message."""
    shown = ", ".join(map(str, names[:_MOST_LISTED]))
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names)} in all)"


def reasons(by_name: Mapping[str, str]) -> str:
    """Names with a reason each, as in "9, 10 (empty); qc (flags)"."""
    names: dict[str, list[str]] = {}
    for name, reason in by_name.items():
        names.setdefault(reason, []).append(name)
    return "; ".join(f"{listing(each)} ({reason})" for reason, each in names.items())
