import itertools
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from kexp_dask.extremes import (
    ExtremesKMeans,
    ExtremesKMedoids,
    VaRKMeans,
    make_scenario,
    value_at_risk,
)
from kexp_dask.extremes.elbow import elbow_curve
from tests.extremes.reference import dissimilarities

Y = make_scenario("C", 1000, random_state=0)[0]
KINDS = [ExtremesKMeans, ExtremesKMedoids, VaRKMeans]
QUICK = {"n_init": 5, "random_state": 0}


@pytest.mark.parametrize("alpha", [0, 0.3, 1])
def test_centres_are_member_means_and_inertia_is_the_papers_objective(alpha):
    model = ExtremesKMeans(4, alpha=alpha, **QUICK).fit(Y)
    features, labels = model.features_, model.labels_
    for name in ("scedasis", "gamma"):
        means = [features[name].values[labels == k].mean(axis=0) for k in range(4)]
        np.testing.assert_allclose(getattr(model, f"{name}_"), means, atol=1e-12)
    expected = dissimilarities(features, model.scedasis_, model.gamma_, alpha)
    np.testing.assert_allclose(model.transform(Y), expected, atol=1e-12)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_array_equal(model.counts_, np.bincount(labels))
    assert model.inertia_ == pytest.approx(expected.min(axis=1).sum())
    assert model.score(Y) == -model.inertia_


def test_the_index_alone_is_scikit_learns_k_means_from_the_same_start():
    start = np.column_stack([np.ones((2, 101)), [0.9, 0.5]])
    model = ExtremesKMeans(2, alpha=0, init=start, tol=0).fit(Y)
    other = KMeans(2, init=start[:, -1:], tol=0).fit(model.features_["gamma"].values[:, None])
    np.testing.assert_allclose(model.gamma_, other.cluster_centers_[:, 0])
    np.testing.assert_array_equal(model.labels_, other.labels_)


def test_value_at_risk_centres_are_geometric_means_and_see_the_scale():
    pareto = 1 + np.random.default_rng(0).pareto(3, (12, 3000))
    pareto[6:] *= 10
    model = VaRKMeans(2, level=0.99, **QUICK).fit(pareto)
    assert model.labels_.tolist() == [0] * 6 + [1] * 6
    logs = np.log(value_at_risk(model.features_, 0.99).values).reshape(2, 6, -1)
    np.testing.assert_allclose(model.value_at_risk_, np.exp(logs.mean(axis=1)))
    assert model.inertia_ == pytest.approx(np.trapezoid(6 * logs.var(axis=1), dx=0.01).sum())
    again = VaRKMeans(2, level=0.99, init=model.cluster_centers_[::-1]).fit(pareto)
    np.testing.assert_array_equal(again.labels_, 1 - model.labels_)


@pytest.mark.parametrize(("dissimilarity", "combine"), [("convex", np.add), ("max", np.maximum)])
@pytest.mark.parametrize(("norm", "power"), [("l1", 1), ("l2", 2)])
def test_medoids_are_the_best_of_all_triples(dissimilarity, combine, norm, power):
    model = ExtremesKMedoids(3, alpha=0.1, dissimilarity=dissimilarity, norm=norm, **QUICK).fit(Y)
    features = model.features_
    curves, gamma = features["scedasis"].values, features["gamma"].values
    matrix = dissimilarities(features, curves, gamma, 0.1, power, combine)
    triples = np.array(list(itertools.combinations(range(30), 3)))
    assert model.inertia_ == pytest.approx(matrix[:, triples].min(axis=2).sum(axis=0).min())
    np.testing.assert_array_equal(model.medoids_, Y[model.medoid_indices_])
    np.testing.assert_array_equal(model.gamma_, gamma[model.medoid_indices_])
    assert model.labels_[model.medoid_indices_].tolist() == [0, 1, 2]


def test_medoids_of_samples_find_the_clusters():
    many, truth = make_scenario("C", 2000, n_series=300, random_state=0)
    model = ExtremesKMedoids(3, sample_size=40, random_state=0).fit(da.from_array(many, (70, 900)))
    assert adjusted_rand_score(truth, model.labels_.compute()) == 1
    np.testing.assert_array_equal(model.medoids_, many[model.medoid_indices_])


