import dask.array as da
import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from kexp_dask.selection import select_k
from tests import reference

X = np.exp(reference.skewed_blobs(3000, gap=5)[0] / 5) * [1, 300, 0.01] - [20, 0, 0]


def fit(rows, **params):
    return kx.fit(rows, 3, **{"scale": "log", "random_state": 0} | params)


@pytest.mark.parametrize("method", reference.METHODS)
def test_is_a_fit_to_standard_scores_of_logarithms(method):
    low, high = np.quantile(X, [0.001, 0.999], axis=0, method="inverted_cdf")
    start = np.quantile(X, [0.2, 0.5, 0.8], axis=0)
    steps = (np.vstack([start, X]) - low) / (X.clip(low, high).std(axis=0) / 2)
    logged_start, logs = np.split(np.sign(steps) * np.log1p(np.abs(steps)), [3])
    model = fit(da.from_array(X, 700), method=method, init=start)
    plain = fit(logs, method=method, init=logged_start, scale="standard")
    np.testing.assert_allclose(model.transform(X), plain.transform(logs), 1e-6, 1e-9)
    np.testing.assert_allclose(
        model.transform(model.cluster_centers_), plain.transform(plain.cluster_centers_), 1e-6, 1e-9
    )


def test_stored_units_and_nodata_change_nothing():
    stored = (1000 + 20 * X / X.std(axis=0)).astype(np.uint16)
    stored[::7, 1] = 0
    attrs = {"scale_factor": -0.5, "add_offset": 3.0, "_FillValue": 0}
    packed = fit(xr.DataArray(stored, dims=("row", "band"), attrs=attrs), tau=0.5)
    plain = fit(np.where(stored == 0, np.nan, 3 - 0.5 * stored), tau=0.5)
    np.testing.assert_array_equal(packed.labels_, plain.labels_)
    np.testing.assert_allclose(packed.cluster_centers_, plain.cluster_centers_, 1e-5)


def test_new_values_far_below_the_fit_keep_their_order():
    losses = fit(X).transform(X.min(axis=0) - np.logspace(0, 30, 7)[:, None])
    assert np.all(np.diff(losses[:, 0]) > 0)


def test_select_k_scores_the_logarithms():
    table = select_k(X, [3], "oriented", scale="log", random_state=0).table
    model = fit(X, method="oriented")
    assert table.objective[3] == pytest.approx(model.inertia_, rel=0.01)
    assert adjusted_rand_score(reference.skewed_blobs(3000, gap=5)[1], model.labels_) > 0.8
