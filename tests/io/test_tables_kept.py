"""What a labelled Parquet file keeps of its source, and workbooks in the Strict form."""

import datetime
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

import kexp_dask as kx
from kexp_dask.io.tables import read_table, write_table

POINTS = shapely.points(np.random.default_rng(0).uniform(0, 500, (6, 2)))
COLUMN = {"encoding": "WKB", "geometry_types": ["Point"], "bbox": [0, 0, 500, 500]}
COLUMN["crs"] = pyproj.CRS(32633).to_json_dict()


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def geoparquet(path, **column):
    geo = {"version": "1.1.0", "primary_column": "geom", "columns": {"geom": COLUMN | column}}
    table = pa.table({"a": np.arange(6.0), "geom": shapely.to_wkb(POINTS)})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path, row_group_size=4)
    return geo


def labelled(source, path):
    write_table(source, read_table(source).to_dask_array(lengths=True)[:, 0].astype("i4"), path)
    return path


def geo_of(path):
    return json.loads(pq.read_metadata(path).metadata[b"geo"])


@pytest.mark.parametrize("suffix", ["parquet", "geoparquet"])
def test_geoparquet_stays_geoparquet(suffix):
    geo = geoparquet(f"a.{suffix}")
    result = pq.read_table(labelled(f"a.{suffix}", f"b.{suffix}"))
    assert geo_of(f"b.{suffix}") == geo
    assert shapely.equals(shapely.from_wkb(result["geom"].to_pylist()), POINTS).all()
    assert result["cluster"].to_pylist() == list(range(6))


def test_a_folder_does_not_take_the_bounds_and_kinds_of_its_first_file(tmp_path):
    (tmp_path / "parts").mkdir()
    geoparquet("parts/0.parquet")
    geoparquet("parts/1.parquet", bbox=[0, 0, 900, 900], geometry_types=["Polygon"])
    column = geo_of(labelled("parts", "b.parquet"))["columns"]["geom"]
    assert column == {"encoding": "WKB", "geometry_types": [], "crs": COLUMN["crs"]}


def test_shapes_become_wkt_in_a_csv_file():
    geoparquet("a.parquet")
    texts = pd.read_csv(labelled("a.parquet", "b.csv"))["geom"]
    assert shapely.equals_exact(shapely.from_wkt(texts), POINTS, 1e-9).all()


@pytest.mark.parametrize(
    "index",
    [pd.Index(list("xyz"), name="plot"), pd.Index([7, 3, 5]), pd.RangeIndex(4, 7)],
    ids=["named", "unnamed", "range"],
)
def test_pandas_gets_its_index_and_types_back(index):
    frame = pd.DataFrame({"a": [0.0, 1.0, 2.0], "kind": pd.Categorical(list("aba"))}, index)
    frame.to_parquet("a.parquet")
    result = pd.read_parquet(labelled("a.parquet", "b.parquet"))
    pd.testing.assert_frame_equal(result, frame.assign(cluster=np.arange(3, dtype="i4")))


def test_a_strict_workbook_is_read_like_any_other():
    book = openpyxl.Workbook(iso_dates=True)
    day = datetime.date(2024, 1, 31)
    for row in ("date", "a", "b"), (day, 1.5, 2), (day, 2.5, 3):
        book.active.append(row)
    book.save("usual.xlsx")
    with zipfile.ZipFile("usual.xlsx") as usual, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in usual.namelist():
            text = usual.read(name).decode()
            for part in "spreadsheetml/{}main", "officeDocument/{}relationships":
                old = f"schemas.openxmlformats.org/{part.format('2006/')}"
                text = text.replace(old, f"purl.oclc.org/ooxml/{part.format('')}")
            strict.writestr(name, text)
    with pytest.warns(match="date"):
        frame = kx.open_data("strict.xlsx").compute()
    assert frame.to_dict("list") == {"a": [1.5, 2.5], "b": [2, 3]}


def test_an_empty_workbook_is_called_empty(tmp_path):
    (tmp_path / "a.xlsx").touch()
    with pytest.raises(ValueError, match="is empty"):
        kx.open_data("a.xlsx")
