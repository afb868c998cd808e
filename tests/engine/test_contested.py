"""The rows that a pass draws near the boundaries, and the shortlists that they are given."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.passes import AllRows
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.shortcuts.contested import Contest
from kexp_dask.engine.shortcuts.shortlists import Ranking, WholeRows, shortlisted
from kexp_dask.engine.units import Encoding
from kexp_dask.methods.expectiles import Expectiles
from tests import reference
from tests.progress import after_pass, interrupt

METHOD = Expectiles(np.array(0.4))


def continuum(n_rows, n_features, seed=0):
    """Rows without gaps between their clusters, on which Lloyd's steps creep."""
    rng = np.random.default_rng(seed)
    X = rng.gamma(3, size=(n_rows, 3)) @ rng.normal(size=(3, n_features))
    return (X + rng.normal(0, 0.1, X.shape)).astype("f4")


def drawn_from(X, centers, share, weights=None):
    source = Source.of(X, -1, Encoding.plain(X.shape[-1])).weighted(weights)
    rows = AllRows(Blocks(source), source.encoding.verbatim(source.least_precision))
    table = np.asarray(X).reshape(-1, X.shape[-1])
    sample = rows.packing.whole(Chunk(table[np.isfinite(table).all(axis=1)][::7]))
    params = METHOD.start(centers.astype(float), None)
    summary, contested = Contest(rows, sample, share, 5).measure(METHOD, params)
    plain = rows.reduce(partial(METHOD.summarise, params), METHOD.merge)
    assert_array_equal(summary.sums[0], plain.sums[0])
    parts = [WholeRows.of(part) for half in contested() for part in half.parts]
    return WholeRows(*map(np.concatenate, zip(*parts, strict=True)))


@pytest.mark.parametrize(("n_features", "n_clusters"), [(3, 2), (5, 9), (24, 40)])
def test_the_draw_favours_boundaries_and_its_weights_undo_that(n_features, n_clusters):
    X = continuum(60_000, n_features)
    drawn = drawn_from(X, X[:n_clusters], 0.1)
    assert len(drawn.weights) == pytest.approx(6000, rel=0.2)
    assert drawn.weights.sum() == pytest.approx(len(X), rel=0.06)

    def n_near(rows):
        losses = np.sort(reference.expectile_loss(rows, X[:n_clusters], 0.4), axis=1)
        return np.sum(losses[:, 0] > 0.995 * losses[:, 1])

    assert n_near(drawn.values) == n_near(X) > 20


def test_the_draw_is_the_same_for_any_chunking_and_skips_what_has_no_weight():
    X, weights = continuum(30_000, 24), np.tile([1.0, 0.0, 2.5], 10_000)
    X[45::50, 3] = np.nan
    expected = drawn_from(X, X[:40], 0.1, weights)
    assert expected.weights.sum() == pytest.approx(weights[~np.isnan(X[:, 3])].sum(), rel=0.1)
    for cube in (da.from_array(X, (777, -1)), da.from_array(X.reshape(150, 200, 24), (40, 70, -1))):
        found = drawn_from(cube, X[:40], 0.1, weights.reshape(cube.shape[:-1]))
        assert_array_equal(found.values, expected.values)
        assert_array_equal(found.weights, expected.weights)


def test_ties_do_not_flood_the_draw():
    X = np.random.default_rng(0).integers(0, 3, (200_000, 1)).astype("u1")
    assert len(drawn_from(X, np.array([[-1.0], [1.8165]]), 0.001).weights) < 600
    assert len(drawn_from(X, np.array([[1.0], [1.0]]), 0.001).weights) < 600


@pytest.mark.parametrize("n_rows", [1, 64, 5001])
def test_shortlists_give_numpy_s_labels_until_the_centres_have_moved_far(n_rows):
    X, centers = continuum(n_rows, 12).astype(float), continuum(60, 12).astype(float)
    table, params = WholeRows(X, np.ones(n_rows)), METHOD.start(centers, None)
    ranking = Ranking.of(table, METHOD.rule(params, X.dtype))
    losses = reference.expectile_loss(X, centers, 0.4)
    assert_array_equal(ranking.centers, losses.argsort(axis=1)[:, :3])
    least, second = np.sort(losses, axis=1)[:, :2].T
    assert_allclose(ranking.margins, 1 - least / second, atol=1e-12)

    moved = params | {"centers": centers + np.random.default_rng(1).normal(0, 0.03, centers.shape)}
    rows = shortlisted(table, ranking.centers, np.arange(n_rows))
    summary = rows.reduce(partial(METHOD.summarise, moved), METHOD.merge)
    labels = reference.expectile_loss(X, moved["centers"], 0.4).argmin(axis=1)
    assert_array_equal(summary.counts, np.bincount(labels, minlength=60))


def test_a_fit_of_many_clusters_has_converged_on_all_rows():
    X = continuum(80_000, 20)
    model = kx.fit(X, 36, tau=0.5, sample_size=8000, random_state=0)
    centers = model.cluster_centers_
    labels = reference.expectile_loss(X, centers, 0.5).argmin(axis=1)
    means = np.array([X[labels == k].mean(axis=0, dtype=float) for k in range(36)])
    assert model.converged_
    assert np.sum((means - centers) ** 2) <= 1.1e-4 * X.var(axis=0).mean()
    assert_allclose(model.counts_, np.bincount(labels), atol=1)


def test_a_fit_of_many_clusters_resumes_to_the_same_bits_and_ignores_the_chunking(tmp_path):
    X = continuum(40_000, 20)
    fit = partial(kx.fit, n_clusters=36, sample_size=4000, random_state=0)
    expected = fit(X)
    with after_pass(1, interrupt), pytest.raises(KeyboardInterrupt):
        fit(X, checkpoint=tmp_path / "fit.json")
    resumed = fit(X, checkpoint=tmp_path / "fit.json")
    assert resumed.n_iter_ == expected.n_iter_ > 2
    assert_array_equal(resumed.cluster_centers_, expected.cluster_centers_)
    rechunked = fit(da.from_array(X, (3333, -1)))
    assert_allclose(rechunked.cluster_centers_, expected.cluster_centers_, atol=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_goes_on_when_the_draw_keeps_no_row():
    X = continuum(1500, 20).astype(float) * 1e-160
    for seed in range(8):
        model = kx.fit(X, 2, sample_size=2, n_init=1, tol=0, max_iter=12, random_state=seed)
        assert_array_equal(np.bincount(model.predict(X), minlength=2), model.counts_)
