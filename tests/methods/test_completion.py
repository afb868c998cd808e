"""The oriented method's kernels for rows with gaps."""

import numpy as np
import pytest

from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.kernels.oriented.sums import OrientedSums
from kexp_dask.methods.oriented import OrientedExpectiles
from tests import reference

N_ROWS, N_CLUSTERS = 700, 3


def scattered(rng, n_features):
    return rng.random((N_ROWS, n_features)) < 0.3


def clouded(rng, n_features):
    dates = (rng.random((N_ROWS // 70, 3)) < 0.3).repeat(70, axis=0)
    return dates[:, np.arange(n_features) * 3 // n_features]


def mixed(rng, n_features):
    """Common patterns among rare ones, some of which differ only in the last feature."""
    gaps = clouded(rng, n_features)
    gaps[::7] = scattered(rng, n_features)[::7]
    gaps[::5, -1] = True
    return gaps


def make_case(n_features, n_axes, gaps_of, dtype):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(n_features, n_axes)))[0].T * rng.uniform(1, 2, (n_axes, 1))
    if n_axes == n_features:
        axes = np.diag(np.linalg.norm(axes, axis=1))
    roots = rng.normal(size=(N_CLUSTERS, n_axes, n_axes)) / np.sqrt(n_axes)
    params = {
        "centers": rng.normal(0, 0.5, (N_CLUSTERS, n_features)),
        "axes": axes,
        "covariances": roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(n_axes),
        "tau": np.full((N_CLUSTERS, n_axes), 0.5),
        "proportions": np.array([0.2, 0.3, 0.5]),
        "noise": np.array(0.1),
    }
    X = np.where(gaps_of(rng, n_features), np.nan, rng.normal(size=(N_ROWS, n_features)))
    X[100:103] = np.nan
    return OrientedExpectiles(n_axes, np.array(0.5)), params, X.astype(dtype)


def slabs(X, weights=None):
    zeros = np.zeros(X.shape[1])
    packing = Packing(np.empty((0, X.shape[1])), zeros, zeros + 1, X.dtype, is_partial=True)
    return packing.slabs([Chunk(X, weights=weights)])


def losses(method, params, X):
    tables = np.concatenate(list(method.losses(params, slabs(X), X.dtype)))
    return tables.swapaxes(1, 2).reshape(-1, N_CLUSTERS)[: len(X)]


GAPS = pytest.mark.parametrize("gaps_of", [scattered, clouded, mixed])
SHAPES = pytest.mark.parametrize(("n_features", "n_axes"), [(5, 5), (53, 10)])


@GAPS
@pytest.mark.parametrize(("n_features", "n_axes"), [(5, 5), (17, 17), (12, 10), (53, 10), (31, 14)])
def test_losses_and_sums_are_numpys(n_features, n_axes, gaps_of):
    method, params, X = make_case(n_features, n_axes, gaps_of, "f8")
    weights = np.random.default_rng(1).integers(0, 4, N_ROWS) / 2
    found, summary = losses(method, params, X), method.summarise(params, slabs(X, weights), X.dtype)
    (counts, pull), axes = np.zeros((2, N_CLUSTERS)), params["axes"]
    had, drift = np.zeros(params["centers"].shape), np.zeros((N_CLUSTERS, n_axes))
    (products, lost), objective = np.zeros((2, *params["covariances"].shape)), 0
    for row, weight, own in zip(X, weights, found, strict=True):
        if np.isnan(row).all():
            assert np.isnan(own).all()
            continue
        expected, shares, d = reference.completed_terms(row, params)
        np.testing.assert_allclose(own, expected, atol=1e-8)
        k = expected.argmin()
        objective += weight * expected[k]
        counts[k] += 1
        pull[k] += weight * shares[k]
        had[k] += weight * shares[k] * np.nan_to_num(row - params["centers"][k])
        drift[k] += weight * shares[k] * d[k]
        products[k] += weight * shares[k] * np.outer(d[k], d[k])
        lost[k] += weight * shares[k] * reference.unseen_covariance(row, params, k)
    sums, off_axes = OrientedSums(*summary.sums), np.eye(n_features) - np.linalg.pinv(axes) @ axes
    np.testing.assert_array_equal(summary.counts, counts)
    np.testing.assert_allclose(summary.objective, objective)
    np.testing.assert_allclose(sums.pull, pull)
    np.testing.assert_allclose(sums.residuals @ axes.T, drift, atol=1e-8)
    np.testing.assert_allclose(sums.residuals @ off_axes, had @ off_axes, atol=1e-8)
    np.testing.assert_allclose(np.tril(sums.products), np.tril(products), atol=1e-8)
    np.testing.assert_allclose(sums.lost, lost, atol=1e-8)


@GAPS
@SHAPES
def test_a_rows_losses_do_not_depend_on_the_other_rows(n_features, n_axes, gaps_of):
    method, params, X = make_case(n_features, n_axes, gaps_of, "f4")
    together, order = losses(method, params, X), np.random.default_rng(0).permutation(N_ROWS)
    np.testing.assert_array_equal(losses(method, params, X[order]), together[order])
    for i in order[:40]:
        np.testing.assert_array_equal(losses(method, params, X[i : i + 1])[0], together[i])


@SHAPES
@pytest.mark.parametrize("tau", [0.5, 0.4])
def test_whole_rows_count_the_same_beside_one_with_a_gap(n_features, n_axes, tau):
    _, params, X = make_case(n_features, n_axes, clouded, "f4")
    method, whole = OrientedExpectiles(n_axes, np.array(tau)), np.nan_to_num(X)
    params["tau"][:] = tau
    gappy, weights = whole.copy(), np.arange(N_ROWS) > 0
    gappy[0, 0] = np.nan
    np.testing.assert_array_equal(*(losses(method, params, each)[1:] for each in (whole, gappy)))
    summaries = (method.summarise(params, slabs(each, weights), X.dtype) for each in (whole, gappy))
    for expected, found in zip(*(each.sums for each in summaries), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


@SHAPES
def test_the_sums_do_not_depend_on_the_order_of_the_rows(n_features, n_axes):
    method, params, X = make_case(n_features, n_axes, mixed, "f4")
    once = method.summarise(params, slabs(X), X.dtype)
    shuffled = np.random.default_rng(0).permutation(np.tile(X, (20, 1)))
    often = method.summarise(params, slabs(shuffled), X.dtype)
    for expected, found in zip(once.sums, often.sums, strict=True):
        np.testing.assert_allclose(found / 20, expected, rtol=1e-4, atol=1e-4)


@GAPS
def test_a_pass_leaves_the_gaps_in_its_tiles(gaps_of):
    method, params, X = make_case(53, 10, gaps_of, "f4")
    (tiles,) = slabs(X)
    before = tiles.values.copy()
    method.summarise(params, [tiles], X.dtype)
    np.testing.assert_array_equal(tiles.values, before)


@SHAPES
@pytest.mark.parametrize("size", [1e25, 3e38])
def test_a_row_whose_loss_overflows_has_no_pull(n_features, n_axes, size):
    method, params, X = make_case(n_features, n_axes, scattered, "f4")
    wild = np.concatenate([X, np.sign(X[:1]) * np.float32(size)])
    with np.errstate(all="ignore"):
        tame, found = (method.summarise(params, slabs(each), X.dtype).sums for each in (X, wild))
    for n in range(2):
        np.testing.assert_allclose(found[n], tame[n], rtol=1e-5, atol=1e-4)
    assert all(np.isfinite(each).all() for each in found)
    assert not np.isnan(losses(method, params, wild)[-1]).any()


def test_a_model_too_large_for_the_table_gives_the_same_losses(monkeypatch):
    method, params, X = make_case(31, 14, mixed, "f8")
    monkeypatch.setattr("kexp_dask.kernels.oriented.gaps.patterns._MOST_TABLE_VALUES", 0)
    params["noise"] = np.array(0.2)  # so that no other test's model is remembered
    X = X[~np.isnan(X).all(axis=1)]
    expected = [reference.completed_terms(row, params)[0] for row in X]
    np.testing.assert_allclose(losses(method, params, X), expected, atol=1e-8)
