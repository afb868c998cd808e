"""Workbooks written by XlsxWriter, which shares no code with the reader."""

import datetime
import pickle
import zipfile

import dask.array as da
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from kexp_dask.io.tables import read_series, read_table, sheet, workbook, write_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = ["site", "höhe", "rain"]
BODY = [["Alp", 1.234, 20], ["Bay", -2.25e-9, None], ["Col", 1300.125, 7]]
EXPECTED = pd.DataFrame({"höhe": [1.234, -2.25e-9, 1300.125], "rain": [20, np.nan, 7]})


@pytest.fixture
def save(tmp_path):
    def save(rows, corner=(0, 0), **other_sheets):
        options = {"default_date_format": "dd/mm/yy"}
        with xlsxwriter.Workbook(tmp_path / "t.xlsx", options) as book:
            for name, cells in (other_sheets | {"Data": rows}).items():
                page = book.add_worksheet(name)
                for number, row in enumerate(cells, corner[0]):
                    page.write_row(number, corner[1], row)
                if name == "Hidden":
                    page.hide()
            page.activate()
        return tmp_path / "t.xlsx"

    return save


def read(path, **options):
    frame = pickle.loads(pickle.dumps(read_table(path, **options)))
    return frame.compute(scheduler="sync").reset_index(drop=True)


@pytest.mark.parametrize(
    ("rows", "corner"),
    [
        ([HEADER, *BODY], (0, 0)),
        ([HEADER, *BODY], (3, 2)),
        ([["Survey of 2024"], [], HEADER, ["", "(m)", "(mm)"], *BODY, [], ["Total", 9, 9]], (0, 0)),
        ([HEADER, *BODY[:1], ["Bay", -2.25e-9, "NA"], ["Col", "1.300,125", " 7"]], (0, 0)),
    ],
    ids=["clean", "away from the corner", "with title, units and totals", "numbers typed as text"],
)
def test_sheets_as_people_keep_them(save, rows, corner):
    pd.testing.assert_frame_equal(read(save(rows, corner)), EXPECTED, check_exact=True)


def test_the_first_visible_sheet_with_numbers_is_read_and_others_are_named(save):
    path = save(
        [["x"], [1]], Empty=[], Cover=[["Notes"]], Hidden=[["y"], [2]], First=[HEADER, *BODY]
    )
    with pytest.warns(match="read the sheet 'First' and not 'Empty', 'Cover', 'Data'"):
        pd.testing.assert_frame_equal(read(path), EXPECTED)


def test_dates_are_no_features_and_order_a_series(save):
    days = [datetime.date(2024, 2, day) for day in (3, 1, 2)]
    path = save([["when", "flag", "v"], *([day, True, day.day / 2] for day in days)])
    assert read(path).columns.tolist() == ["v"]
    assert read_series(path)["v"].to_dict() == {pd.Timestamp(day): day.day / 2 for day in days}


def test_formulas_give_their_results_or_an_error(tmp_path):
    def with_result(result):
        with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
            page = book.add_worksheet()
            page.write_column(0, 0, ["v", 1, 2])
            page.write_formula(3, 0, "=A2/A3", None, result)
        return tmp_path / "t.xlsx"

    assert read(with_result(0.5))["v"].tolist() == [1, 2, 0.5]
    with pytest.raises(ValueError, match="row 4, column 'v': '#DIV/0!' is not a number"):
        read(with_result("#DIV/0!"))
    openpyxl.load_workbook(tmp_path / "t.xlsx").save(tmp_path / "uncalculated.xlsx")
    with pytest.raises(ValueError, match="formula without a result in cell A4"):
        read(tmp_path / "uncalculated.xlsx")


def test_rows_beyond_the_stated_dimensions_are_read(save, tmp_path):
    with (
        zipfile.ZipFile(save([HEADER, *BODY])) as old,
        zipfile.ZipFile(tmp_path / "u.xlsx", "w") as new,
    ):
        assert b"A1:C4" in old.read("xl/worksheets/sheet1.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:C4", b"A1:B2"))
    pd.testing.assert_frame_equal(read(tmp_path / "u.xlsx"), EXPECTED)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_labels_are_written_beside_the_cells_of_every_part(save, tmp_path, monkeypatch, name):
    monkeypatch.setattr(sheet, "BLOCK_BYTES", 2 * 3 * 8)
    write_table(save([HEADER, *BODY]), da.arange(3, chunks=2), tmp_path / name)
    found = (pd.read_csv if name == "out.csv" else pd.read_parquet)(tmp_path / name)
    expected = pd.DataFrame(BODY, columns=HEADER).assign(cluster=range(3))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_what_is_no_workbook_or_too_large(save, tmp_path, monkeypatch):
    (tmp_path / "text.xlsx").write_text("a,b\n1,2\n")
    with pytest.raises(OSError, match=r"text\.xlsx.*damaged, has a password"):
        read(tmp_path / "text.xlsx")
    with pytest.raises(ValueError, match="is empty"):
        read(save([]))
    book = openpyxl.load_workbook(save([[1]] * 3000))
    book.active["XFD1"] = "stray"
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(ValueError, match="limit of 33,554,432 cells"):
        read(tmp_path / "stray.xlsx")
    monkeypatch.setattr(workbook, "MOST_SHARED_BYTES", 20_000)
    with pytest.raises(ValueError, match=r"limit .* for its xl/sharedStrings"):
        read(save([["x" * 30_000]]))


def test_formulas_that_were_saved_as_zeros_are_pointed_out(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.add_worksheet().write_row(0, 0, ["Survey year", 2024])
        page = book.add_worksheet()
        page.write_column(0, 0, ["v", 1, 2])
        page.write_column(0, 1, ["twice", "=A2*2", "=A3*2"])
    with pytest.warns(UserWarning, match="read the sheet 'Sheet2'|column B all give 0") as caught:
        assert read(tmp_path / "t.xlsx")["v"].tolist() == [1, 2]
    assert len(caught) == 2
