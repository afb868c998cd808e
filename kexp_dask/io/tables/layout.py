"""Where the table is in a text file: its delimiter, its header and its first row."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kexp_dask.io.tables.cells import ANY_NUMBER, is_gap
from kexp_dask.io.tables.dates import looks_like_date

MOST_COLUMNS = 500_000
SAMPLE_ROWS = 200
# What a last row begins with if it is no sample.
TOTALS = r"((?:grand )?totals?|sum|summe|gesamt|totale|totaal|average|mean):?"
_SAMPLE_COLUMNS = 50
_VOTING_COLUMNS = 2000  # on the delimiter
_JUDGED_ROWS = 3
_NUMBER = re.compile(ANY_NUMBER)
# A geometry as WKT is one value, though it is full of commas and spaces.
_WKT = r"(?i:(?:srid=\d+;)?(?:multi)?(?:point|linestring|polygon)[ zm]*\([-+.,()\de ]+\))"
_WHOLE = re.compile(f"{ANY_NUMBER}|{_WKT}")
_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}

# Geometry columns exceed the default of 128 kB. Some limit must stop an unclosed quote.
csv.field_size_limit(max(csv.field_size_limit(), 2**24))


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    padded: bool  # Spaces follow the delimiter.

    def records(self, text: str, line: int = 1, *, strict: bool = False) -> Iterator[Record]:
        """The records of `text`, blank ones too, numbered from `line`."""
        reader = csv.reader(
            io.StringIO(text, newline=""),
            delimiter=self.delimiter,
            skipinitialspace=self.padded,
            strict=strict,
        )
        before = line - 1
        for cells in reader:
            yield Record(line, before + reader.line_num, cells)
            line = before + reader.line_num + 1


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: list[str]  # '' where a column has no name
    first_line: int
    skipped_lines: list[int]
    sample: list[list[str]]  # the first rows of data

    @property
    def index(self) -> list[int]:
        """pandas and R write their row numbers under an empty name."""
        return [0] if any(self.header) and self.header[0] in ("", "Unnamed: 0") else []

    def notices(self, header: bool | None, unit: str) -> list[str]:
        notices = []
        if header is None and not any(self.header):
            notices.append(
                f"no header found; give --header if {unit} {self.first_line} holds names"
            )
        if self.skipped_lines:
            notices.append(f"skipped {unit}(s) {str(self.skipped_lines)[1:-1]} above the data")
        return notices

    def numeric_positions(self) -> list[int]:
        """The columns with a number in the first few rows."""
        columns = itertools.zip_longest(*self.sample[:_JUDGED_ROWS], fillvalue="")
        return [
            position
            for position, cells in zip(range(len(self.header)), columns, strict=False)
            if any(_NUMBER.fullmatch(cell.strip()) for cell in cells)
        ]


class NoRows(ValueError):
    """The text ends before the first row of data."""


def find_layout(
    text: str, source: str, delimiter: str | None, decimal: str | None, header: bool | None
) -> Layout:
    """Work out the layout from the beginning of a file; options that are not None settle it."""
    _check_width(text, source)
    dialect = _find_dialect(text, delimiter, decimal)
    is_guess = delimiter is decimal is None
    return layout_of(_sample(text, dialect), dialect, source, header, "line", is_guess)


def layout_of(
    rows: list[Record],
    dialect: Dialect,
    source: str,
    header: bool | None,
    unit: str,
    is_guess: bool = False,
) -> Layout:
    """The layout, from the first rows that are not blank. The dialect `is_guess` or is known."""
    if not rows:
        raise NoRows(f"{source} is empty")
    width = _usual_width(rows)
    if _lacks_first_name(rows, width):
        rows[0].cells.insert(0, "")
    elif len(rows[0].cells) == width + 1 and rows[0].cells[0] == "#":  # numpy.savetxt
        del rows[0].cells[0]
    top, has_header = _find_top(rows, width, f"{source}, {unit}", header)
    above, body = rows[:top], rows[top + has_header :]
    if not body:
        raise NoRows(f"{source} has a header but no rows")
    lone_name = not has_header and above and len(above[-1].cells) == 1 and width == 2
    if lone_name and dialect.delimiter == "," and is_guess and header is None:
        raise ValueError(
            f"{source}, line {body[0].line}: {','.join(body[0].cells)!r} may be two columns or one "
            "number with a decimal comma; give --delimiter , or --decimal ,"
        )
    names = rows[top].cells if has_header else [""] * width
    if has_header and len(body) > 1 and _is_units(body[0].cells):
        above.append(body.pop(0))
    used = max(
        _filled_width(row.cells) for row in body if len(row.cells) <= width or row is body[0]
    )
    names = (names + [""] * width)[: max(_filled_width(names), min(used, width))]
    return Layout(
        dialect, names, body[0].line, [row.line for row in above], [row.cells for row in body]
    )


def _check_width(text: str, source: str) -> None:
    """Before any line is split, which takes fifteen times its size."""
    for line in text.splitlines() if len(text) > MOST_COLUMNS else ():
        if len(line) > MOST_COLUMNS:
            bare = re.sub('"[^"]*"', "", line)
            spaced = sum(1 for _ in itertools.islice(re.finditer(" +", bare), MOST_COLUMNS))
            if max(spaced, *map(bare.count, ",;|\t")) >= MOST_COLUMNS:
                raise ValueError(
                    f"{source} is above the limit of {MOST_COLUMNS:,} columns; it may be "
                    "transposed or have lost its line ends"
                )


def _lacks_first_name(rows: list[Record], width: int) -> bool:
    """Whether this is a table from R, which writes no name above its row names."""
    first, *rest = (row.cells for row in rows)
    return (
        len(first) == width - 1 > 1
        and not any(map(_is_value, first))
        and any(map(_is_value, rest[0]))
        and any(cells[-1].strip() for cells in rest)
    )


def _sample(text: str, dialect: Dialect) -> list[Record]:
    filled = (row for row in dialect.records(text) if _filled_width(row.cells))
    return list(itertools.islice(filled, SAMPLE_ROWS))


def _filled_width(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _usual_width(rows: list[Record]) -> int:
    """The commonest width in the lower half, where notes above the table have no vote."""
    lower = rows[len(rows) // 2 :]
    return statistics.mode(len(row.cells) for row in lower) if rows else 0


def _find_dialect(text: str, delimiter: str | None, decimal: str | None) -> Dialect:
    head = text[: 2**16]

    def dialect(mark: str) -> Dialect:
        return Dialect(mark, mark == " " or head.count(mark + " ") > head.count(mark) / 2)

    def digits_in_numbers(mark: str) -> int:
        """The right delimiter leaves numbers whole. Below zero if it splits nothing."""
        rows = _sample(text, dialect(mark)) if mark in head else []
        if (width := _usual_width(rows)) < 2:
            return -1
        usual = (row.cells[:_VOTING_COLUMNS] for row in rows[-20:] if len(row.cells) == width)
        cells = itertools.chain.from_iterable(usual)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if _WHOLE.fullmatch(cell.strip()))

    if delimiter is None and (declared := re.match(r'"?sep=(.)"?[\r\n]', head)):
        delimiter = declared[1]
    if delimiter is None:
        marks = "\t;|" if decimal == "," and '"' not in head else "\t;|,"
        scores = {mark: digits_in_numbers(mark) for mark in marks}
        delimiter = max(scores, key=scores.__getitem__)
        if scores[delimiter] <= 0 < digits_in_numbers(" "):
            delimiter = " "
        elif scores[delimiter] < 0:  # One column, in which a second cell should be an error.
            delimiter = "," if "," in marks else ";"
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n\0' or not delimiter.isascii():
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return dialect(delimiter)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().replace("−", "-"))) or looks_like_date(cell)


def _find_top(rows: list[Record], width: int, place: str, header: bool | None) -> tuple[int, bool]:
    """The first of `rows` that belongs to the table, and whether it is a header.

    A header shows itself by words above columns of numbers or dates.
    """
    shown = min(width, _SAMPLE_COLUMNS)
    grid = [(row.cells + [""] * shown)[:shown] for row in rows]
    values = np.array([[_is_value(cell) for cell in cells] for cells in grid])
    words = np.array([[not is_gap(cell) for cell in cells] for cells in grid]) & ~values
    lower = slice(len(rows) // 2, None)
    typed = values[lower].sum(axis=0) >= np.maximum(words[lower].sum(axis=0), 1)
    n_values, n_words = values[:, typed].sum(axis=1), words[:, typed].sum(axis=1)
    widths = np.array([len(row.cells) for row in rows])
    if not typed.any():
        return int(np.argmax(widths >= width)), header is not False

    full = (widths >= width) & (n_values > np.median(n_values[lower]) / 2) & (n_values >= n_words)
    first_full = int(np.argmax(full))
    named = (n_words > typed.sum() / 2) & (widths >= (width - 1 if width > 2 else width))
    if len(found := np.flatnonzero(named[:first_full])):
        start = int(found[-1])
        while start and rows[start - 1].last_line + 1 == rows[start].line:
            start -= 1
        # Group names and units repeat themselves; column names do not.
        top = max(map(int, found[found >= start]), key=lambda i: len(set(rows[i].cells) - {""}))
        return top, header is not False

    filled = np.array([[bool(cell.strip()) for cell in cells] for cells in grid])
    top = int(np.argmax((widths >= width) & (filled & ~words)[:, typed].any(axis=1)))
    if header is None:
        first, *rest = (np.array(cells)[typed].tolist() for cells in grid[top : top + 10])
        if n_words[top] or _stands_out(first, rest):
            raise ValueError(
                f"{place} {rows[top].line}: {', '.join(grid[top][:8])!r} may be column "
                "names or a row of data; give --header or --no-header"
            )
    return top, bool(header)


def _stands_out(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a row of numbers is unlike the rows below, as numbers that name columns are."""
    if _is_scale(first) and not all(map(_is_scale, rest)):
        return True
    whole = [all(cell.strip().isdigit() for cell in cells) for cells in (first, *rest)]
    return len(set(first)) == len(first) > 1 and len(rest) > 2 and whole[0] and not any(whole[1:])


def _is_scale(cells: list[str]) -> bool:
    """Whether cells rise as years, wavelengths or column numbers do."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells if cell])
    except ValueError:
        return False
    if cells == ["0", "1"]:
        return True
    return bool((steps > 0).all()) and (len(steps) >= 5 or (len(steps) > 1 and np.ptp(steps) == 0))


def _is_units(cells: list[str]) -> bool:
    """Whether the row under the header gives units, and is not data with a stray word."""
    words = [cell.strip() for cell in cells if not is_gap(cell)]
    if not words or any(map(_is_value, words)):
        return False
    # A dash is the unit of a plain number.
    named = [word for word in words if word not in ("-", "\u2013") or len(words) == 1]
    return all(word[0] + word[-1] in ("()", "[]") for word in named) or (
        len(words) > max(2, len(cells) / 2)
        and len(set(words)) > 1
        and all(len(word) <= 8 for word in words)
    )
