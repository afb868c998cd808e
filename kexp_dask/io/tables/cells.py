"""What the text of a cell means: a number, a gap or a word."""

import itertools
import unicodedata
from collections.abc import Container, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kexp_dask.io.tables.formats import made_up_name

_GAPS = {"", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none"}
_GAPS |= {r"\n"}  # \N, from SQL dumps
_GROUP_MARKS = {".": ", '’", ",": ". '’"}


def _number_pattern(decimal: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GROUP_MARKS[decimal]}][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"


# These patterns serve both Python's re and Arrow's RE2.
_NUMBERS = {decimal: _number_pattern(decimal) for decimal in ".,"}
ANY_NUMBER = "|".join(_NUMBERS.values())


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match `pattern` from end to end."""
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return found.to_numpy(zero_copy_only=False)


def tidy(columns: Iterable[pa.ChunkedArray]) -> pa.Array:
    """The columns' cells end to end as plain text, with every kind of gap as ''.

    One long array makes thousands of short columns as quick as a few long ones.
    """
    chunks = [chunk for column in columns for chunk in column.chunks]
    texts = [chunk if chunk.type == pa.string() else chunk.cast(pa.string()) for chunk in chunks]
    cells = pa.chunked_array(texts, pa.string()).combine_chunks().fill_null("")
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        # Full-width digits, no-break spaces and the typographic minus; "10²" stays a word.
        plain = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
        cells = pc.if_else(pc.match_substring_regex(cells, r"\p{No}"), cells, plain)
    cells = pc.ascii_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(_GAPS)), "", cells)


def is_filled(cells: pa.Array) -> np.ndarray:
    return pc.binary_length(cells).to_numpy() > 0


def find_decimal(cells: pa.Array, delimiter: str, source: str) -> str | None:
    """The decimal mark of tidy cells, or None if their values do not depend on it."""
    point, comma = (matches(cells, _NUMBERS[mark]) for mark in ".,")
    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        return "," if only_comma > only_point else "."
    either = cells.filter(point)
    doubtful = either.filter(matches(either, ".*[.,].*" if delimiter == ";" else ".*,.*"))
    if len(doubtful):
        raise ValueError(
            f"{source}: the mark in {doubtful[0].as_py()!r} may set off decimals or thousands, "
            "and no other number shows which; give --decimal . or --decimal ,"
        )
    return None


def to_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Tidy cells as float64, with NaN for gaps and words."""
    numbers = pc.if_else(matches(cells, _NUMBERS[decimal]), cells, "nan")
    if decimal == ",":
        numbers = pc.replace_substring(pc.replace_substring(numbers, ".", ""), ",", ".")
    try:
        values = numbers.cast(pa.float64())
    except pa.ArrowInvalid:  # Thousands marks are rare, and slow to remove.
        values = pc.replace_substring_regex(numbers, f"[{_GROUP_MARKS['.']}]", "")
        values = values.cast(pa.float64())
    return values.to_numpy()


def column_names(header: Iterable[str]) -> list[str]:
    """Distinct names that do not depend on how the header was spaced or its accents stored."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header):
        name = " ".join(unicodedata.normalize("NFC", cell).split()) or made_up_name(position)
        names[unused_name(name, names)] = None
    return list(names)


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, or the first of name_2, name_3, ... that is free."""
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(free for free in itertools.chain([name], numbered) if free not in taken)
