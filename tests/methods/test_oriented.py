import dask.array as da
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import expectile, multivariate_t
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import kexp_dask as kx
from tests import reference


def slanted(n_rows=3000, seed=0):
    """Three long, parallel classes, which k-means cuts across."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(3, size=n_rows)
    along = rng.normal(0, 2.5, n_rows) + 3 * truth
    across = rng.normal(0, 0.3, n_rows) + 3 * truth
    return np.column_stack([along + across, along - across]), truth


def fit(X, n_clusters=3, **params):
    return kx.OrientedKExpectiles(n_clusters, random_state=0, **params).fit(X)


@pytest.mark.parametrize("tau", [0.5, "adaptive"])
def test_finds_slanted_classes(tau):
    X, truth = slanted()
    assert adjusted_rand_score(truth, fit(X, tau=tau).labels_) > 0.99
    assert adjusted_rand_score(truth, KMeans(3, random_state=0).fit_predict(X)) < 0.7


def test_probabilities_are_those_of_student_densities():
    X = reference.skewed_blobs(gap=2)[0]
    model = fit(X)
    logs = [
        multivariate_t(model.components_ @ center, shape, df=5).logpdf(X @ model.components_.T)
        for center, shape in zip(model.cluster_centers_, model.covariances_, strict=True)
    ]
    expected = softmax(np.transpose(logs) + np.log(model.proportions_), axis=1)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-12)
    np.testing.assert_allclose(model.predict_confidence(X), expected.max(axis=1))


def test_a_centre_is_an_expectile_of_its_tail_weighted_members():
    X = np.random.default_rng(0).gamma(2, size=(500, 1))
    model = fit(X, 1, tau=0.8, tol=0)
    parts = model.cluster_centers_, model.components_, model.covariances_, model.tau_
    pulls = 1 / (5 + reference.oriented_terms(X, *parts)[1][:, 0])
    assert model.cluster_centers_[0, 0] == pytest.approx(expectile(X[:, 0], 0.8, weights=pulls))


def test_adaptive_tau_follows_the_skew():
    X = np.random.default_rng(0).gamma(2, size=(5000, 2)) * [1, -1]
    right, left = fit(X, 1, tau="adaptive").tau_[0]
    assert right < 0.4 < 0.6 < left


@pytest.mark.parametrize("n_rows", [60, 900])
def test_wide_data_keeps_its_bands(n_rows, tmp_path):
    rng = np.random.default_rng(0)
    spectra, truth = rng.uniform(1000, 3000, (3, 200)), rng.integers(3, size=n_rows)
    X = (spectra[truth] + rng.normal(0, 30, (n_rows, 200))).astype(np.uint16)
    model = fit(da.from_array(X, 250), scale="log", tau="adaptive")
    assert model.covariances_.shape == (3, 10, 10)
    np.testing.assert_allclose(model.cluster_centers_[model.predict(spectra)], spectra, atol=40)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(kx.load(tmp_path / "model.json").predict(X), model.labels_)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("params", [{}, {"scale": "log", "tau": "adaptive", "n_components": 4}])
def test_degenerate_bands_and_tiny_classes(params, dtype):
    X, truth = reference.skewed_blobs(gap=20)
    X, truth = np.vstack([X, [[300, 310, 305], [301, 312, 303]]]), np.append(truth, [3, 3])
    X = np.column_stack([X, 2 * X[:, 0] - X[:, 1], X[:, 0].clip(max=15), X[:, 1], 0 * truth + 7])
    model = fit(X.astype(dtype), 4, **params)
    assert model.converged_
    assert np.isfinite(model.transform(X)).all()
    assert adjusted_rand_score(truth, model.labels_) == 1


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"n_components": 0}, "n_components must be"),
        ({"n_components": 2, "tau": [0.4, 0.5, 0.6]}, r"tau must be .*\(2,\)"),
    ],
)
def test_bad_parameters(params, reason):
    with pytest.raises(ValueError, match=reason):
        fit(reference.skewed_blobs()[0], **params)


def test_a_few_wild_rows_do_not_widen_the_other_classes():
    X, truth = slanted()
    wild = np.random.default_rng(0).normal(1e5, 1e4, (20, 2))
    model = fit(np.vstack([X, wild]), 4, init=[[0, 0], [6, 0], [12, 0], [1e5, 1e5]])
    assert adjusted_rand_score(truth, model.labels_[: len(X)]) > 0.99


def test_no_class_swallows_a_continuum():
    X = np.random.default_rng(0).standard_t(5, size=(5000, 2))
    assert fit(X, 20).counts_.max() < len(X) / 3


def test_thin_classes_that_cross_stay_thin():
    rng = np.random.default_rng(1)
    truth = rng.integers(2, size=40_000)
    along = rng.normal(size=(40_000, 1)) * np.where(truth[:, None], [5, 5], [5, -5])
    X = along + rng.normal(0, 0.3, (40_000, 2)) + truth[:, None] * [14, 0]
    mixture = GaussianMixture(2, random_state=0).fit_predict(X)
    ours, theirs = (adjusted_rand_score(truth, each) for each in (fit(X, 2).labels_, mixture))
    assert ours > max(theirs - 0.02, 0.9)
