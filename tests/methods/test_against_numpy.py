"""Seeded property tests: a few passes equal plain NumPy, for any dtype, shape and layout."""

import dask.array as da
import numpy as np
import pytest

import kexp_dask as kx
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", ">u2", ">f8", "g"]
NODATA = 127
N_PASSES = 3


class Case:
    """Random rows in a random container, and the valid ones among them for the reference."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        dtype = np.dtype(DTYPES[seed % len(DTYPES)])
        n_rows, n_features = int(rng.integers(300, 900)), int(rng.choice([2, 3, 4, 5, 9, 17]))
        self.k = int(rng.integers(1, 5))
        rows, truth = reference.skewed_blobs(n_rows, n_features, self.k, seed, gap=6)
        rows = (2.5 * rows + 30).clip(0, 126).astype(dtype)
        self.start = np.array([rows[truth == k].mean(axis=0, dtype=float) for k in range(self.k)])
        self.start += rng.normal(size=self.start.shape)

        self.valid = rng.random(n_rows) > rng.choice([0, 0.3])
        marker = np.nan if dtype.kind == "f" and rng.random() < 0.5 else NODATA
        rows[~self.valid, rng.integers(n_features)] = marker
        self.sample_weight = rng.uniform(1, 3, n_rows) if rng.random() < 0.4 else None
        self.weights = (np.ones(n_rows) if self.sample_weight is None else self.sample_weight)[
            self.valid
        ]
        self.rows = rows[self.valid].astype(float)
        is_float32 = np.can_cast(dtype, np.float32) and self.sample_weight is None
        self.tolerance = 2e-5 if is_float32 else 1e-9

        layouts = (
            rows,
            np.asfortranarray(rows),
            rows.repeat(2, axis=1)[:, ::2],
            rows[::-1].copy()[::-1],
        )
        self.X = layouts[rng.integers(len(layouts))]
        if rng.random() < 0.6:
            self.X = da.from_array(self.X, (int(rng.integers(40, 400)), int(rng.integers(2, 9))))

    def fit(self, kind, **params):
        params = {"max_iter": N_PASSES, "tol": 0, "scale": None, "nodata": NODATA} | params
        model = kind(self.k, init=self.start, **params).fit(
            self.X, sample_weight=self.sample_weight
        )
        losses = reference.losses_of(model, self.rows)
        labels = np.asarray(model.labels_)
        np.testing.assert_array_equal(labels >= 0, self.valid)
        chosen = losses[np.arange(len(losses)), labels[self.valid]]
        np.testing.assert_allclose(chosen, losses.min(axis=1), self.tolerance, self.tolerance)
        objective = reference.objective_of(model, self.rows, self.weights)
        assert model.inertia_ == pytest.approx(objective, rel=self.tolerance)
        return model

    def check(self, model, passes, **params):
        expected = passes(self.rows, self.start, self.weights, N_PASSES, **params)
        np.testing.assert_allclose(model.cluster_centers_, expected, rtol=self.tolerance)

    def random_tau(self):
        p = self.start.shape[1]
        shapes = [None, None, (), (p,), (self.k, 1), (self.k, p)]
        shape = shapes[self.rng.integers(len(shapes))]
        return None if shape is None else self.rng.uniform(0.2, 0.8, shape)


@pytest.fixture(params=range(2 * len(DTYPES)))
def case(request):
    return Case(request.param)


def test_expectiles(case):
    tau = case.random_tau()
    model = case.fit(kx.KExpectiles, tau="adaptive" if tau is None else tau)
    case.check(model, reference.expectile_passes, tau=tau)


def test_fuzzy(case):
    tau, m = case.random_tau(), case.rng.choice([1.2, 1.5, 2.0, 2.7])
    model = case.fit(kx.FuzzyKExpectiles, tau="adaptive" if tau is None else tau, m=m)
    case.check(model, reference.expectile_passes, tau=tau, m=m)
    expected = reference.memberships(reference.losses_of(model, case.rows), m)
    memberships = np.asarray(model.predict_proba(case.X))
    np.testing.assert_allclose(memberships[case.valid], expected, atol=case.tolerance)
    assert np.isnan(memberships[~case.valid]).all()


def test_scaled(case):
    case.check(case.fit(kx.ScaledKExpectiles), reference.scaled_passes)


def test_oriented(case):
    n_components = int(case.rng.choice([3, 10, 20]))
    shape = case.k, min(n_components, case.start.shape[1])
    tau = [None, 0.5, case.rng.uniform(0.3, 0.7, shape)][case.rng.integers(3)]
    given = "adaptive" if tau is None else tau
    model = case.fit(kx.OrientedKExpectiles, tau=given, n_components=n_components)
    case.check(model, reference.oriented_passes, tau=tau, n_components=n_components)


def test_linex(case):
    size = case.rng.choice([0.01, 0.2, 2.0])
    a = case.rng.uniform(0.3, 1, case.start.shape[1]) * case.rng.choice([-size, size])
    params = {"a": a, "weighting": case.rng.choice([None, "power", "exponential"]), "beta": 3.0}
    case.check(case.fit(kx.LinexKMeans, **params), reference.linex_passes, **params)


def test_quantiles(case):
    variant = str(case.rng.choice(["CU", "CS", "VU", "VS"]))
    model = case.fit(kx.KQuantiles, variant=variant, max_iter=300)
    assert model.converged_
    labels = np.asarray(model.labels_)[case.valid]
    for (k, j), center in np.ndenumerate(model.cluster_centers_):
        column, weights = case.rows[labels == k, j], case.weights[labels == k]
        assert center == np.quantile(
            column, model.theta_[j], method="inverted_cdf", weights=weights
        )
