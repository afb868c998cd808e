"""The cells of one sheet of an .xlsx workbook, as text. It is read in one pass, into memory."""

import array
import datetime
import itertools
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from kexp_dask._messages import listing
from kexp_dask.io.storage.locations import Location, check_file, filesystem, naming_errors, redact
from kexp_dask.io.tables.cells import ANY_NUMBER, matches, tidy

MOST_CELLS = 2**25  # 32 columns of a full sheet
# Unpacked. Sheets are streamed, but the strings and styles that they share are parsed whole.
MOST_SHEET_BYTES, MOST_SHARED_BYTES = 2**31, 2**28
_MOST_ROWS = 2**20  # Excel's own limit
_CELLS_AT_ONCE = 2**16
_TOO_LARGE = "save the sheet as CSV"
_STRICT = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_DAMAGED = "It is damaged, has a password, or is no .xlsx workbook: save it again."


class Cells(NamedTuple):
    """The filled cells, row by row."""

    texts: pa.ChunkedArray
    is_number: np.ndarray  # as Excel stored it, and so spelled with a point
    rows: np.ndarray  # from 1
    columns: np.ndarray  # from 0


class _Refusal(Exception):
    """A workbook that is sound, but cannot be used."""


def read_cells(path: Location) -> tuple[Cells, list[str]]:
    """Those of the first visible sheet with numbers, and a notice if there are other sheets."""
    check_file(path)
    fs, inner = filesystem(path)
    with (
        naming_errors("read", path, _DAMAGED),
        fs.open(inner, "rb") as file,
        # Of styles and extensions that would be lost on saving.
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            _check_unpacked_size(file)
            with _transitional(file) as usual:
                return _first_filled_sheet(usual)
        except _Refusal as refusal:
            reason = str(refusal)
    raise ValueError(f"{redact(path)} {reason}")


def _first_filled_sheet(file: IO[bytes]) -> tuple[Cells, list[str]]:
    with _opened(file, formulas=False) as book:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = ((sheet, cells) for sheet in sheets if len((cells := _cells_of(file, sheet)).rows))
        if (first := next(filled, None)) is None:
            raise _Refusal("is empty")
        # A cover or a page of notes may come first.
        with_numbers = (each for each in itertools.chain([first], filled) if _has_numbers(each[1]))
        sheet, cells = next(with_numbers, first)
        doubts = _placeholder_results(file, sheet, cells)
    others = listing([repr(other.title) for other in sheets if other is not sheet])
    notice = (
        f"read the sheet {sheet.title!r} and not {others}; to read another, move it to the front"
    )
    return cells, ([notice] if others else []) + doubts


def _cells_of(file: IO[bytes], sheet: Any) -> Cells:
    cells, has_blanks = _filled_cells(sheet)
    if has_blanks:
        _check_calculated(file, sheet)
    return cells


def _has_numbers(cells: Cells) -> bool:
    """On more than one row, since a cover may well give a year."""
    are_numbers = cells.is_number | matches(tidy([cells.texts]), ANY_NUMBER)
    return len(np.unique(cells.rows[are_numbers])) > 1


def _placeholder_results(file: IO[bytes], sheet: Any, cells: Cells) -> list[str]:
    """XlsxWriter saves 0 as the result of every formula."""
    is_zero = cells.is_number & matches(tidy([cells.texts]), "0")
    suspects = np.setdiff1d(cells.columns[is_zero], cells.columns[cells.is_number & ~is_zero])
    if not len(suspects):
        return []
    with _opened(file, formulas=True) as book:
        for _, row in _rows(book[sheet.title]):
            for cell in row:
                if cell.data_type == "f" and cell.column - 1 in suspects:
                    return [
                        f"the formulas in column {cell.column_letter} all give 0; if they were "
                        "never calculated, open the file in a spreadsheet and save it"
                    ]
    return []


def _check_unpacked_size(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        members = [each for each in archive.infolist() if "/media/" not in each.filename]
    for member in members:
        # Neither the order of calculation nor a pivot table's copy of the data is opened.
        is_streamed = any(word in member.filename for word in ("sheets/", "calcChain", "pivot"))
        if member.file_size > (most := MOST_SHEET_BYTES if is_streamed else MOST_SHARED_BYTES):
            raise _Refusal(
                f"unpacks to more than the limit of {most >> 20:,} MB for its "
                f"{member.filename}; {_TOO_LARGE}"
            )


@contextmanager
def _transitional(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The workbook, or a copy of a "Strict Open XML" one in the namespaces that openpyxl knows."""
    with zipfile.ZipFile(file) as archive:
        if not _STRICT.search(
            archive.read("_rels/.rels") if "_rels/.rels" in archive.namelist() else b""
        ):
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
                for name in (each for each in archive.namelist() if "/media/" not in each):
                    with archive.open(name) as old, packed.open(name, "w", force_zip64=True) as new:
                        # Namespaces are declared at the start.
                        new.write(_STRICT.sub(_TRANSITIONAL, old.read(2**22)))
                        shutil.copyfileobj(old, new)
            yield copy


@contextmanager
def _opened(file: IO[bytes], formulas: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    book = load_workbook(file, read_only=True, data_only=not formulas, keep_links=False)
    with closing(book):
        yield book


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would drop rows.
    n_filled = width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        n_filled, width = n_filled + bool(row), max(width, len(row))
        if n_filled * width > MOST_CELLS or number > _MOST_ROWS:
            raise _Refusal(
                f"has more than the limit of {MOST_CELLS:,} cells or {_MOST_ROWS:,} rows in the "
                f"sheet {sheet.title!r}; clear any stray cells far from the table, or {_TOO_LARGE}"
            )
        yield number, row


def _filled_cells(sheet: Any) -> tuple[Cells, bool]:
    """They, and whether any stored cell has no value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    batches, texts, has_blanks = [], [], False
    is_number, rows, columns = array.array("b"), array.array("i"), array.array("i")
    for number, row in _rows(sheet):
        for cell in [cell for cell in row if cell is not EMPTY_CELL]:
            has_blanks |= _is_blank(cell)
            if (text := _as_text(cell.value)).strip():
                texts.append(text)
                is_number.append(type(cell.value) in (int, float))
                rows.append(number)
                columns.append(cell.column - 1)
        if len(texts) > _CELLS_AT_ONCE:
            batches.append(pa.array(texts, pa.string()))
            texts = []
    whole = pa.chunked_array([*batches, pa.array(texts, pa.string())])
    return Cells(whole, np.array(is_number, bool), np.array(rows), np.array(columns)), has_blanks


def _is_blank(cell: Any) -> bool:
    """A formula whose result is "" has another type."""
    return cell.value is None and cell.data_type == "n"


def _check_calculated(file: IO[bytes], sheet: Any) -> None:
    """Programs other than spreadsheets save formulas without results, which would read as gaps."""
    with _opened(file, formulas=True) as book:
        for (_, values), (_, formulas) in zip(_rows(sheet), _rows(book[sheet.title]), strict=True):
            for value, formula in zip(values, formulas, strict=True):
                if formula.data_type == "f" and _is_blank(value):
                    raise _Refusal(
                        f"has a formula without a result in cell {formula.coordinate}; "
                        "open it in a spreadsheet and save it"
                    )


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
