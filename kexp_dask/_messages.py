"""Pieces of errors and warnings."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_LISTED = 30


def short_name(name: Any) -> str:
    """A feature that is a date, without a time of midnight or a fraction of zeros."""
    return re.sub(r"(?<=\d-\d\d)(?:T00:00:00|(T\d\d:\d\d:\d\d))(?:\.0+)?$", r"\1", str(name))


def listing(names: Sequence[Any]) -> str:
    """Names for a message."""
    shown = ", ".join(map(short_name, names[:_MOST_LISTED]))
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names)} in all)"


def reasons(by_name: Mapping[str, str]) -> str:
    """Names with a reason each, as in "9, 10 (empty); qc (flags)"."""
    names: dict[str, list[str]] = {}
    for name, reason in by_name.items():
        names.setdefault(reason, []).append(name)
    return "; ".join(f"{listing(each)} ({reason})" for reason, each in names.items())
