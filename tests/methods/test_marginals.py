"""The oriented method's rows with gaps, however their patterns are shared out."""

import numpy as np
import pytest

from kexp_dask.engine.chunks import Chunk, Packing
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


@GAPS
@pytest.mark.parametrize(("n_features", "n_axes"), [(5, 5), (12, 10), (53, 10), (31, 14)])
def test_losses_and_sums_are_numpys(n_features, n_axes, gaps_of):
    method, params, X = make_case(n_features, n_axes, gaps_of, "f8")
    weights = np.random.default_rng(1).integers(0, 4, N_ROWS) / 2
    found, summary = losses(method, params, X), method.summarise(params, slabs(X, weights), X.dtype)
    counts, pull = np.zeros((2, N_CLUSTERS))
    residuals, products = np.zeros(params["centers"].shape), np.zeros(params["covariances"].shape)
    for row, weight, own in zip(X, weights, found, strict=True):
        if np.isnan(row).all():
            assert np.isnan(own).all()
            continue
        terms = list(reference.marginal_terms(row, params))
        expected = np.array([each[0] for each in terms])
        np.testing.assert_allclose(own - own[0], expected - expected[0], atol=1e-8)
        k = own.argmin()
        _, share, filled, unseen = terms[k]
        d = params["axes"] @ (filled - params["centers"][k])
        counts[k] += 1
        pull[k] += weight * share
        residuals[k] += weight * share * (filled - params["centers"][k])
        products[k] += weight * (share * np.outer(d, d) + unseen * 5 / (5 + n_axes))
    np.testing.assert_array_equal(summary.counts, counts)
    for got, wanted in zip(summary.sums, (pull, residuals, products), strict=False):
        got, wanted = (np.tril(each) if each.ndim == 3 else each for each in (got, wanted))
        np.testing.assert_allclose(got, wanted, atol=1e-8)


@GAPS
def test_a_rows_losses_do_not_depend_on_the_other_rows(gaps_of):
    method, params, X = make_case(53, 10, gaps_of, "f4")
    together, order = losses(method, params, X), np.random.default_rng(0).permutation(N_ROWS)
    np.testing.assert_array_equal(losses(method, params, X[order]), together[order])
    for i in order[:40]:
        np.testing.assert_array_equal(losses(method, params, X[i : i + 1])[0], together[i])


@GAPS
def test_a_pass_leaves_the_gaps_in_its_tiles(gaps_of):
    method, params, X = make_case(53, 10, gaps_of, "f4")
    (tiles,) = slabs(X)
    before = tiles.values.copy()
    method.summarise(params, [tiles], X.dtype)
    np.testing.assert_array_equal(tiles.values, before)


def test_a_row_whose_loss_overflows_has_no_pull():
    method, params, X = make_case(53, 10, scattered, "f4")
    wild = np.concatenate([X, X[:1] * 1e20])
    with np.errstate(all="ignore"):
        pulls = [method.summarise(params, slabs(each), X.dtype).sums[0] for each in (X, wild)]
    np.testing.assert_allclose(*pulls, rtol=1e-5)


def test_a_model_too_large_for_the_table_gives_the_same_losses(monkeypatch):
    case = make_case(31, 14, mixed, "f8")
    with_table = losses(*case)
    monkeypatch.setattr("kexp_dask.methods.marginal._MOST_GRAM_VALUES", 0)
    np.testing.assert_allclose(losses(*case), with_table, rtol=1e-9)
