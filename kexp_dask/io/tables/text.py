"""Delimited text, cut into blocks of whole rows that can be read in any order."""

import codecs
import collections
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import fsspec.compression
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kexp_dask._limits import MOST_FEATURES
from kexp_dask.io.storage.locations import Location, absolute, filesystem, naming_errors, redact
from kexp_dask.io.tables.cells import column_names, find_decimal, is_filled, tidy
from kexp_dask.io.tables.encoding import find_encoding, guess_code_page
from kexp_dask.io.tables.formats import split_suffix
from kexp_dask.io.tables.layout import TOTALS, Dialect, Layout, NoRows, find_layout
from kexp_dask.io.tables.table import BLOCK_BYTES, Records, Table, check_feature_count

_HEAD_BYTES = 2**22  # Holds a title and some rows, unless the table is very wide.
MOST_HEAD_BYTES = 2**23  # A header and a row of 100,000 columns, at 40 characters a cell
MOST_ROW_CHARACTERS = 2**25
_FEW_LINES = 4
_MANY_BLOCKS = 16
_TOTALS = re.compile(rf'[\s,;|"]*{TOTALS}"?[,;|\t]', re.I)


class Block(NamedTuple):
    offset: int
    size: int
    line: int


@dataclass(frozen=True)
class _File:
    location: str
    source: str
    version: str  # Keeps Dask from taking an edited file for the one it has seen.

    def chunks(self, offset: int, size: int) -> Generator[bytes, None, None]:
        """The decompressed bytes from `offset` on, `size` at a time."""
        fs, inner = filesystem(self.location)
        decompress = fsspec.compression.compr[split_suffix(self.location)[1]]
        with (
            naming_errors("read", self.location),
            fs.open(inner, "rb") as raw,
            decompress(raw, mode="rb") as stream,
        ):
            stream.seek(offset)
            while data := stream.read(size):
                yield data

    def read(self, offset: int, size: int) -> bytes:
        with contextlib.closing(self.chunks(offset, size)) as chunks:
            return next(chunks, b"")


