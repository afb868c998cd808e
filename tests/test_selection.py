import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn import metrics as sk
from sklearn.preprocessing import minmax_scale

import kexp_dask as kx
from kexp_dask.selection import extremes_elbow, select_k


def blobs(n_classes, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(4, 1, (60 * n_classes, 5)) + 30 * np.eye(5)[:n_classes].repeat(60, axis=0)


@pytest.mark.parametrize(
    ("method", "n_classes"),
    [
        ("expectiles", 2),
        ("scaled", 3),
        ("fuzzy", 4),
        ("quantiles", 5),
        ("linex", 4),
        ("oriented", 3),
    ],
)
def test_recommends_the_true_number(method, n_classes):
    selection = select_k(blobs(n_classes), range(1, 8), method, n_init=4, random_state=0)
    assert selection.recommended == n_classes
    assert selection.table.index.tolist() == list(range(1, 8))
    assert selection.table.loc[1].isna().tolist() == [False, True, True, True]
    assert f"K = {n_classes}" in str(selection)


@pytest.mark.parametrize("scale", [None, "minmax"])
def test_scores_are_those_of_a_fit(scale):
    X = blobs(3) * [1, 2, 3, 1, 1]
    model = kx.fit(X, 3, tau=0.3, scale=scale, random_state=0)
    seen = minmax_scale(X) if scale else X
    scores = sk.silhouette_score, sk.davies_bouldin_score, sk.calinski_harabasz_score
    expected = [model.inertia_, *(score(seen, model.labels_) for score in scores)]
    table = select_k(X, [3], tau=0.3, scale=scale, random_state=0).table
    assert table.loc[3].tolist() == pytest.approx(expected, rel=1e-4)


def test_reads_each_chunk_once_and_ignores_the_chunking():
    X, reads = blobs(4), []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(X, (60, 5)).map_blocks(read, meta=X[:0])
    first, second = (
        select_k(each, [2, 3, 4], sample_size=99, random_state=1) for each in (lazy, X)
    )
    assert reads == [60] * 4
    assert first.n_rows == 99
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)


def test_honours_nodata_feature_dim_and_stored_scale():
    X = blobs(3).round()
    stored = np.vstack([X * 2, np.full((20, 5), -9)]).astype(np.int16)
    cube = xr.DataArray(stored.T, dims=("wavelength", "pixel"), attrs={"scale_factor": 0.5})
    found = select_k(cube, [2, 3], feature_dim="wavelength", nodata=-9, random_state=0)
    assert found.n_rows == len(X)
    pd.testing.assert_frame_equal(found.table, select_k(X, [2, 3], random_state=0).table)


@pytest.mark.filterwarnings("ignore:Only")
def test_recommends_no_more_clusters_than_distinct_rows():
    assert select_k(np.eye(3).repeat(9, axis=0), range(2, 6), random_state=0).recommended == 3


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"ks": []}, "ks must list"),
        ({"ks": 5}, "ks must list"),
        ({"ks": [0, 2]}, "each of ks"),
        ({"method": "median"}, "method must be one of"),
        ({"n_clusters": 3}, "give the values to try as ks"),
        ({"init": np.eye(5)}, "suit only one K"),
        ({"checkpoint": "state.json"}, "no checkpoint"),
        ({"sample_size": 5}, "sample_size must be"),
        ({"tau": 2}, "tau must lie"),
        ({"ks": [2, 3], "tau": [[0.1], [0.5], [0.9]]}, "tau must be a number or of shape"),
        ({"colour": 1}, "colour"),
    ],
)
def test_bad_parameters_are_refused_before_reading(params, message):
    unreadable = da.ones((100, 5)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=message):
        select_k(unreadable, **params)


def test_extremes_elbow_is_the_objective_of_each_fit():
    Y, _ = kx.extremes.make_scenario("A", 500, random_state=0)
    curve = extremes_elbow(Y, [2, 3], [0.3], random_state=0)
    model = kx.extremes.ExtremesKMeans(3, alpha=0.3, random_state=0).fit(Y)
    assert curve.sel(alpha=0.3, n_clusters=3) == pytest.approx(model.inertia_)


def test_too_few_rows():
    with pytest.raises(ValueError, match="ks goes up to 12, but X has only 2 valid rows"):
        select_k([[0], [1], [np.nan]])
