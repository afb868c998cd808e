import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

import kexp_dask as kx
from tests import reference

X, _ = reference.skewed_blobs(gap=4)


@pytest.mark.parametrize("m", [1.5, 2.0, 3.3])
def test_tau_one_half_is_fuzzy_c_means(m):
    start = centers = X[:3] + 0.1
    for _ in range(500):
        distances = cdist(X, centers)
        u = 1 / ((distances[:, :, None] / distances[:, None]) ** (2 / (m - 1))).sum(axis=2)
        centers = (u**m).T @ X / (u**m).sum(axis=0)[:, None]
    model = kx.FuzzyKExpectiles(3, tau=0.5, m=m, init=start, tol=1e-22).fit(X)
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-8)
    np.testing.assert_allclose(model.predict_proba(X), u, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [1.01, 1 + 1e-9])
def test_m_near_one_is_finite_and_hard(dtype, m):
    rows = (1000 * X).astype(dtype)
    model = kx.FuzzyKExpectiles(3, m=m, tau=0.5, random_state=0).fit(rows)
    hard = kx.KExpectiles(3, tau=0.5, random_state=0).fit(rows)
    np.testing.assert_allclose(model.predict_proba(rows).sum(axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(model.cluster_centers_, hard.cluster_centers_, atol=20)


def test_a_row_on_a_centre_belongs_to_it():
    model = kx.FuzzyKExpectiles(3, m=1.7, random_state=0).fit(X)
    memberships = model.predict_proba(da.from_array(model.cluster_centers_))
    assert isinstance(memberships, da.Array)
    np.testing.assert_array_equal(memberships, np.eye(3))


def test_coinciding_centres_warn():
    noise = np.random.default_rng(0).normal(size=(500, 40))
    with pytest.warns(ConvergenceWarning, match="coincide"):
        kx.FuzzyKExpectiles(3, m=2, random_state=0).fit(noise)


@pytest.mark.filterwarnings("error")
def test_large_weights_do_not_make_centres_seem_to_coincide():
    assert kx.FuzzyKExpectiles(3, random_state=0).fit(X, sample_weight=1e6).converged_


def test_a_large_m_does_not_underflow_in_float32():
    rows = X.astype(np.float32)
    model = kx.FuzzyKExpectiles(3, m=90, tau=0.5, random_state=0).fit(rows)
    assert model.inertia_ == pytest.approx(reference.objective_of(model, rows), rel=1e-6, abs=0)
