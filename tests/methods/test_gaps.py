"""missing="partial": a row is classed by the features that it has."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from kexp_dask.estimators.catalogue import OF_ROWS
from kexp_dask.inputs.misreadings import InputWarning
from tests import reference

METHODS = pytest.mark.parametrize("method", OF_ROWS)


def blobs(n_features=5, n_rows=1500, seed=0):
    """Three skewed classes, each of which differs from the others in every feature."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 3, n_rows)
    centres = 12.0 * rng.permuted(np.tile(np.arange(3), (n_features, 1)), axis=1).T
    shared = rng.normal(size=(n_rows, 1))
    return centres[truth] + rng.gamma(3, 0.5, (n_rows, n_features)) + shared, truth


def with_gaps(X, share=0.3, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def fit(X, method="expectiles", n_clusters=3, **params):
    return kx.fit(X, n_clusters, method, **{"missing": "partial", "random_state": 0} | params)


@METHODS
def test_without_gaps_it_is_skip_to_the_bit(method):
    X, _ = blobs()
    X[::50] = np.nan
    partial, skip = (fit(X, method, missing=missing) for missing in ("partial", "skip"))
    np.testing.assert_array_equal(partial.cluster_centers_, skip.cluster_centers_)
    np.testing.assert_array_equal(partial.labels_, skip.labels_)


@METHODS
@pytest.mark.parametrize(("n_features", "scale"), [(5, "standard"), (14, "log")])
def test_the_classes_survive_and_only_an_empty_row_is_left_out(method, n_features, scale):
    X, truth = blobs(n_features)
    gappy = with_gaps(X)
    gappy[:7] = np.nan
    is_empty = np.isnan(gappy).all(axis=1)
    model = fit(da.from_array(gappy, (400, -1)), method, scale=scale, sample_size=600)
    labels = model.labels_.compute()
    np.testing.assert_array_equal(labels == -1, is_empty)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels[~is_empty]))
    np.testing.assert_array_equal(labels[~is_empty], model.transform(gappy[~is_empty]).argmin(1))
    assert model.converged_
    assert model.score(gappy) == pytest.approx(-model.inertia_)
    assert adjusted_rand_score(truth[~is_empty], labels[~is_empty]) > 0.97
    whole = fit(X, method, scale=scale).cluster_centers_
    assert np.abs(model.cluster_centers_[:, None] - whole).max(axis=2).min(axis=1).max() < 0.7


@pytest.mark.parametrize("method", ["expectiles", "fuzzy", "scaled", "quantiles", "linex"])
def test_the_loss_is_summed_over_the_features_that_a_row_has(method):
    X = with_gaps(blobs(n_rows=150)[0])
    model = fit(X, method, scale=None)
    for row, losses in zip(X, model.transform(X), strict=True):
        if (has := ~np.isnan(row)).any():
            own, centres = row[None, has], model.cluster_centers_[:, has]
            if method == "scaled":
                expected = reference.scaled_loss(
                    own, centres, model.scales_[:, has], model.proportions_
                )
            elif method == "quantiles":
                expected = reference.quantile_loss(
                    own, centres, model.theta_[has], model.lambda_[has]
                )
            elif method == "linex":
                expected = reference.linex_terms(own, centres, model.a).sum(axis=2)
            else:
                expected = reference.expectile_loss(own, centres, model.tau_[:, has])
            np.testing.assert_allclose(losses, expected[0], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "params", "statistic"),
    [
        ("expectiles", {"tau": 0.5}, lambda x, w, _: np.average(x, weights=w)),
        ("linex", {"a": 0.3}, lambda x, w, _: logsumexp(0.3 * x, b=w / w.sum()) / 0.3),
        (
            "quantiles",
            {},
            lambda x, w, level: np.quantile(x, level, weights=w, method="inverted_cdf"),
        ),
    ],
)
def test_a_centre_comes_from_the_members_that_have_the_feature(method, params, statistic):
    X = with_gaps(blobs()[0])
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    model = fit(X, method, scale=None, tol=0, sample_weight=weights, **params)
    for (k, j), centre in np.ndenumerate(model.cluster_centers_):
        own = (model.labels_ == k) & ~np.isnan(X[:, j])
        level = model.theta_[j] if method == "quantiles" else None
        assert centre == pytest.approx(statistic(X[own, j], weights[own], level), abs=1e-8)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_oriented_loss_is_that_of_the_completed_row(dtype):
    X = with_gaps(blobs(n_rows=300)[0]).astype(dtype)
    X = X[~np.isnan(X).all(axis=1)]
    model = fit(X, "oriented")
    predictor = model._fit.predictor
    rows = predictor.frame.to_working(X.astype(float))
    expected = [reference.completed_terms(row, predictor.params)[0] for row in rows]
    np.testing.assert_allclose(model.transform(X), expected, atol=1e-3)


