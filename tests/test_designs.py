import numpy as np
import pytest
from scipy import stats

from kexp_dask.datasets import make_durso, make_hennig, make_wang

DESIGNS = {
    make_wang: ["normal", "asymmetric_normal", "beta", "skewed_t", "f"],
    make_durso: ["mixed_beta", "beta_6", "beta_12", "beta_18", "skew_normal"],
    make_hennig: ["student_t", "lognormal", "mixed", "beta", "skewed_beta"],
}


def by_class(make, design, *sizes, **options):
    """(classes, rows, features)"""
    X, y = make(design, 30_000, *sizes, random_state=0, **options)
    return np.stack([X[y == k] for k in np.unique(y)])


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).statistic < 0.025


@pytest.mark.parametrize(("make", "design"), [(m, d) for m in DESIGNS for d in DESIGNS[m]])
def test_seeded_finite_and_balanced(make, design):
    X, y = make(design, 100, random_state=1)
    assert np.bincount(y).tolist() == [34, 33, 33]
    assert np.isfinite(X).all()
    assert np.array_equal(X, make(design, 100, random_state=1)[0])
    assert not np.array_equal(X, make(design, 100, random_state=2)[0])


def test_wang_normal():
    X = by_class(make_wang, "normal", 3)
    location = X[0].mean(axis=0).round()
    assert all(follows((X[k] - location).ravel(), stats.norm(2 * k)) for k in range(3))


def test_wang_asymmetric_normal_has_its_expectile_at_its_median():
    X = by_class(make_wang, "asymmetric_normal", 4)
    medians = np.median(X, axis=1)
    np.testing.assert_allclose(medians - medians[0], [[0] * 4, [7] * 4, [-14] * 4], atol=0.5)
    d = X - medians[:, None]
    below, above = np.maximum(-d, 0).mean(axis=1), np.maximum(d, 0).mean(axis=1)
    tau = below / (below + above)
    assert 0.08 < tau.min() < 0.4 < 0.6 < tau.max() < 0.92
    sigma = 10 * np.sqrt((1 - tau) / tau) / (np.sqrt(tau) + np.sqrt(1 - tau))
    np.testing.assert_allclose(above, sigma / np.sqrt(2 * np.pi), rtol=0.05)


def test_wang_skewed_designs():
    assert (np.sign(stats.skew(by_class(make_wang, "beta", 4), axis=1)).T == [1, -1, 1]).all()
    means = stats.nct.mean(10, [[3], [-1.5], [2.5]], [[0, 2], [1, 0], [0.5, 1]], 0.5)
    found = by_class(make_wang, "skewed_t", 6).mean(axis=1)
    np.testing.assert_allclose(found, np.tile(means, 3), atol=0.53)
    # F(d, d) has the median 1, and F(d₁, d₂) nearly so.
    medians = np.median(by_class(make_wang, "f", 4), axis=1)
    np.testing.assert_allclose(medians, [[2] * 4, [1] * 4, [1] * 4], atol=0.05)


@pytest.mark.parametrize(
    ("design", "means", "skewness"),
    [  # Tables 1, 6 and 10 of the paper
        ("mixed_beta", [[0.9, 1.1], [0.4929, 1.51], [0.1, 1.9]], [0.69, 0.99, 1.11]),
        ("beta_6", [[0.25, 0.75], [0.55, 1.05], [0.85, 1.35]], [0.69] * 3),
        ("beta_12", [[0.1429, 0.8571], [0.4429, 1.1571], [0.7429, 1.4571]], [0.99] * 3),
        ("beta_18", [[0.1, 0.9], [0.4, 1.2], [0.7, 1.5]], [1.11] * 3),  # as Table 9 has it
        ("skew_normal", [[0.79, -0.79], [2.79, -2.79], [4.79, -4.79]], [0.92] * 3),
    ],
)
def test_durso_moments(design, means, skewness):
    X = by_class(make_durso, design)
    np.testing.assert_allclose(X.mean(axis=1), means, atol=0.02)
    np.testing.assert_allclose(stats.skew(X, axis=1), np.outer(skewness, [1, -1]), atol=0.15)


@pytest.mark.parametrize("steps", [[0, 1], [0, 1, -1], [0, 1, 2, -1, -2]])
def test_hennig_scenarios(steps):
    designs = DESIGNS[make_hennig]
    t, lognormal, mixed, beta, skewed = (by_class(make_hennig, d, 5, len(steps)) for d in designs)
    for k, step in enumerate(steps):
        assert follows(t[k].ravel(), stats.t(3, step))
        assert follows(lognormal[k].ravel(), stats.lognorm(1, 0.6 * step))
        w, exp, log, square, root = mixed[k].T
        assert follows(np.append(w, np.log(exp)), stats.norm(0.7 * k))
        assert follows(np.r_[np.exp(log), np.sqrt(square), root**2], stats.foldnorm(0.7 * k))
    assert 0.1 < np.ptp(beta.mean(axis=1), axis=0).max() < 0.21
    assert 0.05 < np.ptp(skewed.mean(axis=1), axis=0).max() < 0.11


def test_irrelevant_features_do_not_differ():
    X = by_class(make_hennig, "lognormal", 10, relevant_fraction=0.3)
    assert (np.ptp(np.median(X, axis=1), axis=0) > 0.1).tolist() == [True] * 3 + [False] * 7


@pytest.mark.parametrize(
    "wrong",
    [
        {"design": "cauchy"},
        {"n_samples": 2},
        {"n_features": 0},
        {"n_classes": 4},
        {"relevant_fraction": 0},
        {"relevant_fraction": 1.5},
    ],
)
def test_bad_parameters(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must be"):
        make_hennig(**{"design": "beta"} | wrong)
