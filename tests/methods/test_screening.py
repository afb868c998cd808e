"""Ruling centres out by bounds must leave every label as it is, ties included."""

from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

import kexp_dask as kx
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.passes import SampleRows
from kexp_dask.engine.units import Encoding
from kexp_dask.kernels.nearest.losses import ExpectileLoss, label_rows
from kexp_dask.kernels.nearest.rivals import rank_centers
from kexp_dask.kernels.nearest.screening import label_screened
from kexp_dask.methods import nearest
from tests import reference


def along_few_axes(rng, n_rows, n_features):
    return rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, n_features)) + rng.normal(
        0, 0.02, (n_rows, n_features)
    )


def pressing(kind, rng, n_features, n_clusters):
    """Rows and centres that press on one of the bounds."""
    X = along_few_axes(rng, 700, n_features)
    if kind == "whole numbers":
        X = np.rint(X)
    elif kind == "tight and far apart":
        X = X / 100 + 1000 * rng.integers(-1, 2, (len(X), 1))
    elif kind == "far from zero":
        X += 1e4
    elif kind == "tiny":
        X *= 1e-21
    centers = X[:n_clusters].copy()
    if kind == "twin centres":
        centers[1::2] = centers[: n_clusters // 2]
    elif kind == "on the boundaries":
        X = centers[rng.integers(n_clusters, size=(2, len(X)))].mean(axis=0)
    elif kind == "off the axes":
        X[::2] += rng.normal(0, 3, X[::2].shape)
    elif kind == "huge":
        X[::70] *= 3e18
    X[5::90] = np.nan
    return X, centers


KINDS = "plain", "whole numbers", "tight and far apart", "far from zero", "tiny", "twin centres"
KINDS += "on the boundaries", "off the axes", "huge"


@pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")])
@pytest.mark.parametrize("kind", KINDS)
def test_labels_are_those_of_every_loss_computed(kind, dtype, monkeypatch):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        n_features, n_clusters = int(rng.choice([1, 5, 8, 13, 40])), int(rng.choice([2, 17, 64]))
        X, centers = pressing(kind, rng, n_features, n_clusters)
        tau = [0.5, rng.uniform(0.4, 0.6, centers.shape), rng.uniform(0.02, 0.98, centers.shape)][
            seed % 3
        ]
        loss, tiles = (
            ExpectileLoss.of(centers, tau, dtype),
            Encoding.plain(n_features).verbatim(dtype).whole(Chunk(X)),
        )
        expected, found = np.empty((2, *tiles.weights.shape), np.int32)
        objective = label_rows(*tiles, loss, expected)
        margins, ranks = np.empty((len(found), 1, 64), dtype), np.empty((len(found), 3, 64), "i4")
        rank_centers(tiles.values, loss, 0.0, margins, ranks)
        # Each stake is just enough for its row to be drawn.
        offered = np.nextafter(np.maximum(margins[:, 0], 1e-3).astype("f4"), np.float32(2))
        is_contested = tiles.weights > 0
        # Any orthonormal axes must do, the useless ones too.
        for n_axes in (count for count in (0, 3, 6) if count < n_features):
            own = np.linalg.svd(centers - centers.mean(axis=0))[2]
            axes = (own if seed % 4 else own[::-1])[:n_axes]
            monkeypatch.setattr(nearest, "_cheapest_axes", lambda *_, axes=axes: axes)
            nearest._screen.cache_clear()
            screen = nearest.screen_of(loss)._replace(most_rivals=[10**9, 200][seed % 2])
            for stakes in (np.empty((0, 64), "f4"), offered.copy()):
                screened = label_screened(*tiles, loss, screen, stakes, found)
                assert screened == pytest.approx(objective, 1e-5, 1e-36)
                np.testing.assert_array_equal(found, expected)
            np.testing.assert_array_equal(stakes[is_contested], offered[is_contested])
    nearest._screen.cache_clear()


@pytest.mark.parametrize("tau", [0.5, 0.25])
def test_exact_ties_go_to_the_first_centre_as_in_numpy(tau):
    X = np.rint(along_few_axes(np.random.default_rng(0), 3000, 24)).astype("i2")
    loss = ExpectileLoss.of(X[:40], tau, np.dtype("f4"))
    losses = reference.expectile_loss(X, X[:40], tau)
    assert np.sum(np.sum(losses == losses.min(axis=1, keepdims=True), axis=1) > 1) > 20
    ((_, labels, _),) = nearest.labelled(
        nearest.Rule(loss), Encoding.plain(24).verbatim(np.dtype("f4")).slabs([Chunk(X)])
    )
    np.testing.assert_array_equal(labels.ravel()[: len(X)], losses.argmin(axis=1))


def test_a_wide_fit_has_the_same_bits_on_any_number_of_threads():
    X = along_few_axes(np.random.default_rng(0), 60_000, 40).astype("f4")
    sample = Encoding.plain(40).verbatim(X.dtype).whole(Chunk(X[:40_000]))
    assert len(SampleRows.shared(sample, 32).parts) > 1
    models = []
    for settings in ({"scheduler": "synchronous"}, {"num_workers": 2}, {"num_workers": 5}):
        with dask.config.set(settings):
            models.append(kx.fit(X, 32, sample_size=40_000, n_init=2, tol=1e-3, random_state=0))
    for model in models:
        assert model.converged_
        assert model.inertia_ == models[0].inertia_
        np.testing.assert_array_equal(model.cluster_centers_, models[0].cluster_centers_)
    np.testing.assert_array_equal(model.labels_, model.transform(X).argmin(axis=1))


def test_a_fit_can_run_in_dask_s_own_pool():
    X = along_few_axes(np.random.default_rng(0), 500, 3)
    fits = [dask.delayed(lambda: kx.fit(X, 3, random_state=0).inertia_, pure=False)() for _ in "ab"]
    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        assert dask.compute(*fits) == (kx.fit(X, 3, random_state=0).inertia_,) * 2
