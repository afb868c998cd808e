"""A fit on cached blocks keeps its last pass's labels, which must be those of `predict`."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=(6000, 4)).astype("f4")
X[::41, 2] = np.nan


def counting(reads, chunks=(700, 0, 2300, 3000)):
    def read(block):
        reads.append(len(block))
        return block

    return da.from_array(X, (chunks, -1)).map_blocks(read, meta=X[:0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"max_iter": 1},
        {"method": "scaled"},
        {"missing": "partial"},
        {"init": X[1:6]},
        {"n_clusters": 129, "tol": 1e-2},
        {"n_clusters": 200, "tol": 1e-2},
    ],
    ids=str,
)
def test_labels_need_no_second_reading(params):
    reads = []
    settings = {"n_clusters": 5, "sample_size": 2000, "random_state": 0} | params
    model = kx.fit(counting(reads), cache=True, **settings)
    reads.clear()
    labels = model.labels_.compute()
    assert not reads
    assert labels.dtype == np.int32
    assert_array_equal(labels, model.predict(X))
    assert_array_equal(np.bincount(labels[labels >= 0]), model.counts_)


@pytest.mark.parametrize("params", [{"cache": False}, {"method": "fuzzy"}], ids=str)
def test_otherwise_they_are_read_again(params):
    reads = []
    model = kx.fit(counting(reads), 3, random_state=0, **params)
    reads.clear()
    assert_array_equal(model.labels_.compute(), model.predict(X))
    assert sum(reads) == len(X)


def test_tasks_in_other_processes_cannot_leave_labels_behind():
    with dask.config.set(scheduler="processes", num_workers=1):
        model = kx.fit(da.from_array(X, (3000, -1)), 2, cache=True, tol=1, random_state=0)
    assert_array_equal(model.labels_.compute(), model.predict(X))


def test_blank_chunks_and_rows_without_weight_are_labelled_as_by_predict():
    usable = np.ones((60, 100), bool)
    usable[:30, :50] = False
    scene = xr.DataArray(
        X.reshape(60, 100, 4), {"valid_mask": (("y", "x"), usable)}, ("y", "x", "band")
    ).chunk(y=30, x=50)
    weights = RNG.integers(0, 3, usable.shape)
    model = kx.KExpectiles(4, cache=True, random_state=0).fit(scene, sample_weight=weights)
    assert np.all(model.labels_[:30, :50] == -1)
    xr.testing.assert_identical(model.labels_, model.predict(scene))
