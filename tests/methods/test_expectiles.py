import dask.array as da
import numpy as np
import pytest
from scipy.stats import expectile
from sklearn.cluster import KMeans

import kexp_dask as kx
from tests import reference

X, _ = reference.skewed_blobs(3000, 4, 3, gap=4)


def members_of(model, rows=X):
    labels = np.asarray(model.labels_)
    return [rows[labels == k].astype(float) for k in range(model.n_clusters)]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("limits", [{}, {"tol": 0}, {"max_iter": 2}, {"tol": 1e-2}])
def test_tau_one_half_is_scikit_learns_k_means(limits):
    ours = kx.KExpectiles(5, tau=0.5, init=X[:5], **limits).fit(da.from_array(X, chunks=700))
    theirs = KMeans(5, init=X[:5], n_init=1, **limits).fit(X)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, rtol=1e-10)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert 2 * ours.inertia_ == pytest.approx(theirs.inertia_)
    assert ours.n_iter_ == theirs.n_iter_


@pytest.mark.parametrize("shape", [(), (4,), (3, 1), (3, 4)])
def test_fixed_tau_gives_the_members_expectiles(shape):
    tau = np.random.default_rng(0).uniform(0.15, 0.85, shape)
    model = kx.KExpectiles(3, tau=tau, tol=0, sample_size=200, random_state=0).fit(X)
    np.testing.assert_array_equal(model.tau_, np.broadcast_to(tau, (3, 4)))
    for rows, center, levels in zip(
        members_of(model), model.cluster_centers_, model.tau_, strict=True
    ):
        expected = [expectile(column, level) for column, level in zip(rows.T, levels, strict=True)]
        np.testing.assert_allclose(center, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_per_cluster_tau_follows_the_canonical_order(seed):
    rows, _ = reference.skewed_blobs(gap=30)
    model = kx.KExpectiles(3, tau=[[0.2], [0.5], [0.9]], random_state=seed).fit(rows)
    assert model.tau_[model.cluster_centers_.sum(axis=1).argsort(), 0].tolist() == [0.2, 0.5, 0.9]


@pytest.mark.parametrize("rows", [X, np.round(4 * X + 60).astype(np.uint8)], ids=["real", "whole"])
@pytest.mark.parametrize("params", [{}, {"sample_size": 300, "tol": 1e-8}])
def test_adaptive_tau_gives_the_members_medians(rows, params):
    model = kx.KExpectiles(3, random_state=0, **params).fit(rows)
    for own, center, tau in zip(
        members_of(model, rows), model.cluster_centers_, model.tau_, strict=True
    ):
        width = 2 * np.abs(own - center).mean(axis=0) / np.sqrt(len(own))
        assert np.all(np.abs(center - np.median(own, axis=0)) <= width)
        expectiles = [expectile(column, level) for column, level in zip(own.T, tau, strict=True)]
        assert np.all(np.abs(center - expectiles) <= width)


@pytest.mark.parametrize("n_clusters", [3, 6, 12])
@pytest.mark.parametrize("seed", range(3))
def test_adaptive_tau_does_not_cycle_on_a_real_scene(data_dir, n_clusters, seed):
    model = kx.fit(data_dir / "L7_ETMs.tif", n_clusters, max_iter=15, random_state=seed)
    assert model.converged_


@pytest.mark.parametrize("n_clusters", [3, 6, 12])
def test_adaptive_tau_does_not_cycle_on_a_few_whole_numbers(n_clusters):
    scene = kx.datasets.make_scene((200, 200), nodata_fraction=0, random_state=0)[0].values
    rows = (scene.reshape(6, -1).T // 64).astype(np.uint8)
    assert kx.fit(rows, n_clusters, max_iter=15, random_state=0).converged_


@pytest.mark.parametrize("wild", [1e5, 1e9])
def test_one_wild_value_does_not_stop_the_fit_early(wild):
    rows = np.vstack([X, np.full(4, wild)]).astype(np.float32)
    model = kx.KExpectiles(4, tau=0.9, random_state=0).fit(rows)
    for own, center in zip(members_of(model, rows), model.cluster_centers_[:3], strict=False):
        np.testing.assert_allclose(center, [expectile(column, 0.9) for column in own.T], atol=0.02)


def test_tau_stays_put_on_a_saturated_band():
    rows = np.column_stack([X[:, 0], np.full(len(X), 255)]).astype(np.float32)
    assert kx.KExpectiles(2, random_state=0).fit(rows).tau_[:, 1].tolist() == [0.5, 0.5]


@pytest.mark.parametrize("offset", [1e6, np.array([0, 0, 1e6])[:, None]], ids=["all", "one"])
def test_float32_far_from_the_origin(offset):
    rows, truth = reference.skewed_blobs(3000, gap=4)
    rows = (rows + np.broadcast_to(offset, (3, 1))[truth]).astype(np.float32)
    start = np.array([rows[truth == k][:9].mean(axis=0, dtype=float) for k in range(3)])
    model = kx.KExpectiles(3, tau=0.3, init=start, tol=0).fit(rows)
    expected = reference.expectile_passes(rows, start, np.ones(len(rows)), 60, tau=0.3)
    np.testing.assert_allclose(model.cluster_centers_, expected, rtol=0, atol=1e-6)
    assert model.inertia_ == pytest.approx(reference.objective_of(model, rows), rel=1e-6)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_float32_too_small_or_large_to_square(size):
    model = kx.KExpectiles(3, random_state=0).fit((X * size).astype(np.float32))
    np.testing.assert_array_equal(model.labels_, kx.KExpectiles(3, random_state=0).fit(X).labels_)


@pytest.mark.parametrize("kind", [kx.KExpectiles, kx.FuzzyKExpectiles])
def test_counts_above_two_to_the_24(kind):
    rows = np.zeros((2**24 + 1003, 1), np.uint8)
    rows[1::2], rows[:2] = 1, 200
    model = kind(2, tau=0.5, init=[[0.3], [190]]).fit(da.from_array(rows, chunks=-1, name=False))
    assert model.counts_.tolist() == [2**24 + 1001, 2]
    assert model.cluster_centers_[0, 0] == pytest.approx(rows[2:].mean(), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_far_class_is_found(seed):
    rng = np.random.default_rng(seed)
    rows, _ = reference.skewed_blobs(400_000, 4, 5, seed)
    start = rng.integers(len(rows) - 400)
    rows[start : start + 400] = rng.normal(300, 1, (400, 4))
    model = kx.KExpectiles(6, random_state=seed).fit(rows.astype(np.float32))
    assert model.counts_[-1] == 400


def test_k_means_is_as_good_as_scikit_learns():
    rows, _ = reference.skewed_blobs(20_000, 5, 8, gap=2.5)
    ours = [
        2 * kx.KExpectiles(8, tau=0.5, sample_size=4000, random_state=s).fit(rows).inertia_
        for s in range(4)
    ]
    theirs = [KMeans(8, random_state=s).fit(rows).inertia_ for s in range(4)]
    assert np.mean(ours) <= 1.01 * np.mean(theirs)