@pytest.mark.parametrize("n_features", [5, 9, 14])
def test_many_distant_classes_are_told_apart_by_the_features_that_remain(n_features):
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 8, 3000)
    centres = 20.0 * rng.permuted(np.tile(np.arange(8), (n_features, 1)), axis=1).T
    X = centres[truth] + rng.normal(size=(len(truth), n_features))
    model, gappy = fit(X, "oriented", 8), with_gaps(X)
    has_some = (~np.isnan(gappy)).sum(axis=1) >= min(n_features / 2, n_features - 4)
    assert np.mean(model.predict(gappy[has_some]) == model.labels_[has_some]) > 0.995


@pytest.mark.parametrize("n_bands", [3, 6])
def test_a_cloud_over_one_date_does_not_become_a_class(n_bands):
    X, truth = blobs(3 * n_bands, 60 * 80)
    order = np.argsort(truth, kind="stable")
    scene = xr.DataArray(X[order].reshape(60, 80, -1), dims=("y", "x", "band"))
    scene[:, :40, :n_bands], scene[:, 25:50, -n_bands:] = np.nan, np.nan
    model = kx.fit_map(scene.chunk(y=25, x=33), 3, missing="partial", random_state=0)
    assert adjusted_rand_score(truth[order], model.labels_.values.ravel()) > 0.99
    np.testing.assert_array_equal(model.predict(scene), model.labels_)


