"""Each step of a named map, beside the plainest way to write it."""

import numpy as np
import pytest
from scipy.ndimage import shift, uniform_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax
from sklearn.gaussian_process.kernels import RationalQuadratic
from sklearn.kernel_ridge import KernelRidge

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.named import Describer
from kexp_dask.engine.spatial.patches import Box, Piece, fill
from kexp_dask.engine.units import Encoding
from kexp_dask.methods.named import regression, suggestion
from kexp_dask.methods.named.description import FLOAT, Description
from kexp_dask.methods.named.relevance import relevance

KERNEL = RationalQuadratic(0.5**0.5)  # 1/(1 + d²)


def description(n_features, n_axes, has_neighbourhood, seed=0):
    rng = np.random.default_rng(seed)
    axes, loadings = rng.normal(size=(2, n_axes, n_features)) / n_features**0.5
    return Description(rng.normal(size=n_features), axes, loadings.T, 0.1, has_neighbourhood)


def packing(n_features, dtype=FLOAT, is_partial=False):
    return Encoding.plain(n_features)._replace(is_partial=is_partial).verbatim(np.dtype(dtype))


def blended(planes, valid, step, edge):
    total, norm, squares, count = planes.copy(), 1.0, 0.0, 0.0
    for offset in (step * (np.array(each) - 1) for each in np.ndindex(3, 3) if each != (1, 1)):
        other, there = shift(planes, (*offset, 0), order=0), shift(valid * 1.0, offset, order=0)
        distance = np.sum((other - planes) ** 2, axis=-1)
        weight = there / (1 + distance / (edge * planes.shape[-1])) ** 2
        total, norm = total + weight[..., None] * other, norm + weight
        squares, count = squares + there * distance, count + there
    return total / norm[..., None], squares / np.maximum(count, 1)


def mean(planes, valid, width):
    sums, counts = (
        uniform_filter(each * valid[..., None], (width, width, 1), mode="constant")
        for each in (planes, np.ones_like(planes))
    )
    return sums / np.maximum(counts, 1e-9)


