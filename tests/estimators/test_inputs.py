import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import kexp_dask as kx
from tests import reference

X = np.round(10 * reference.skewed_blobs()[0] + 200).astype(np.uint16)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def fit(data, sample_weight=None, **params):
    return kx.fit(data, 3, sample_size=80, random_state=0, sample_weight=sample_weight, **params)


@pytest.fixture(scope="module")
def expected():
    return fit(X)


def stored(path, array=X, **options):
    zarr.create_array(path, data=array, chunks=(128, 2), **options)
    return path


def memory_mapped(path):
    np.save(path / "x.npy", X)
    return np.load(path / "x.npy", mmap_mode="r")


EAGER = {
    "list": lambda _: X.tolist(),
    "objects": lambda _: X.astype(object),
    "memmap": memory_mapped,
    "masked": lambda _: np.ma.array(X),
    "pandas": lambda _: FRAME,
    "pandas mixed": lambda _: FRAME.astype({"a": "Int64", "b": "float32"}),
}
LAZY = {
    "zarr array": lambda path: zarr.open(stored(path / "x.zarr")),
    "zarr path": lambda path: stored(path / "x.zarr"),
    "zarr v2 text path": lambda path: str(stored(path / "x.zarr", zarr_format=2)),
    "from_zarr": lambda path: da.from_zarr(stored(path / "x.zarr")),
    "dask frame": lambda _: dd.from_pandas(FRAME, npartitions=4),
    "dask nullable": lambda _: dd.from_pandas(FRAME.astype("UInt16"), npartitions=4),
    "empty chunks": lambda _: da.from_array(X, ((0, 200, 0, 0, 400, 0), 3)),
    "unknown lengths": lambda _: (both := da.from_array(np.vstack([0 * X, X]), (250, 2)))[
        both[:, 0] > 0
    ],
    "shared parents": lambda _: da.from_array(X, 70).map_blocks(np.copy).rechunk((45, 2)),
}


@pytest.mark.parametrize("kind", [*EAGER, *LAZY])
def test_every_kind_of_table_gives_the_same_model(kind, expected, tmp_path):
    data = (EAGER | LAZY)[kind](tmp_path)
    model = fit(data)
    np.testing.assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-9)
    for labels in model.labels_, model.predict(data):
        assert isinstance(labels, da.Array if kind in LAZY else np.ndarray)
        np.testing.assert_array_equal(np.asarray(labels), expected.labels_)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("axis", [0, 1, 3, -1])
def test_features_along_any_axis(axis, lazy, expected):
    cube = np.ascontiguousarray(np.moveaxis(X.reshape(4, 10, 15, 3), -1, axis))
    cube = da.from_array(cube, chunks=(2, 4, 7, 2)) if lazy else cube
    model = fit(cube, feature_dim=axis)
    np.testing.assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-9)
    np.testing.assert_array_equal(model.labels_, expected.labels_.reshape(4, 10, 15))
    np.testing.assert_allclose(
        model.transform(cube), expected.transform(X).reshape(4, 10, 15, 3), 1e-5
    )


def test_a_band_first_array_is_refused_but_a_hyperspectral_cube_is_not():
    with pytest.raises(ValueError, match="feature_dim=0"):
        fit(X.T.reshape(3, 20, 30))
    assert fit(np.random.default_rng(0).random((8, 9, 20))).n_features_in_ == 20


@pytest.mark.parametrize(
    "wrap", [list, pd.Series, lambda w: da.from_array(w, 99), lambda w: dd.from_array(w, 77)]
)
def test_weights_in_any_container(wrap):
    weights = np.random.default_rng(0).random(len(X))
    model = fit(dd.from_pandas(FRAME, npartitions=3), wrap(weights))
    np.testing.assert_allclose(model.cluster_centers_, fit(X, weights).cluster_centers_, rtol=1e-9)


def test_nodata_per_feature_and_from_attributes(tmp_path):
    rows = X.copy()
    rows[:5, 0], rows[5:12, 1], rows[12:14, 2] = 7, 9, 7
    assert fit(rows, nodata=7).n_skipped_ == 7
    assert fit(rows, nodata=[7, 9, None]).n_skipped_ == 12
    path = stored(tmp_path / "x.zarr", rows, attributes={"nodata": 9})
    assert fit(path).n_skipped_ == fit(zarr.open(path)).n_skipped_ == 7
    assert fit(path, nodata=[7, None, None]).n_skipped_ == 5


@pytest.mark.parametrize("nodata", [-9999.9, -3.4028235e38])
def test_nodata_is_compared_in_the_stored_precision(nodata):
    rows = X.astype(np.float32)
    rows[:4] = nodata
    assert fit(rows, nodata=nodata).n_skipped_ == fit(rows, 2, nodata=nodata).n_skipped_ == 4


def test_nodata_is_compared_in_each_columns_own_precision():
    frame = FRAME.astype({"a": "float32", "b": "float64"})
    frame.loc[:3, "a"] = np.float32(-9999.9)
    for data in frame, frame.to_xarray():
        model = fit(data, nodata=-9999.9)
        assert model.n_skipped_ == np.sum(model.predict(data[["c", "b", "a"]]) < 0) == 4


@pytest.mark.parametrize(("zarr_format", "dtype"), [(3, "f4"), (2, "f4"), (2, "i2")])
def test_a_zarr_array_that_xarray_wrote_keeps_its_nodata(tmp_path, zarr_format, dtype):
    cube = xr.Dataset({"v": (("row", "band"), np.vstack([X, np.full((7, 3), np.nan)]))})
    encoding = {"v": {"_FillValue": -9999, "dtype": dtype}}
    cube.to_zarr(tmp_path, encoding=encoding, zarr_format=zarr_format, consolidated=False)
    assert fit(zarr.open_array(tmp_path / "v")).n_skipped_ == 7


def test_signed_storage_of_unsigned_values():
    rows = np.vstack([X // 2, [255] * 3]).astype(np.uint8)
    attrs = {"_Unsigned": "true", "_FillValue": -1}
    model = fit(xr.DataArray(rows.view(np.int8), dims=("row", "band"), attrs=attrs))
    np.testing.assert_array_equal(model.cluster_centers_, fit(rows, nodata=255).cluster_centers_)


def test_a_list_of_masked_rows():
    assert fit(list(np.ma.masked_greater(X, 400))).n_skipped_ == np.any(X > 400, axis=1).sum() > 0


def test_a_zarr_fill_value_is_data(tmp_path):
    rows = np.vstack([np.zeros((128, 3), X.dtype), X])
    assert fit(stored(tmp_path / "x.zarr", rows, fill_value=0)).n_skipped_ == 0


def test_columns_are_matched_by_name(expected):
    model = fit(FRAME)
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(model.predict(FRAME[["c", "a", "b"]]), expected.labels_)
    lazy = dd.from_pandas(FRAME[["b", "c", "a"]], npartitions=2)
    np.testing.assert_array_equal(np.asarray(model.predict(lazy)), expected.labels_)
    with pytest.raises(ValueError, match="missing: b; not in the model: z"):
        model.predict(FRAME.rename(columns={"b": "z"}))
    assert not hasattr(model.fit(X), "feature_names_in_")


def test_predicting_nothing(expected):
    assert expected.predict(X[:0]).shape == (0,)
    assert expected.transform(X[:0]).shape == (0, 3)


def test_the_input_is_left_alone():
    rows, weights = np.where(X > 400, np.nan, X), np.full(len(X), 0.5)
    before = rows.copy()
    fit(rows, weights, scale="standard")
    np.testing.assert_array_equal(rows, before)
    assert np.all(weights == 0.5)
