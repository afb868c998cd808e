import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import kexp_dask as kx

X = np.random.default_rng(0).random((40, 2))


def fail(block):
    raise AssertionError("the data was read")


UNREADABLE = da.from_array(X, 10).map_blocks(fail, meta=X[:0])


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        *[
            ("expectiles", "tau", tau)
            for tau in (0, 1, -0.2, np.nan, "auto", None, [0.5] * 3, [[0.5] * 3] * 2)
        ],
        *[("expectiles", "n_clusters", k) for k in (0, 2.5, "3", True, 10_001)],
        *[
            ("expectiles", "init", init)
            for init in ("best", np.ones((2, 2)), np.full((3, 2), np.nan), len)
        ],
        ("expectiles", "n_init", 0),
        ("expectiles", "sample_size", 2),
        ("expectiles", "max_iter", 0),
        ("expectiles", "tol", -1),
        ("expectiles", "scale", "robust"),
        ("expectiles", "nodata", [1, 2, 3]),
        ("expectiles", "nodata", "none"),
        ("expectiles", "feature_dim", 2),
        ("expectiles", "feature_dim", "band"),
        ("expectiles", "cache", "yes"),
        ("expectiles", "checkpoint", 3),
        ("expectiles", "random_state", -1),
        ("expectiles", "sample_weight", -np.ones(40)),
        ("expectiles", "sample_weight", np.full(40, np.nan)),
        ("expectiles", "sample_weight", np.ones(39)),
        ("expectiles", "sample_weight", ["a"] * 40),
        ("expectiles", "variant", "VS"),
        ("fuzzy", "m", 1),
        ("fuzzy", "m", 1e4),
        ("quantiles", "variant", "vs"),
        ("linex", "a", [1, 2, 3]),
        ("linex", "a", np.inf),
        ("linex", "weighting", "linear"),
        ("linex", "beta", 0.5),
    ],
)
def test_bad_parameters_are_named_before_any_read(method, name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        kx.fit(UNREADABLE, method=method, **{"n_clusters": 3, name: value})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[:0], "no valid rows"),
        (X * np.nan, "no valid rows"),
        (da.from_array(X * np.nan, 7), "no valid rows"),
        (X[:2], "fewer valid rows than clusters"),
        (np.vstack([X[:2], X * np.inf]), "n_samples=2, n_clusters=3"),
        (X[:, 0], "Reshape"),
        (X[:, :0], "0 feature"),
        (X.astype(str), "text"),
        (da.from_array(X.astype(str)), "text"),
        (X * 1j, "Complex"),
        (da.from_array(X * 1j), "Complex"),
        (X.astype("M8[s]"), "datetime"),
        (pd.DataFrame({"x": X[:, 0], "site": "a"}), "site"),
        (da.zeros((5, 100_001)), "limit of 100,000"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        kx.fit(data, 3)


def test_lazy_negative_weights():
    with pytest.raises(ValueError, match=r"sample_weight.*-1"):
        kx.fit(X, 3, sample_weight=da.arange(-1, 39, chunks=9), sample_size=3)


@pytest.mark.parametrize("reshape", [lambda b: np.tile(b, 9), lambda b: b[:, :1], lambda b: b[:5]])
def test_chunks_that_are_not_as_declared(reshape):
    wrong = da.from_array(X, 10).map_blocks(reshape, dtype=float)
    for use in kx.KExpectiles(2).fit, lambda rows: kx.fit(X, 2).predict(rows).compute():
        with pytest.raises(ValueError, match=r"declares \(10, 2\)"):
            use(wrong)


@pytest.mark.filterwarnings("ignore:Only")
@pytest.mark.parametrize("scale", [None, "standard"])
def test_a_fill_value_that_was_clustered_is_pointed_out(scale):
    with pytest.warns(match="nodata"):
        kx.fit(np.vstack([X, [-3.4e38, -3.4e38]]), 3, scale=scale)


def test_another_kind_of_spreadsheet_is_to_be_saved_as_csv():
    with pytest.raises(ValueError, match="save it as CSV"):
        kx.fit("book.ods")


def test_an_unknown_method_lists_the_known():
    with pytest.raises(ValueError, match=r"method must be one of.*'linex'"):
        kx.fit(X, method="kmeans")


def test_other_number_of_features_at_predict():
    with pytest.raises(ValueError, match="X has 2 features, but KExpectiles is expecting 1"):
        kx.fit(X[:, :1], 2).predict(UNREADABLE)


def test_a_zarr_group_lists_its_arrays(tmp_path):
    group = zarr.open_group(tmp_path / "scene.zarr")
    group.create_array("pixels", data=X)
    group.create_array("quality", data=X[:7, 0])
    for data in group, tmp_path / "scene.zarr":
        with pytest.raises(ValueError, match=r"pixels.*quality"):
            kx.fit(data)


def test_an_undeclared_float_nodata_is_pointed_out():
    rows = np.tile(X, (2000, 1)).astype(np.float32)
    rows[777] = np.finfo(np.float32).min
    with pytest.raises(ValueError, match="nodata"):
        kx.fit(rows, 3, sample_size=20, random_state=0)
