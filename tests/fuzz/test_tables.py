import csv
import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import example, given
from hypothesis import strategies as st

from kexp_dask.io.tables import read_series, read_table
from kexp_dask.io.tables.dates import parse_dates
from tests.fuzz.harness import damaged, fuzz, outcome

WORDS = ["", " ", "a", "date", "year", "month", "NA", "Total", "#", "(m)", "é", "²", "１", "−1"]
WORDS += ["0", "1", "2.5", "1,5", "1,234", "1e999", "inf", "2024", "2024-01-31", "01/02/24"]
WORDS += ['"', '""', '"a\nb"', "\0", "\x1a", "\x85", "\ufeff", "sep=;", "9" * 30, "9" * 5000]
CELLS = st.sampled_from(WORDS) | st.integers(0, 99).map(str) | st.text(max_size=3)
ROWS = st.integers(1, 4).flatmap(
    lambda width: st.lists(
        st.lists(CELLS, min_size=width, max_size=width) | st.lists(CELLS, max_size=5), max_size=7
    )
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "shift_jis"]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.booleans(),
        "decimal": st.sampled_from(".,"),
        "delimiter": st.sampled_from([",", ";", "tab", "space", "\0", "1", "", "é"]),
        "encoding": st.sampled_from([*ENCODINGS, "hex", "rot13", "utf-7", "idna", "x", "\0"]),
        "columns": st.lists(CELLS, max_size=2),
    },
)
CLEAN = b"date,site,u,v\n2024-01-30,a,1.5,2\n2024-01-31,b,3,4.25\n2024-02-01,c,5,\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def values_of(path, **options):
    frame = read_table(path, **options)
    return frame.compute(scheduler="sync").to_numpy()


def read_both_ways(path, content, **options):
    path.write_bytes(content)
    outcome(values_of, path, **options)
    outcome(read_series, path, **options)


def workbook_of(rows):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return file.getvalue()


@fuzz
@given(
    ROWS,
    st.sampled_from([",", ";", "\t", " ", ", ", "|"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(ENCODINGS),
    st.just({}) | OPTIONS,
)
def test_any_rows_of_text(folder, rows, delimiter, ending, encoding, options):
    text = ending.join(delimiter.join(row) for row in rows)
    read_both_ways(folder / "t.csv", text.encode(encoding, "replace"), **options)


def with_name(name, content):
    return st.tuples(st.just(name), damaged(content, [word.encode() for word in WORDS]))


@fuzz
@given(
    with_name("t.csv", CLEAN)
    | with_name("t.csv.gz", gzip.compress(CLEAN, mtime=0))
    | with_name("t.parquet", pd.read_csv(io.BytesIO(CLEAN)).to_parquet())
)
def test_damaged_files(folder, file):
    read_both_ways(folder / file[0], file[1])


@fuzz
@given(ROWS, st.data())
def test_any_sheet(folder, rows, data):
    typed = [[int(c) if c.isdecimal() and len(c) < 9 else c for c in row] for row in rows]
    with zipfile.ZipFile(io.BytesIO(workbook_of(typed))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if name := data.draw(
        st.none() | st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml"])
    ):
        members[name] = data.draw(damaged(members[name], [b"9" * 9, b"XFD", b"<f/>", b"<row/>"]))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    read_both_ways(folder / "t.xlsx", file.getvalue())


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@fuzz
@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    st.sampled_from(ENCODINGS),
)
def test_numbers_are_read_exactly_or_refused(folder, rows, marks, encoding):
    cells = [[repr(value).replace(".", marks[1]) for value in row] for row in rows]
    with (folder / "t.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=marks[0]).writerows([["u", "v"], *cells])
    if (found := outcome(values_of, folder / "t.csv")) is not None:
        np.testing.assert_array_equal(found, rows)


PIECES = ["-", "/", ".", " ", "T", ":", "+", "Z", "pm", "jan", "Sept", "年", "٣", "e", ",", "inf"]
PIECES += ["0", "1", "00", "12", "31", "99", "0001", "1677", "2024", "2262", "9999", "45000"]
PIECES += ["2024-01-31", "01/02/", " 23:59:59", ".123456789", "+25:00", "-12", "1700000000"]


@fuzz
@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=6).map("".join), min_size=1, max_size=4),
    st.sampled_from([None, True, False]),
)
@example(["1e2147483648", "1e17000000001700000000"], None)
def test_any_dates(cells, dayfirst):
    dates = outcome(parse_dates, cells, dayfirst, str)
    assert dates is None or (len(dates) == len(cells) and dates.is_unique and not dates.hasnans)


@fuzz
@given(
    st.lists(
        st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)), min_size=1, max_size=4
    ),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%B %d, %Y"]),
)
def test_dates_are_read_exactly_or_refused(days, spelling):
    dates = outcome(parse_dates, [day.strftime(spelling) for day in days], None, str)
    assert dates is None or list(dates.date) == days
