import csv

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from kexp_dask.io.tables import check_table_suffix, read_table, text, write_frame, write_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SOURCE = 'zip,Cluster,=x\n007,"a\nb",-1.50\n010,=1+1,\n123,@é,2\n124,NA,3\n'


def label(tmp_path, content, name, *, fuzzy=False):
    """Labels rows by the sign of their last column, in chunks of unknown length."""
    source = tmp_path / "in.csv"
    source.write_bytes(content.encode())
    x = read_table(source).to_dask_array()[:, -1]
    labels = da.where(da.isnan(x), -1, x > 0).astype(np.int32)
    shares = da.stack([x / 4, 1 - x / 4], axis=1, allow_unknown_chunksizes=True) if fuzzy else None
    write_table(source, labels, tmp_path / name, memberships=shares)
    return tmp_path / name


def cells(path, delimiter=","):
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize(("name", "delimiter"), [("out.csv", ","), ("out.tsv", "\t")])
def test_text_stays_as_it_was_and_never_runs(tmp_path, monkeypatch, name, delimiter):
    monkeypatch.setattr(text, "BLOCK_BYTES", 16)
    assert cells(label(tmp_path, SOURCE, name), delimiter) == [
        ["zip", "Cluster", "'=x", "cluster_2"],
        ["007", "a\nb", "-1.50", "0"],
        ["010", "'=1+1", "", "-1"],
        ["123", "'@é", "2", "1"],
        ["124", "NA", "3", "1"],
    ]


def test_parquet_has_numbers_only_where_nothing_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 8)
    content = "zip,n,who,x\n123,1,=a,2\n124,,NA,3\n007,3,c,-1.5\n"
    assert pq.read_table(label(tmp_path, content, "out.parquet")).to_pydict() == {
        "zip": ["123", "124", "007"],
        "n": [1, None, 3],
        "who": ["=a", "NA", "c"],
        "x": [2, 3, -1.5],
        "cluster": [1, 1, 0],
    }


def test_memberships_follow_the_decimal_mark_of_the_source(tmp_path):
    assert cells(label(tmp_path, "Title\na;x\nb;-0,5\nc;\nd;1\n", "o.csv", fuzzy=True), ";") == [
        ["a", "x", "cluster", "membership_0", "membership_1"],
        ["b", "-0,5", "0", "-0,125", "1,125"],
        ["c", "", "-1", "", ""],
        ["d", "1", "1", "0,25", "0,75"],
    ]


def test_parquet_source(tmp_path):
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-01-31"]), "tags": [["a"]], "x": [-0.5]})
    frame.to_parquet(tmp_path / "in.parquet")
    for name in ("out.csv", "out.parquet"):
        write_table(tmp_path / "in.parquet", da.ones(1, dtype=np.int32), tmp_path / name)
    assert cells(tmp_path / "out.csv")[1] == ["2024-01-31", "['a']", "-0.5", "1"]
    written = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(written, frame.assign(cluster=np.int32(1)))


@pytest.mark.parametrize(
    ("labels", "name", "message"),
    [
        (da.zeros(3), "out.csv", "4 rows where there are 3 labels"),
        (da.zeros(4, chunks=2), "out.csv", "one chunk for each"),
        (da.zeros(4), "in.csv", "input"),
        (da.zeros(4), "out.xlsx", "out.xlsx.*.csv"),
    ],
)
def test_a_failure_changes_nothing(tmp_path, labels, name, message):
    source = tmp_path / "in.csv"
    source.write_bytes(SOURCE.encode())
    with pytest.raises(ValueError, match=message):
        write_table(source, labels, tmp_path / name)
    assert list(tmp_path.iterdir()) == [source]
    assert source.read_bytes() == SOURCE.encode()


def test_write_frame(tmp_path):
    frame = pd.DataFrame({"+g": [-1e-9, np.nan], 7: ["-a", 1]}, pd.Index(["=A", "-"], name="s"))
    write_frame(frame, tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv") == [
        ["s", "'+g", "7"],
        ["'=A", "-1e-9", "'-a"],
        ["-", "", "1"],
    ]
    write_frame(frame, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["s"].tolist() == ["=A", "-"]


def test_suffix_is_checked_without_writing():
    check_table_suffix("nowhere/out.CSV")
    with pytest.raises(ValueError, match=r"out\.tif"):
        check_table_suffix("out.tif")
