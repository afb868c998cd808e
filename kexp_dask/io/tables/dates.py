"""Dates in the spellings that tables use."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from kexp_dask.io.tables.cells import tidy, to_numbers

# Not calendar.month_name, which changes with the locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? +)(?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        r"(?P<year>(?:1[6-9]|2[0-2])\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
        rf"{_MONTH}[-/ ](?P<year>\d{{4}})",
    )
]
# What a number in a date column counts, told by its size: lowest, highest, unit, origin.
_COUNTS = (
    (3e3, 1e5, "D", "1899-12-30"),  # spreadsheet serial numbers
    (1e8, 1e10, "s", "unix"),
    (1e11, 1e13, "ms", "unix"),
)

_Fields = dict[str, str]


def looks_like_date(cell: str) -> bool:
    return _fields(cell) is not None


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, place: Callable[[int], str]
) -> pd.DatetimeIndex:
    """Distinct dates from text; `place(i)` tells the user where cell i is.

    Times with an offset are converted to UTC, unless all are midnight and so mean days.
    """
    dates = _from_counts(cells)
    if dates is None:
        dates = _from_spellings(cells, dayfirst, place)
    if dates.hasnans:
        bad = int(np.argmax(dates.isna()))
        order = {None: "", True: " with --dayfirst", False: " with --monthfirst"}[dayfirst]
        raise ValueError(
            f"{place(bad)}: {cells[bad]!r} is not a date{order}; write it as 2024-01-31, "
            "or remove the row"
        )
    if dates.has_duplicates:
        again = int(np.argmax(dates.duplicated()))
        first = int(np.argmax(dates == dates[again]))
        raise ValueError(
            f"{place(again)}: the date {cells[again]!r} is also at {place(first)}; "
            "keep one row for each date, with a column for each series"
        )
    return dates.as_unit("us")


def _from_counts(cells: Sequence[str]) -> pd.DatetimeIndex | None:
    """Dates from years, serial numbers or Unix times, if most cells are one of these."""
    # Not pandas.to_numeric, which crashes the process on an exponent of many digits.
    pointed = pa.chunked_array([[cell.replace(",", ".") for cell in cells]], pa.string())
    numbers = pd.Series(to_numbers(tidy([pointed]), "."))
    if (years := numbers.between(1000, 2999) & (numbers == numbers.round())).mean() > 0.5:
        texts = numbers.where(years).map("{:.0f}".format)
        return pd.DatetimeIndex(pd.to_datetime(texts, format="%Y", errors="coerce"))
    for lowest, highest, unit, origin in _COUNTS:
        if numbers.between(lowest, highest).mean() > 0.5:
            counts = numbers.where(numbers.between(1, highest))
            dates = pd.DatetimeIndex(pd.to_datetime(counts, unit=unit, origin=origin))
            return dates.round("s" if unit == "D" else "ms")
    return None


def _from_spellings(
    cells: Sequence[str], dayfirst: bool | None, place: Callable[[int], str]
) -> pd.DatetimeIndex:
    fields = [_fields(cell) for cell in cells]
    if dayfirst is not None or not any(found and "first" in found for found in fields):
        return _assemble(fields, bool(dayfirst))
    by_day, by_month = _assemble(fields, True), _assemble(fields, False)
    if by_day.hasnans or by_month.hasnans or by_day.equals(by_month):
        return min(by_day, by_month, key=lambda dates: dates.isna().sum())
    row = int(np.argmax(by_day != by_month))
    raise ValueError(
        f"{place(row)}: {cells[row]!r} may be {by_day[row].date()} or {by_month[row].date()}, "
        "and no other date shows which; give --dayfirst or --monthfirst"
    )


def _fields(cell: str) -> _Fields | None:
    text = " ".join(cell.lower().split())
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    return {key: value for key, value in found.groupdict().items() if value} if found else None


def _assemble(fields: list[_Fields | None], dayfirst: bool) -> pd.DatetimeIndex:
    def convert(texts: list[str]) -> pd.DatetimeIndex:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)

    texts = [_iso(found, dayfirst) if found else "" for found in fields]
    local = convert(texts)
    if (local.dropna() == local.dropna().normalize()).all():
        return local
    offsets = [(found or {}).get("offset", "Z") for found in fields]
    return convert([text + offset for text, offset in zip(texts, offsets, strict=True)])


def _iso(found: _Fields, dayfirst: bool) -> str:
    if "first" in found:
        day, month = (found["first"], found["second"])[:: 1 if dayfirst else -1]
    else:
        day, month = found.get("day", "1"), found["month"]
    year, hour = int(found["year"]), int(found.get("hour", 0))
    if year < 100:  # Series record the past, so take the latest such year that is not far ahead.
        latest = datetime.date.today().year + 1
        year = latest - (latest - year) % 100
    if "half" in found:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    number = _MONTHS.get(month) or int(month)
    return f"{year:04}-{number:02}-{int(day):02}T{hour:02}{found.get('minutes', ':00')}"