@pytest.mark.parametrize("n_features", [6, 24])
def test_the_oriented_covariance_does_not_shrink_under_clouds(n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6)) @ rng.normal(size=(6, n_features))
    X += rng.normal(0, 0.3, X.shape)
    is_clouded = np.repeat(rng.random((len(X), 3)) < 0.45, n_features // 3, axis=1)
    whole, gappy = (fit(rows, "oriented", 1) for rows in (X, np.where(is_clouded, np.nan, X)))
    spreads = [np.linalg.eigvalsh(model.covariances_[0])[-5:] for model in (whole, gappy)]
    np.testing.assert_allclose(*spreads, rtol=0.15)


def correlated(n_features, n_classes):
    rng = np.random.default_rng(0)
    truth, centres = rng.integers(0, n_classes, 4000), rng.normal(0, 3, (n_classes, n_features))
    common = rng.normal(size=(len(truth), 3)) @ rng.normal(size=(3, n_features))
    return centres[truth] + common + rng.normal(0, 0.7, common.shape), truth


@pytest.mark.parametrize("n_features", [6, 11, 14])
def test_the_oriented_covariance_does_not_grow_where_most_values_are_missing(n_features):
    X, _ = correlated(n_features, 1)
    whole, gappy = (fit(rows, "oriented", 1) for rows in (X, with_gaps(X, 0.75)))
    assert gappy.converged_
    assert np.trace(gappy.covariances_[0]) / np.trace(whole.covariances_[0]) < 1.3


@pytest.mark.parametrize("n_features", [11, 14])
def test_a_gap_in_a_large_feature_does_not_swamp_the_small_ones(n_features):
    X, truth = correlated(n_features, 4)
    gappy = with_gaps(X)
    alike, unlike = (
        adjusted_rand_score(truth, fit(rows, "oriented", 4, scale=None).labels_)
        for rows in (gappy, gappy * np.logspace(0, 3, n_features))
    )
    assert unlike > alike - 0.1


def test_every_way_to_mark_a_gap_is_alike():
    counts = np.rint(100 * blobs()[0] + 1000)
    gappy = with_gaps(counts)
    is_gap = np.isnan(gappy)
    expected = fit(gappy.astype("f4")).labels_
    mask = {"valid_mask": (("row", "time"), ~is_gap)}
    for X, params in (
        (np.where(is_gap, 0, counts).astype("u2"), {"nodata": 0}),
        (np.where(is_gap, np.inf, counts).astype("f4"), {}),
        (np.ma.array(counts.astype("u2"), mask=is_gap), {}),
        (xr.DataArray(counts.astype("u2"), mask, ("row", "time")), {"feature_dim": "time"}),
        (xr.DataArray(counts.astype("u2"), mask, ("row", "time")).chunk(), {"feature_dim": "time"}),
    ):
        np.testing.assert_array_equal(fit(X, **params).labels_, expected)


@METHODS
def test_a_feature_that_a_class_or_all_rows_lack(method):
    X, truth = blobs()
    X[truth == 1, 0], X[:, 3] = np.nan, np.nan
    with pytest.warns(InputWarning) as caught:
        model = fit(X, method, scale="standard")
    assert "no value at all in feature 4" in str(caught[0].message)
    assert "some of feature 1. Those centres are guesses" in str(caught[1].message)
    np.testing.assert_array_equal(model.predict(np.where(np.arange(5) == 3, 90, X)), model.labels_)
    assert np.isfinite(model.cluster_centers_).all()
    assert adjusted_rand_score(truth, model.labels_) > 0.99


def test_skip_says_what_it_loses():
    X, _ = blobs()
    with pytest.warns(InputWarning, match=r"About 8\d% of the rows .* missing='partial'"):
        fit(with_gaps(X), missing="skip")
    with pytest.raises(ValueError, match=r"no valid rows.*missing='partial'"):
        fit(np.where(np.eye(5)[np.arange(1500) % 5], np.nan, X), missing="skip")
    X[:1200] = np.nan  # rows with nothing are no loss, and any warning fails the test
    assert fit(X, missing="skip").n_skipped_ == 1200
    with pytest.raises(ValueError, match="missing must be one of 'skip', 'partial', got 'fill'"):
        fit(X, missing="fill")


def test_models_and_checkpoints_remember(tmp_path):
    X = with_gaps(blobs()[0], 0.1)
    model = fit(X, "oriented", checkpoint=tmp_path / "checkpoint.json")
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(kx.load(tmp_path / "model.json").predict(X), model.labels_)
    with pytest.raises(ValueError, match="missing was 'partial'"):
        fit(X, "oriented", checkpoint=tmp_path / "checkpoint.json", missing="skip")
    for missing, version in ("skip", 1), ("partial", 2):
        fit(X, missing=missing).save(tmp_path / "model.json")
        assert json.loads((tmp_path / "model.json").read_text())["version"] == version


def test_selection_and_plots_take_gaps():
    X = with_gaps(blobs(n_features=12)[0])
    assert kx.selection.select_k(X, range(2, 6), missing="partial", random_state=0).recommended == 3
    points = kx.plot.scatter(fit(X), X).axes[0].collections[0].get_offsets()
    assert np.isfinite(points).all()


def test_modis_with_three_tenths_removed(data_dir):
    with np.load(data_dir / "scenes/modis_mato_grosso.npz") as stored:
        X, n_classes = stored["image"], len(stored["classes"])
    whole, gappy = (fit(rows, n_clusters=n_classes, tau=0.5).labels_ for rows in (X, with_gaps(X)))
    assert adjusted_rand_score(whole.ravel(), gappy.ravel()) >= 0.9