@pytest.mark.parametrize(("shape", "n_axes"), [((150, 260), 3), ((5, 1), 1), ((30, 39), 10)])
def test_the_neighbourhood(shape, n_axes):
    rng, model = np.random.default_rng(0), description(10, n_axes, True)
    values = rng.normal(size=(*shape, 10)) + 4 * (rng.random((*shape, 1)) < 0.2)
    valid, box = rng.random(shape) < 0.8, Box(0, shape[0], 0, shape[1])
    found = np.empty((*shape, model.n_features), FLOAT)
    describer = Describer(model, packing(10))
    fill(describer, {"features": found}, box, [box], [Piece(box, values, valid)])

    own = (values - model.origin) @ model.axes.T
    first, roughness = blended(own, valid, 1, 3)
    third, _ = blended(blended(first, valid, 3, 2)[0], valid, 9, 2)
    texture = np.log(mean(roughness[..., None], valid, 9) + 0.05 * n_axes)
    expected = np.dstack([own, first, third, mean(own, valid, 27), texture])
    np.testing.assert_allclose(found[valid], expected[valid], atol=2e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gap_takes_its_expectation_under_the_factor_model(dtype):
    rng, model = np.random.default_rng(0), description(7, 4, False)
    rows = np.where(rng.random((150, 7)) < 0.3, np.nan, rng.normal(size=(150, 7)))
    rows[:, 0] = 1
    covariance = model.loadings @ model.loadings.T + model.noise * np.eye(7)
    expected = rows - model.origin
    for row in expected:
        has = ~np.isnan(row)
        row[~has] = covariance[~has][:, has] @ np.linalg.solve(covariance[has][:, has], row[has])
    found = model.of_rows(packing(7, dtype, True).whole(Chunk(rows))).rows(np.arange(150))
    np.testing.assert_allclose(found, expected @ model.axes.T, atol=1e-4)


@pytest.fixture
def labels():
    rng = np.random.default_rng(0)
    classes = np.arange(45) % 3
    features = (rng.normal(size=(45, 6)) + classes[:, None]).astype(FLOAT)
    return features, rng.uniform(0.1, 0.4, 6), classes, rng.uniform(0.3, 1, 45), np.arange(45) // 4


def test_the_regression_and_what_it_holds_out_are_scikit_learns(labels):
    features, factors, classes, weights, groups = labels
    landmarks, held_out = regression.spread(*labels)
    rows = features * factors

    def memberships(is_known):
        model = KernelRidge(alpha=0.1, kernel="precomputed")
        model.fit(KERNEL(rows[is_known]), np.eye(3)[classes[is_known]] - 1 / 3, weights[is_known])
        return softmax(5.5 * model.predict(KERNEL(rows, rows[is_known])), axis=1)

    tiles = packing(6).whole(Chunk(features))
    names, values = ["labels", "confidence", "memberships"], np.array([4, 7, 60_000])
    found = {k: v[0, :45] for k, v in regression.classed(landmarks, values, tiles, names).items()}
    np.testing.assert_allclose(found["memberships"], memberships(groups >= 0), atol=0.01)
    np.testing.assert_array_equal(found["labels"], values[found["memberships"].argmax(axis=1)])
    np.testing.assert_array_equal(found["confidence"], found["memberships"].max(axis=1))
    for group in np.unique(groups):
        own = groups == group
        np.testing.assert_allclose(held_out[own], memberships(~own)[own], atol=0.02)


def test_many_labels_of_many_features_share_few_landmarks():
    rng = np.random.default_rng(0)
    classes, groups = np.arange(3000) % 3, np.arange(3000) // 1000
    features = (rng.normal(size=(3000, 41)) + 0.5 * classes[:, None]).astype(FLOAT)
    landmarks, held_out = regression.spread(
        features, np.full(41, 0.1), classes, np.ones(3000), groups
    )
    assert landmarks.points.shape == (3 * 64, 16)

    rows = (features - landmarks.origin) * landmarks.factors
    points = landmarks.points @ landmarks.basis
    alike, penalty = KERNEL(rows, points), 0.1 * (KERNEL(points) + 1e-4 * np.eye(len(points)))

    def memberships(is_known):
        own, targets = alike[is_known], np.eye(3)[classes[is_known]] - 1 / 3
        return softmax(5.5 * alike @ np.linalg.solve(own.T @ own + penalty, own.T @ targets), 1)

    tiles = packing(41).whole(Chunk(features))
    found = regression.classed(landmarks, np.arange(3), tiles, ["memberships"])["memberships"]
    np.testing.assert_allclose(found.reshape(-1, 3)[:3000], memberships(groups >= 0), atol=2e-3)
    np.testing.assert_allclose(held_out[:1000], memberships(groups > 0)[:1000], atol=1e-6)


def test_the_relevances_are_the_likeliest(labels):
    features, _, classes, *_ = labels
    rows = (features + 2 * np.outer(classes, [1, 1, -0.5, -0.5, -0.5, -0.5])) / 8
    targets, shares = np.eye(3)[classes] - 1 / 3, rows.var(axis=0) / rows.var(axis=0).sum()

    def factors(logs):
        return np.exp(logs) / np.sqrt(np.exp(2 * logs) @ shares)

    def surprise(logs):
        covariance = KERNEL(rows * factors(logs)) + 0.1 * np.eye(45)
        misfit = np.sum(targets * np.linalg.solve(covariance, targets))
        return np.linalg.slogdet(covariance)[1] + 45 * np.log(misfit) + logs @ logs / 0.32

    found = relevance(rows, classes, np.eye(6), 0.1)
    np.testing.assert_allclose(found, factors(minimize(surprise, np.zeros(6)).x), rtol=0.01)
    assert found[:2].min() > found[2:].max()


def test_each_suggestion_lowers_the_weighted_variance_most():
    rng, model = np.random.default_rng(0), description(3, 3, False)
    candidates, labelled = rng.normal(size=(60, 3)), rng.normal(size=(4, 3))
    rows = np.vstack([candidates, labelled]) / (0.3 * np.median(pdist(candidates)))
    covariance = (1 + cdist(rows, rows)) * np.exp(-cdist(rows, rows))
    weights = np.sum(covariance[:60, :60] ** 2, axis=1) ** -0.4

    def variance_left(known):
        noisy = covariance[np.ix_(known, known)] + 0.05 * np.eye(len(known))
        explained = covariance[:, known] @ np.linalg.solve(noisy, covariance[known])
        return np.diag(covariance - explained)[:60] @ weights

    known = [60, 61, 62, 63]
    for _ in range(8):
        known.append(min(set(range(60)) - set(known), key=lambda n: variance_left([*known, n])))
    assert suggestion.best_rows(model, candidates, labelled, None, 8) == known[4:]
