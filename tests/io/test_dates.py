import numpy as np
import pandas as pd
import pytest

from kexp_dask.io.tables import read_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAYS = pd.DatetimeIndex(["1999-12-01", "1999-12-31", "2000-01-03"], name="Date").as_unit("us")
PRICES = pd.DataFrame({"a": [1.5, np.nan, 3], "b": [4, np.nan, 6]}, index=DAYS)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "p.csv").write_text(content, encoding="utf-8")
        return read_series(tmp_path / "p.csv", **options)

    return read


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y"),
        *("%d-%b-%y", "%A, %B %d, %Y", "%Y-%m-%dT00:00:00+01:00", "%m/%d/%Y 12:00:00 AM"),
    ],
)
def test_spellings_and_row_order_do_not_matter(read, spelling, step):
    pd.testing.assert_frame_equal(read(PRICES[::step].to_csv(date_format=spelling)), PRICES)


@pytest.mark.parametrize("counts", [[36495, 36525, 36528], [944006400, 946598400, 946857600]])
def test_serial_numbers_and_unix_times(read, counts):
    content = PRICES.set_axis(pd.Index(counts, name="Date")).to_csv()
    pd.testing.assert_frame_equal(read(content), PRICES)


def test_parquet(tmp_path):
    PRICES[::-1].to_parquet(tmp_path / "p.parquet")
    pd.testing.assert_frame_equal(read_series(tmp_path / "p.parquet"), PRICES)


def test_the_hour_that_repeats_in_autumn_is_no_duplicate(read):
    frame = read("when,a\n2024-10-27 02:30+01:00,2\n2024-10-27 02:30+02:00,1\n")
    assert frame.index.strftime("%H:%M").tolist() == ["00:30", "01:30"]
    assert frame["a"].tolist() == [1, 2]


def test_ambiguous_day_and_month(read):
    content = "day,a\n01/01/2024,1\n01/02/2024,2\n"
    with pytest.raises(ValueError, match=r"line 3: '01/02/2024'.*--dayfirst or --monthfirst"):
        read(content)
    assert read(content, dayfirst=True).index[1] == pd.Timestamp(2024, 2, 1)
    assert read(content, dayfirst=False).index[1] == pd.Timestamp(2024, 1, 2)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2024-01-30", "line 5: the date '2024-01-30' is also at line 2"),
        ("2024-02-30", "line 5: '2024-02-30' is not a date"),
        ("soon", "line 5: 'soon' is not a date"),
        ("", "line 5: '' is not a date"),
    ],
)
def test_bad_dates_are_reported_with_their_line(read, cell, message):
    with pytest.raises(ValueError, match=f"p.csv, column 'when', {message}"):
        read(f"when,a\n2024-01-30,1\n2024-01-31,2\n\n{cell},3\n")


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("Year,a\n2003,2\n2002,1\n", "2003-01-01"),
        ("month,year,a\nOct,2003,2\nSep,2003,1\n", "2003-10-01"),
        ("year,month,day,a\n2003,1,10,2\n2003,1,9,1\n", "2003-01-10"),
    ],
)
def test_dates_in_separate_columns(read, content, last):
    frame = read(content)
    assert frame.to_dict("list") == {"a": [1, 2]}
    assert frame.index[-1] == pd.Timestamp(last)


def test_a_count_of_steps_is_no_series(read):
    with pytest.warns(UserWarning, match="left out 'time'"):
        assert list(read("time,a\n1,5\n2,4\n")) == ["a"]


def test_an_empty_series_is_kept(read):
    expected = PRICES.assign(c=np.nan)
    pd.testing.assert_frame_equal(read(expected.to_csv()), expected)


def test_without_dates_rows_keep_their_order(read):
    assert read("a,b\n40003,1\n40001,5\n").to_dict("list") == {"a": [40003, 40001], "b": [1, 5]}


def test_columns_choose_the_series_and_among_dates(read):
    content = "Date,paid,a,b\n2024-01-01,2024-03-02,1,2\n2024-01-02,2024-03-01,3,4\n"
    assert read(content, columns=["b"]).to_dict("list") == {"b": [2, 4]}
    assert read(content, columns=["paid", "b"]).to_dict("list") == {"b": [4, 2]}


def test_london_prices_equal_pandas(data_dir):
    expected = pd.read_csv(data_dir / "lse.csv.gz", index_col=0, parse_dates=True)
    frame = read_series(data_dir / "lse.csv.gz")
    pd.testing.assert_frame_equal(frame, expected.astype(float), check_index_type=False)