@dataclass(frozen=True)
class TextTable(Table):
    file: _File
    encoding: str
    dialect: Dialect

    def read(self, part: Block, positions: list[int] | None = None) -> Records:
        data = self.file.read(part.offset, part.size)
        if len(data) < part.size:
            raise OSError(f"{self.source} became shorter while it was in use; run again")
        text = data.decode(self.encoding)
        cells, lines, unit = self._split_regular(text, part.line) or self._split_any(
            text, part.line
        )
        return Records(cells if positions is None else cells.select(positions), lines, unit)

    def _split_regular(self, text: str, line: int) -> Records | None:
        """Arrow's much faster parser, for a block in which every line is one full row."""
        if self.dialect.padded:
            return None
        try:
            cells = pyarrow.csv.read_csv(
                pa.BufferReader(data := text.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=self.names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(cells) != _count_line_ends(text) + (text[-1] not in "\r\n"):
            return None
        blank = np.ones(len(cells), dtype=bool)
        for column in cells.itercolumns():
            blank &= ~is_filled(pc.utf8_trim_whitespace(column))
            if not blank.any():
                return Records(cells, line + np.arange(len(cells)), "line")
        return None

    def _split_any(self, text: str, first_line: int) -> Records:
        width, cells, lines = len(self.names), [], []
        physical = list(io.StringIO(text, newline="")) if '"' in text else []
        for line, last_line, row in self.dialect.records(text, first_line):
            if not any(map(str.strip, row)):
                continue
            if last_line > line:
                self._check_quotes(physical[line - first_line : last_line - first_line + 1], line)
            if len(row) < width or any(map(str.strip, row[width:])):
                raise ValueError(
                    f"{self.source}, line {line}: {self.delimiter.join(row)[:60]!r} has "
                    f"{len(row)} cell(s) where the table has {width}; mend or remove the line, or "
                    f"give --delimiter if {self.delimiter!r} is wrong"
                )
            cells += row[:width]
            lines.append(line)
        columns = [pa.array(cells[position::width], pa.string()) for position in range(width)]
        return Records(pa.table(columns, self.names), np.array(lines, dtype=np.int64), "line")

    def _check_quotes(self, record: list[str], line: int) -> None:
        """A stray quote would otherwise swallow the rows below it."""
        try:
            list(self.dialect.records("".join(record), strict=True))
        except csv.Error:
            raise ValueError(_unclosed_quote(self.source, line)) from None


def open_text(
    path: Location,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    all_are_features: bool,
) -> tuple[Table, list[Block], list[str]]:
    """Scan a file once; give the table, its blocks, and notices of what was assumed."""
    source, compression = redact(path), split_suffix(path)[1]
    fs, inner = filesystem(path)
    with naming_errors("read", path):
        file = _File(absolute(path), source, fs.ukey(inner))
    head, is_whole = _read_head(file)
    known, mark = find_encoding(head[:4096], encoding, source)

    def scan(encoding: str) -> tuple[Layout, list[Block], list[str]]:
        text = codecs.getincrementaldecoder(encoding)().decode(head[mark:])
        if not is_whole:
            text = text[: _after_last_line_end(text)]
        try:
            layout = find_layout(text, source, delimiter, decimal, header)
        except NoRows:
            if is_whole:
                raise
            raise ValueError(
                f"{source} has no whole row of data in its first {len(head) >> 20} MB, which is "
                "the limit; if it is a table, it may be transposed or have lost its line ends"
            ) from None
        if all_are_features and len(layout.header) > MOST_FEATURES:
            check_feature_count(source, len(set(layout.numeric_positions()) - set(layout.index)))
        offset = mark + len(_first_lines(text, layout.first_line - 1).encode(encoding))
        return layout, *_cut_blocks(file, encoding, layout.dialect, offset, layout.first_line)

    encoding, notices = known or "utf-8", []
    try:
        try:
            layout, blocks, remarks = scan(encoding)
        except UnicodeDecodeError as error:
            if known or not (guess := guess_code_page(error.object)):
                raise
            encoding, word = guess
            notices.append(
                f"not UTF-8, so read as {encoding}; if {word!r} looks wrong, give --encoding"
            )
            layout, blocks, remarks = scan(encoding)
    except UnicodeDecodeError:
        raise ValueError(_undecodable(file, encoding)) from None

    notices += layout.notices(header, "line")
    if compression and len(blocks) > _MANY_BLOCKS:
        notices.append("a large compressed table is slow to read; decompress it first")
    dialect, names = layout.dialect, column_names(layout.header)
    table = TextTable(
        source,
        names,
        layout.header,
        layout.index,
        dialect.delimiter,
        decimal,
        file,
        encoding,
        dialect,
    )
    if decimal is None:
        cells = tidy(table.read(blocks[0]).cells.columns)
        table = dataclasses.replace(table, decimal=find_decimal(cells, dialect.delimiter, source))
    return table, blocks, notices + remarks


def _read_head(file: _File) -> tuple[bytes, bool]:
    """The bytes in which the layout is looked for, and whether they are all."""
    size = _HEAD_BYTES
    head = file.read(0, size)
    if len(head) == size and max(map(head.count, b"\r\n")) < _FEW_LINES:
        head = file.read(0, size := MOST_HEAD_BYTES)
    return head, len(head) < size


def _cut_blocks(
    file: _File, encoding: str, dialect: Dialect, offset: int, line: int
) -> tuple[list[Block], list[str]]:
    decoder, text, blocks, notices = codecs.getincrementaldecoder(encoding)(), "", [], []
    chunks = itertools.chain(file.chunks(offset, BLOCK_BYTES), [b""])
    end = offset
    for data, following in itertools.pairwise(chunks):
        end += len(data)
        text += decoder.decode(data, final=not following)
        try:
            whole = _whole_records(text, dialect) if following else _without_totals(text)
        except csv.Error:
            raise ValueError(_unclosed_quote(file.source, f"{line} or below")) from None
        if whole:
            blocks.append(Block(offset, len(whole.encode(encoding)), line))
            offset, line = offset + blocks[-1].size, line + _count_line_ends(whole)
        text = text[len(whole) :]
        if len(text) >= MOST_ROW_CHARACTERS:
            raise ValueError(
                f"{file.source}, line {line}: the row is above the limit of "
                f"{MOST_ROW_CHARACTERS >> 20} MB; has the file lost its line ends?"
            )
    if offset + len(text.encode(encoding)) != end:  # UTF-7 can spell one text in several ways.
        raise ValueError(f"{file.source} cannot be read in parts as {encoding}; save it as UTF-8")
    if text:
        notices.append(f"skipped line {line}, a row of totals")
    return blocks, notices


def _whole_records(text: str, dialect: Dialect) -> str:
    """The part of `text` before its last record, which may go on in the next block."""
    if '"' not in text:
        return text[: _after_last_line_end(text.removesuffix("\r"))]
    # That a last line has begun is all that matters, and it may be endless.
    text = text[: _after_last_line_end(text) + 1]
    (last,) = collections.deque(dialect.records(text), maxlen=1)
    return _first_lines(text, last.line - 1)


def _without_totals(text: str) -> str:
    start = _after_last_line_end(text.rstrip(",;|\t\r\n "))
    totals = _TOTALS.match(text, start)
    # A word that other rows use too is a category.
    return text[:start] if start and totals and totals[1] not in text[:start] else text


def _first_lines(text: str, count: int) -> str:
    return "".join(itertools.islice(io.StringIO(text, newline=""), count))


def _after_last_line_end(text: str) -> int:
    return max(text.rfind("\n"), text.rfind("\r")) + 1


def _count_line_ends(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _unclosed_quote(source: str, line: int | str) -> str:
    return f'{source}, line {line}: a cell opens with " and is not closed; mend the quotes'


def _undecodable(file: _File, encoding: str) -> str:
    line = 1
    for text in codecs.iterdecode(file.chunks(0, BLOCK_BYTES), encoding, errors="replace"):
        before, bad, after = text.partition("\ufffd")
        line += _count_line_ends(before)
        if bad:
            break
    word = before[_after_last_line_end(before) :][-20:] + (bad + after[:20] + " ").splitlines()[0]
    return (
        f"{file.source}, line {line}: {word.strip()!r} is not valid {encoding}; "
        "give the file's --encoding (such as cp1252 or shift_jis), or save it as UTF-8"
    )
