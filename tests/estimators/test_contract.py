"""What all estimators promise."""

import pickle
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import kexp_dask as kx
from kexp_dask.estimators.catalogue import OF_ROWS
from tests import reference

KINDS = [getattr(kx, name) for name in OF_ROWS.values()]
X, TRUTH = reference.skewed_blobs()
START = np.array([X[k == TRUTH].mean(axis=0) for k in range(3)]) + 0.3


@pytest.fixture(params=KINDS)
def make(request):
    def build(**params):
        return request.param(**{"n_clusters": 3, "random_state": 0, "scale": None} | params)

    return build


def assert_same_model(first, second, rtol=0.0):
    names = [name for name in vars(first) if name.endswith("_") and not name.startswith("_")]
    for name in set(names) - {"labels_", "n_skipped_", "feature_names_in_"}:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol, err_msg=name)


def expected_failures(_):
    reason = "random seeding draws other rows from repeated data, as in scikit-learn's KMeans"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [kind(n_clusters=3, n_init=2) for kind in KINDS], expected_failed_checks=expected_failures
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_finds_the_classes_in_canonical_order(make):
    model = make().fit(X)
    assert model.converged_
    assert adjusted_rand_score(TRUTH, model.labels_) > 0.95
    assert np.all(np.diff(model.cluster_centers_.sum(axis=1)) > 0)
    assert model.cluster_centers_.dtype == np.float64


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("params", [{}, {"sample_size": 50}, {"init": START, "max_iter": 2}])
def test_results_are_true_of_the_final_centres(make, params):
    model = make(**params).fit(da.from_array(X, chunks=100))
    losses = reference.losses_of(model, X)
    np.testing.assert_allclose(model.transform(X), losses, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(model.labels_, losses.argmin(axis=1))
    np.testing.assert_array_equal(model.counts_, np.bincount(losses.argmin(axis=1)))
    assert model.inertia_ == pytest.approx(reference.objective_of(model, X), rel=1e-10)
    assert model.score(X) == pytest.approx(-model.inertia_, rel=1e-10)


@pytest.mark.parametrize("chunks", [37, (250, 1), (1, 599)])
def test_chunking_does_not_matter(make, chunks):
    chunks = (chunks, 3) if chunks == (1, 599) else chunks
    lazy = make(sample_size=100).fit(da.from_array(X, chunks=chunks))
    assert_same_model(make(sample_size=100).fit(X), lazy, rtol=1e-9)


def test_same_bits_on_any_local_scheduler_and_cache(make):
    lazy = da.from_array(X.astype(np.float32), chunks=17)
    with dask.config.set(scheduler="synchronous"):
        serial = make(sample_size=100, cache=False).fit(lazy)
    assert_same_model(serial, make(sample_size=100, cache=True).fit(lazy))


def test_missing_rows_are_skipped_counted_and_labelled(make):
    junk = np.ma.array(np.ones((130, 3)))
    junk[:70, 0], junk[70:90, 1], junk[90:100, 2], junk[100:110, 1] = np.nan, np.inf, -np.inf, -99
    junk[110:, 2] = np.ma.masked
    messy = da.from_array(np.ma.concatenate([X[:64], junk, X[64:]]), chunks=64, asarray=False)
    model = make(init=START, nodata=-99).fit(messy)
    assert_same_model(make(init=START).fit(X), model, rtol=1e-9)
    assert model.n_skipped_ == 130
    np.testing.assert_array_equal(np.flatnonzero(np.asarray(model.labels_) < 0), range(64, 194))
    assert np.isnan(model.transform(messy).compute()[64:194]).all()


@pytest.mark.parametrize("scale", [None, "standard", "log"])
def test_whole_weights_are_repeated_rows(make, scale):
    weights = np.random.default_rng(1).integers(0, 4, len(X))
    weighted = make(init=START, scale=scale).fit(X, sample_weight=weights)
    repeated = make(init=START, scale=scale).fit(X.repeat(weights, axis=0))
    np.testing.assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_, rtol=1e-8)
    assert weighted.inertia_ == pytest.approx(repeated.inertia_)
    assert weighted.score(X, sample_weight=weights) == pytest.approx(-weighted.inertia_)
    assert weighted.counts_.sum() == len(X)


