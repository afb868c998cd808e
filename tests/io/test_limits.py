"""What is beyond a limit is refused in little memory, and what is within it still opens."""

import json
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import zarr

import kexp_dask as kx
from kexp_dask.estimators.persistence import MODEL_FILE
from kexp_dask.estimators.validation import MOST_CENTER_VALUES
from kexp_dask.io.storage import json_limits
from kexp_dask.io.tables import read_series, read_table, table, text

MODEL = Path(__file__).parents[1] / "fixtures" / "model-v1-expectiles.json"
HEAD = '{"format": "kexp-dask-model", "version": 1, "x": ['


@contextmanager
def refused(reason, megabytes=200):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=reason):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("start", "cell", "count", "n_rows", "reason"),
    [
        ("", "1.5,", 110_000, 2, "110,001 columns of numbers, above the limit of 100,000"),
        ("", "15;", 1_300_000, 2, "limit of 500,000 columns"),
        ("", "1.5,", 5_000_000, 1, "no whole row of data in its first 8 MB"),
        ("a,b\n" + '"1",2\n' * 9, "1.5,", 13_000_000, 1, "line 11: .* limit of 32 MB"),
    ],
    ids=["features", "columns", "first line", "later line"],
)
def test_wide_text(tmp_path, monkeypatch, start, cell, count, n_rows, reason):
    (tmp_path / "t.csv").write_text(start + (cell * count + "1\n") * n_rows)
    monkeypatch.delattr(pyarrow.csv, "read_csv")  # Its memory is not traced.
    with refused(reason):
        read_table(tmp_path / "t.csv")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_only_columns_that_become_features_count(tmp_path, monkeypatch, name):
    for module in (table, text):
        monkeypatch.setattr(module, "MOST_FEATURES", 2)
    write = pyarrow.csv.write_csv if name == "t.csv" else pq.write_table
    columns = {"id": ["a", "b"], "u": [1.5, 2], "v": [3.5, 4]}
    write(pa.table(columns), path := tmp_path / name)
    assert read_table(path).columns.tolist() == ["u", "v"]
    write(pa.table(columns | {"w": [5.5, 6]}), path)
    with pytest.raises(ValueError, match="3 columns of numbers"):
        read_table(path)
    assert read_table(path, columns=["w"]).columns.tolist() == ["w"]
    assert read_series(path).shape == (2, 3)


def write_vrt(path, width, height):
    path.write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}"><GeoTransform>0,1,0,0,0,-1'
        '</GeoTransform><VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    )
    return path


def test_a_raster_may_be_the_earth_at_ten_metres_but_not_endless(tmp_path):
    earth = kx.open_data(write_vrt(tmp_path / "a.vrt", 4_008_000, 2_004_000))
    assert earth.shape == (1, 2_004_000, 4_008_000)
    with refused("limit of 67,108,864 pixels along a side"):
        kx.open_data(write_vrt(tmp_path / "a.vrt", 2 * 10**9, 2 * 10**9))


@pytest.mark.parametrize("shape", [(2 * 10**9, 2 * 10**9), (10**16, 3)])
def test_an_endless_store(tmp_path, shape):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(256, 3), dtype="u1")
    with refused("a.zarr declares a size of .* above the limit"):
        kx.open_data(tmp_path / "a.zarr")


def test_a_first_row_of_five_megabytes(tmp_path):
    (tmp_path / "t.csv").write_text(f'u,shape\n1,"{"1 2," * 1_300_000}"\n2,none\n')
    assert read_table(tmp_path / "t.csv", columns="u")["u"].compute().tolist() == [1, 2]


@pytest.mark.parametrize(
    ("start", "item", "end", "reason"),
    [
        (HEAD, "[],", "0]}", "limit of 8,388,608 lists"),
        (HEAD, "0,", "0]}", "limit of 33,554,432 values"),
        (HEAD + '"', "abcd", '"]}', "limit of 4 MB"),
        (HEAD, "0.125,", "", "not valid JSON"),
        ('{"x": [', "0.125,", "0]}", "lacks the format"),
    ],
)
def test_junk_for_a_model(tmp_path, start, item, end, reason):
    (path := tmp_path / "m.json").write_text(start + item * (70 * 2**20 // len(item)) + end)
    with refused(reason, megabytes=40):
        kx.load(path)
    path.unlink()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_long_model_file_opens_however_it_is_formatted(tmp_path, encoding):
    content = MODEL_FILE.read(MODEL) | {"a_note": np.linspace(0, 1, 200_000)}
    MODEL_FILE.write(content, path := tmp_path / "m.json")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True), encoding)
    assert path.stat().st_size > json_limits.PIECE_BYTES
    np.testing.assert_array_equal(kx.load(path).cluster_centers_, kx.load(MODEL).cluster_centers_)


def test_the_limits_lie_above_the_checkpoint_of_the_largest_fit():
    for method in ("expectiles", "scaled", "fuzzy", "quantiles", "linex"):
        file = MODEL.with_name(f"checkpoint-v1-{method}.json")
        params = json.loads(file.read_text())["state"]["params"]
        centers = np.size(params["centers"])
        tables = [np.array(each) for each in params.values() if np.ndim(each) > 1]
        # A fallback doubles the state, and `init` and `tau` may be tables too.
        values = 2 * sum(each.size / centers for each in tables) + 2
        lists = 2 * sum(each.ndim > 2 for each in tables) + 1
        assert values * MOST_CENTER_VALUES < json_limits.MOST_VALUES
        assert lists * MOST_CENTER_VALUES < json_limits.MOST_CONTAINERS
