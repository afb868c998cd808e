import dask.array as da
import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from tests import reference

X, TRUTH = reference.skewed_blobs(1500, gap=5)


@pytest.mark.parametrize(("a", "factor"), [(1e-6, 0.5e-12), (-1e-12, 0.5e-24), (0, 1)])
def test_a_near_zero_is_k_means(a, factor):
    ours = kx.LinexKMeans(4, a=a, scale=None, init=X[:4], tol=0).fit(X)
    theirs = KMeans(4, init=X[:4], n_init=1, tol=0).fit(X)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-5)
    assert ours.inertia_ / factor == pytest.approx(theirs.inertia_, rel=1e-5)


def test_a_zero_stays_exact_beside_a_very_distant_cluster():
    rows = np.vstack([X, X[:20] + 1e10])
    start = np.vstack([X[:3], rows[-1]])
    ours = kx.LinexKMeans(4, a=0, scale=None, init=start, tol=0).fit(rows)
    np.testing.assert_array_equal(
        ours.labels_, reference.expectile_loss(rows, ours.cluster_centers_, 0.5).argmin(1)
    )


@pytest.mark.parametrize("a", [1, -1, [1, 0, -1]])
def test_raw_uint16_gives_the_log_mean_exp(a):
    rows = (1500 * X + 20_000).clip(0, 65535).astype(np.uint16)
    model = kx.LinexKMeans(3, a=a, scale=None, tol=0, sample_size=200, random_state=0)
    model.fit(da.from_array(rows, chunks=211))
    labels, rates = np.asarray(model.labels_), np.broadcast_to(a, 3)
    assert model.converged_
    assert np.isfinite(model.inertia_)
    for (k, j), center in np.ndenumerate(model.cluster_centers_):
        column, rate = rows[labels == k, j].astype(float), rates[j]
        expected = logsumexp(rate * column, b=1 / len(column)) / rate if rate else column.mean()
        assert center == pytest.approx(expected, rel=1e-12)


def test_losses_keep_their_order_beyond_overflow():
    centers = np.array([[0.0, 5000], [3000, 0], [2999, 2]])
    model = kx.LinexKMeans(3, a=1, scale=None, init=centers).fit(centers)
    rows = np.random.default_rng(0).uniform(6000, 20_000, (300, 2))
    expected = logsumexp(rows[:, None] - centers, axis=2).argmin(axis=1)
    assert np.isfinite(model.transform(rows)).all()
    np.testing.assert_array_equal(model.predict(rows), expected)
    np.testing.assert_array_equal(model.transform(rows).argmin(axis=1), expected)


@pytest.mark.parametrize("weighting", ["power", "exponential"])
@pytest.mark.parametrize("a", [0, 0.5])
def test_weights_favour_signal_over_noise_and_skip_constants(weighting, a):
    noise = np.random.default_rng(0).random(len(X))
    rows = np.column_stack([X, noise, np.ones(len(X))])
    model = kx.LinexKMeans(3, a=a, weighting=weighting, random_state=0).fit(rows)
    weights = model.feature_weights_
    assert weights.sum() == pytest.approx(1)
    assert weights[3] < weights[:3].min()
    assert weights[4] == 0
    assert adjusted_rand_score(TRUTH, model.labels_) > 0.8


def test_beta_one_picks_a_single_feature():
    model = kx.LinexKMeans(3, weighting="power", beta=1, random_state=0).fit(X)
    assert sorted(model.feature_weights_) == [0, 0, 1]