def test_tiny_weights_act_like_no_weights(make):
    tiny, plain = make().fit(X, sample_weight=np.full(len(X), 2.0**-70)), make().fit(X)
    np.testing.assert_allclose(tiny.cluster_centers_, plain.cluster_centers_, rtol=1e-9)
    assert tiny.inertia_ * 2.0**70 == pytest.approx(plain.inertia_)


@pytest.mark.parametrize(
    ("scale", "scaler"), [("standard", StandardScaler), ("minmax", MinMaxScaler)]
)
def test_scale_is_a_scaler_in_a_pipeline(make, scale, scaler):
    wide = X * [1, 1000, 0.01] + [0, 1e5, -3]
    pipeline = make_pipeline(scaler(), make()).fit(wide)
    model = make(scale=scale).fit(da.from_array(wide, chunks=111))
    expected = pipeline[0].inverse_transform(pipeline[1].cluster_centers_)
    np.testing.assert_allclose(model.cluster_centers_, expected[expected.sum(1).argsort()], 1e-6)
    assert adjusted_rand_score(pipeline.predict(wide), model.predict(wide)) == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [None, "minmax", "standard", "log"])
def test_a_constant_feature_changes_no_label(make, scale, dtype):
    padded = np.column_stack([X, np.full(len(X), 0.1)]).astype(dtype)
    model = make(scale=scale).fit(padded)
    assert model.converged_
    np.testing.assert_allclose(model.cluster_centers_[:, 3], 0.1, rtol=1e-6)
    np.testing.assert_array_equal(model.labels_, make(scale=scale).fit(X).labels_)


@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
@pytest.mark.parametrize("n_distinct", [1, 2])
def test_fewer_distinct_rows_than_clusters(make, n_distinct, dtype):
    rows = np.tile(np.array([[1, 2], [7, 5]], dtype)[:n_distinct], (50, 1))
    with pytest.warns(ConvergenceWarning) as caught:
        model = make(n_clusters=4).fit(rows)
    assert "fewer distinct rows" in str(caught[0].message)
    assert model.converged_
    assert np.isfinite(model.inertia_)
    assert np.isfinite(model.transform(rows)).all()
    np.testing.assert_allclose(model.cluster_centers_[model.labels_], rows)


@pytest.mark.parametrize("n_clusters", [1, 5])
def test_as_many_rows_as_clusters(make, n_clusters):
    model = make(n_clusters=n_clusters).fit(X[:n_clusters])
    np.testing.assert_allclose(model.cluster_centers_[model.labels_], X[:n_clusters])


def test_an_empty_cluster_is_reseeded(make):
    with warnings.catch_warnings(action="error"):
        model = make(init=np.vstack([START[0], START[0], START[1]])).fit(X)
    assert model.counts_.min() > 0


def test_a_rare_distinct_row_outside_the_sample_gets_its_cluster(make):
    rows = np.zeros((5000, 2))
    rows[1234] = 3
    model = make(n_clusters=2, sample_size=10).fit(da.from_array(rows, chunks=900))
    assert model.counts_.tolist() == [4999, 1]


def test_running_out_of_passes_warns(make):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = make(init=START, max_iter=1).fit(X)
    assert (model.n_iter_, model.converged_) == (1, False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tol_zero_ends(make, dtype):
    assert make(tol=0).fit(X.astype(dtype)).converged_


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, "standard"), (np.float64, "standard"), (np.float32, "log")]
)
def test_save_load_and_pickle_repeat_predictions_exactly(make, tmp_path, dtype, scale):
    rows = X.astype(dtype)
    model = make(scale=scale, nodata=[-1, np.nan, np.inf])
    model.fit(da.from_array(rows, chunks=200).map_blocks(lambda block: block))
    model.save(tmp_path / "model.json")
    for copy in kx.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert type(copy) is type(model)
        assert_same_model(model, copy)
        np.testing.assert_array_equal(copy.predict(rows), model.labels_)
        np.testing.assert_array_equal(copy.transform(rows), model.transform(rows))
        assert copy.score(rows) == model.score(rows)
        assert_same_model(model, clone(copy).fit(da.from_array(rows, chunks=200)))


def test_unfitted_models_refuse(make, tmp_path):
    with pytest.raises(NotFittedError):
        make().predict(X)
    with pytest.raises(NotFittedError):
        make().save(tmp_path / "model.json")