@pytest.mark.parametrize("kind", KINDS)
def test_unusable_series_are_skipped_with_one_warning(kind):
    bad = np.array([np.full(1000, 3.0), np.full(1000, np.nan), -np.abs(Y[0]) - 1, Y[1]])
    bad[3, 5:] = np.nan
    with pytest.warns(UserWarning, match="4 of 34.*2 too short.*1 constant.*1 with no pos") as seen:
        model = kind(3, **QUICK).fit(np.vstack([Y, bad]))
    assert [warning.filename for warning in seen] == [__file__]
    assert (model.n_skipped_, model.labels_[30:].tolist()) == (4, [-1] * 4)
    assert model.inertia_ == pytest.approx(kind(3, **QUICK).fit(Y).inertia_)
    with pytest.raises(ValueError, match="0 usable series, fewer than n_clusters=3"):
        kind(3).fit(bad)


@pytest.mark.parametrize("kind", KINDS)
def test_fewer_distinct_series_than_clusters(kind):
    with pytest.warns(ConvergenceWarning, match="1 of 3 clusters have no members"):
        model = kind(3, **QUICK).fit(Y[[0, 0, 15, 15]])
    assert np.isfinite(model.cluster_centers_).all()


@pytest.mark.parametrize("kind", KINDS)
def test_save_pickle_and_clone(kind, tmp_path):
    prices = np.exp(-np.cumsum(Y.clip(max=50), axis=1) / 100)
    model = kind(3, losses=True, bandwidth=0.2, **QUICK).fit(da.from_array(prices, (8, 300)))
    model.save(tmp_path / "model.json")
    loaded = kx.load(tmp_path / "model.json")
    assert loaded.get_params() == model.get_params()
    for copy in (loaded, pickle.loads(pickle.dumps(model)), clone(model).fit(prices)):
        np.testing.assert_array_equal(copy.predict(prices), model.labels_)
        np.testing.assert_allclose(copy.cluster_centers_, model.cluster_centers_)
        np.testing.assert_allclose(copy.scale_, model.scale_)
    with pytest.raises(NotFittedError):
        clone(model).predict(prices)


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_predict_series_of_another_length(kind):
    # Each is kind(3, grid=11, bandwidth=0.2, random_state=0), fitted to scenario C with seed 0.
    model = kx.load(Path(__file__).parent / "fixtures" / f"{kind.__name__}-v1.json")
    new, truth = make_scenario("C", 8000, random_state=1)
    assert type(model) is kind
    assert adjusted_rand_score(truth, model.predict(new)) == 1


def test_a_checkpoint_resumes_only_the_same_fit(tmp_path):
    model = ExtremesKMeans(3, checkpoint=tmp_path / "fit.json", **QUICK)
    assert model.fit(Y).inertia_ == clone(model).fit(Y).inertia_
    with pytest.raises(ValueError, match="checkpoint of other data"):
        model.set_params(alpha=0.2).fit(Y)


def test_a_cluster_gives_the_bits_of_threads(tmp_path):
    da.from_array(make_scenario("A", 600, n_series=90, random_state=0)[0], (20, 250)).to_zarr(
        tmp_path / "y.zarr"
    )

    def fits():
        models = [kind(4, sample_size=50, **QUICK).fit(tmp_path / "y.zarr") for kind in KINDS]
        return [(m.cluster_centers_, m.scale_, m.inertia_, m.labels_.compute()) for m in models]

    on_threads = fits()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        np.testing.assert_equal(fits(), on_threads)


def test_elbow_holds_the_objective_of_each_fit_and_bends_at_the_true_count():
    curve = elbow_curve(Y, range(1, 6), [0, 0.5], **QUICK)
    assert curve.sel(alpha=0, n_clusters=2) == ExtremesKMeans(2, alpha=0, **QUICK).fit(Y).inertia_
    drops = -curve.sel(alpha=0.5).diff("n_clusters")
    assert drops.sel(n_clusters=3) > 5 * drops.sel(n_clusters=4) > 0


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (ExtremesKMeans, "alpha", 1.5),
        (ExtremesKMeans, "n_clusters", 0),
        (ExtremesKMeans, "init", [[1.0]]),
        (ExtremesKMeans, "tol", -1),
        (VaRKMeans, "level", 95),
        (VaRKMeans, "level", 1),
        (ExtremesKMedoids, "dissimilarity", "min"),
        (ExtremesKMedoids, "norm", 2),
        (ExtremesKMedoids, "sample_size", 10**6),
        (ExtremesKMedoids, "random_state", "x"),
    ],
)
def test_bad_parameters_fail_before_the_input_is_opened(kind, name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        kind(**{name: value}).fit("absent.zarr")
