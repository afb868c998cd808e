import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import kexp_dask as kx
from tests import reference


def noisy(truth, noise, seed=0):
    values = np.array([[10, 20, 30], [16, 18, 36], [22, 26, 28]])[truth]
    return values + np.random.default_rng(seed).normal(0, noise, values.shape)


def fields(height, width):
    return np.add.outer(np.arange(height) // 20, np.arange(width) // 30) % 3


TRUTH = fields(45, 300)
IMAGE = noisy(TRUTH, 3)
IMAGE[np.random.default_rng(1).random(TRUTH.shape) < 0.05] = np.nan


@pytest.fixture(scope="module")
def model():
    return kx.OrientedKExpectiles(3, random_state=0).fit(IMAGE)


def memberships_of(model, method):
    losses = reference.losses_of(model, IMAGE.reshape(-1, 3))
    if method in ("oriented", "scaled"):
        return softmax(-losses, axis=1)
    if method == "quantiles":
        losses += np.log(model.lambda_ * model.theta_ * (1 - model.theta_)).sum()
    return reference.memberships(losses, 1.5 if method == "fuzzy" else 1.25)


@pytest.mark.parametrize("method", reference.METHODS)
def test_every_method_equals_numpy_and_gains(method):
    model = kx.fit(IMAGE, 3, method, scale=None, random_state=0)
    expected = reference.smoothed(memberships_of(model, method).reshape(IMAGE.shape), 5)
    labels, valid = model.predict(IMAGE, smooth=5), np.isfinite(IMAGE[..., 0])
    np.testing.assert_array_equal(labels, np.where(valid, expected.argmax(axis=-1), -1))
    assert np.mean((labels != TRUTH)[valid]) < np.mean((model.labels_ != TRUTH)[valid]) / 2
    if hasattr(model, "predict_proba"):
        np.testing.assert_allclose(model.predict_proba(IMAGE, smooth=5), expected, atol=1e-3)
        confidence = model.predict_confidence(IMAGE, smooth=5)
        np.testing.assert_array_equal(confidence, model.predict_proba(IMAGE, smooth=5).max(axis=-1))


@pytest.mark.parametrize(
    ("chunks", "width"),
    [
        ((20, 130, 3), 3),
        ((1, 300, 2), 5),
        ((44, 299, 3), 7),
        ((7, 64, 3), 99),
        (((20, 0, 1, 24), 290, 3), 5),
    ],
)
def test_the_same_bits_for_any_chunking(model, chunks, width):
    image = IMAGE.astype(np.float32)
    lazy = da.from_array(image, chunks)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it is not lazy")):
        labels, shares = model.predict(lazy, width), model.predict_proba(lazy, width)
    assert labels.chunks == lazy.chunks[:2]
    np.testing.assert_array_equal(labels, model.predict(image, width))
    np.testing.assert_array_equal(shares, model.predict_proba(image, width))


def test_missing_pixels_have_no_say_however_they_are_marked(model):
    missing = np.isnan(IMAGE)
    filled = np.where(missing, 22.0, IMAGE)
    masked = da.from_array(np.ma.array(filled, mask=missing), (20, 100, 3), asarray=False)
    mask = {"valid_mask": (("y", "x"), ~missing[..., 0])}
    flagged = xr.DataArray(filled, mask, ("y", "x", "band")).chunk(x=70)
    for image in masked, flagged:
        np.testing.assert_array_equal(model.predict(image, 5), model.predict(IMAGE, 5))


@pytest.mark.parametrize("dims", [("time", "band", "y", "x"), ("x", "y", "time", "band")])
def test_never_across_time(model, dims):
    steps = [IMAGE, IMAGE[::-1], IMAGE[:, ::-1]]
    cube = xr.DataArray(steps, dims=("time", "y", "x", "band")).transpose(*dims)
    labels = model.predict(cube.chunk(time=2, y=25), smooth=5).transpose("time", "y", "x")
    np.testing.assert_array_equal(labels, [model.predict(step, smooth=5) for step in steps])


@pytest.mark.parametrize("method", ["oriented", "expectiles"])
def test_lines_one_pixel_wide_survive(method):
    truth, along = np.zeros((120, 120), int), np.arange(120)
    truth[:, 90:], truth[100:, :90] = 1, 2
    plain = truth.copy()
    truth[along[:80], along[:80]], truth[85, :80] = 1, 1
    truth[along[:95], (60 + 12 * np.sin(along[:95] / 12)).astype(int)] = 2
    model = kx.fit(noisy(truth, 1.8), 3, method, smooth=5, random_state=0)
    assert np.mean((model.labels_ == truth)[truth != plain]) > 0.9
    assert np.mean((model.labels_ == truth)[truth == plain]) > 0.998


def test_the_estimators_own_smoothing(model, tmp_path):
    own = kx.OrientedKExpectiles(3, smooth=5, random_state=0).fit(IMAGE)
    np.testing.assert_array_equal(own.labels_, model.predict(IMAGE, smooth=5))
    np.testing.assert_array_equal(own.counts_, np.bincount(own.labels_[own.labels_ >= 0]))
    own.save(tmp_path / "model.json")
    loaded = kx.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.predict(IMAGE), own.labels_)
    np.testing.assert_array_equal(loaded.predict(IMAGE, smooth=0), model.labels_)
    np.testing.assert_array_equal(loaded.predict(IMAGE[0]), model.labels_[0])


def test_a_table_is_refused(model):
    with pytest.raises(ValueError, match="smooth=5 needs an image"):
        model.predict(IMAGE[0], smooth=5)
    with pytest.raises(ValueError, match="smooth=3 needs an image"):
        kx.fit(IMAGE[0], smooth=3)


@pytest.mark.parametrize("smooth", [4, -1, 101, 5.0, True, "5"])
def test_bad_widths(model, smooth):
    with pytest.raises(ValueError, match="smooth must be an odd number"):
        model.predict(IMAGE, smooth=smooth)
