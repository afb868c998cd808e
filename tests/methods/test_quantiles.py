import dask.array as da
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from tests import reference

X, _ = reference.skewed_blobs(2000, 4, gap=3)
VARIANTS = ["CU", "CS", "VU", "VS"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("rows", [X, np.round(3 * X)], ids=["real", "tied"])
def test_the_objective_never_rises(variant, rows):
    start = rows[:4] + np.array([0, 0, 0.01, 500])[:, None]
    model = kx.KQuantiles(4, variant=variant, init=start, tol=0).fit(da.from_array(rows, 600))
    objectives = np.array([objective for objective, _ in model._fit.history])
    assert len(objectives) > 5
    assert np.all(np.diff(objectives) <= 1e-12 * np.abs(objectives[1:]))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converged_centres_are_exact_order_statistics(variant, dtype):
    rows = np.exp(X / 2).astype(dtype)
    model = kx.KQuantiles(3, variant=variant, tol=0, sample_size=150, random_state=0).fit(rows)
    for (k, j), center in np.ndenumerate(model.cluster_centers_):
        column = rows[model.labels_ == k, j]
        assert center == np.quantile(column, model.theta_[j], method="inverted_cdf")


@pytest.mark.parametrize("tol", [1e-4, 1e-1])
@pytest.mark.parametrize("given_start", [False, True])
def test_rank_error_when_stopped_by_tol(tol, given_start):
    rows, _ = reference.skewed_blobs(100_000, gap=3)
    init = rows[:3] if given_start else "k-means++"
    model = kx.KQuantiles(3, tol=tol, init=init, sample_size=1000, random_state=0).fit(rows)
    for (k, j), center in np.ndenumerate(model.cluster_centers_):
        column = rows[model.labels_ == k, j]
        assert (
            np.mean(column < center) - 1e-3 <= model.theta_[j] <= np.mean(column <= center) + 1e-3
        )


@pytest.mark.parametrize("variant", VARIANTS)
def test_theta_and_lambda_minimise_the_objective(variant):
    model = kx.KQuantiles(3, variant=variant, tol=0, random_state=0).fit(X)
    d = X - model.cluster_centers_[model.labels_]
    zero = np.zeros((1, 4))
    moved = np.ones(4) if variant[0] == "C" else np.eye(4)[1]
    directions = [(moved, 0)] + [(0, np.eye(4)[2])] * (variant[1] == "S")
    for along_theta, along_lambda in directions:

        def objective(step, a=along_theta, b=along_lambda):
            return reference.quantile_loss(
                d, zero, model.theta_ + step * a, model.lambda_ + step * b
            ).sum()

        assert abs(minimize_scalar(objective, bounds=(-0.02, 0.02)).x) < 1e-4
    assert (np.ptp(model.theta_) == 0) == (variant[0] == "C")
    assert np.all(model.lambda_ == 1) == (variant[1] == "U")


@pytest.mark.parametrize("variant", ["CS", "VS"])
@pytest.mark.parametrize("seed", range(3))
def test_scaled_variants_ignore_the_units_of_a_feature(variant, seed):
    factors = np.array([1, 1234.5, 1, 0.003])
    plain, rescaled = (
        kx.KQuantiles(4, variant=variant, sample_size=500, n_init=4, random_state=seed).fit(rows)
        for rows in (X, X * factors)
    )
    assert adjusted_rand_score(plain.labels_, rescaled.labels_) == 1
    np.testing.assert_allclose(rescaled.lambda_ * factors, plain.lambda_)


@pytest.mark.parametrize("n_features", [600, 17_000])
def test_coarser_histograms_of_wide_data_are_exact_too(n_features):
    rows, _ = reference.skewed_blobs(24, n_features, 2)
    model = kx.KQuantiles(2, variant="CU", n_init=1, random_state=0).fit(rows)
    for k, center in enumerate(model.cluster_centers_):
        expected = np.quantile(rows[model.labels_ == k], model.theta_[0], 0, method="inverted_cdf")
        np.testing.assert_array_equal(center, expected)
