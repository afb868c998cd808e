"""Values of options that are lists, ranges or matrices."""

import csv
import re
from enum import StrEnum
from typing import Any

from kexp_dask._messages import flag_of

MOST_ITEMS = 1_000_000
_RANGE = re.compile(r"(\d{1,6})\.\.(\d{1,6})")
_WHOLE = re.compile(r"\d{1,100}")


def names(text: str | None) -> list[str] | None:
    """Items between commas, quoted as in CSV if need be. `2..4` stands for `2,3,4`."""
    if text is None:
        return None
    try:
        cells = next(csv.reader([text.strip()], skipinitialspace=True), [])
    except csv.Error:
        raise ValueError(f"A list must be one line, with commas between: {text!r:.80}") from None
    items: list[str] = []
    for item in map(str.strip, cells):
        ends = _RANGE.fullmatch(item)
        span = range(int(ends[1]), int(ends[2]) + 1) if ends else ()
        items += map(str, span or [item])
        if len(items) > MOST_ITEMS:
            raise ValueError(f"A list is above the limit of {MOST_ITEMS:,} items: {text!r:.80}")
    return items


def counts(option: str, text: str) -> list[int]:
    items = names(text)
    if not items or not all(map(_WHOLE.fullmatch, items)):
        raise ValueError(f"{option} takes a rising range like 2..12 or a list like 4,6,8: {text!r}")
    return sorted(set(map(int, items)))


def counts_by_name(option: str, text: str | None) -> int | dict[str, int] | None:
    """One number, or items such as water=100."""
    if text is None or _WHOLE.fullmatch(text):
        return int(text) if text else None
    items = [item.rpartition("=") for item in names(text) or [""]]
    if not all(name and _WHOLE.fullmatch(count.strip()) for name, _, count in items):
        raise ValueError(f"{option} takes a number, or a list like water=100,forest=80: {text!r}")
    return {name: int(count) for name, _, count in items}


def by_name(option: str, text: str | None) -> dict[str, str] | None:
    """Items such as water=2b6cb0."""
    items = [item.rpartition("=") for item in names(text) or []]
    if not all(name for name, _, _ in items):
        raise ValueError(f"{option} takes a list like water=2b6cb0,forest=1e6b3a: {text!r}")
    return {name: value.strip() for name, _, value in items} or None


def share(option: str, text: str | None) -> float | None:
    try:
        return None if text is None else float(text.removesuffix("%")) / 100 ** text.endswith("%")
    except ValueError:
        raise ValueError(f"{option} takes a share, such as 0.03 or 3%: {text!r}") from None


def numbers(option: str, text: str | None, *, word: str | None = None) -> Any:
    """A number, a list between commas, or rows of those between semicolons; or else `word`."""
    if text is None or text == word:
        return text
    try:
        rows = [[float(item) for item in row.split(",")] for row in text.split(";")]
    except ValueError:
        choices = f"{word}, " if word else ""
        raise ValueError(
            f"{option} takes {choices}a number, or numbers between commas: {text!r}"
        ) from None
    if len(rows) > 1:
        return rows
    return rows[0] if len(rows[0]) > 1 else rows[0][0]


def name_or_axis(text: str | None) -> str | int | None:
    return int(text) if text and _WHOLE.fullmatch(text.removeprefix("-")) else text


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave, so that the library's defaults hold for the others."""
    return {name: _plain(value) for name, value in options.items() if value is not None}


def words(options: dict[str, Any]) -> tuple[str, ...]:
    """Options as they could have been typed. Any that is False is left out."""
    found = []
    for name, value in options.items():
        for each in value if isinstance(value, list) else [value]:
            if each is not None and each is not False:
                found += [flag_of(name)] if each is True else [flag_of(name), str(each)]
    return tuple(found)


def _plain(value: Any) -> Any:
    if isinstance(value, StrEnum):
        return None if value == "none" else value.value
    return value
