import json
import pickle
import re
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests import reference
from tests.cli.conftest import kexp  # noqa: F401
from tests.io.scenes import write_tiff

SPECTRA = np.array([[0.03, 0.05, 0.03, 0.30], [0.05, 0.08, 0.06, 0.38], [0.10, 0.13, 0.16, 0.24]])
HAZE = np.array([0.09, 0.08, 0.08, 0.05])


def date(seed, side=90, hazy_lines=0):
    truth = np.tile(np.arange(side) * 3 // side, (side, 1))
    scene = SPECTRA[truth] * np.random.default_rng(seed).normal(1, 0.08, (side, side, 4))
    scene[:hazy_lines] += HAZE
    return scene


def shares_warned_of(predict, X, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        np.asarray(predict(X, **options))
    found = (re.match(r"About (\d+)% .* fit none", str(each.message)) for each in caught)
    return [int(each[1]) for each in found if each]


@pytest.fixture(scope="module")
def model():
    return kx.fit_map(date(0), 6, random_state=0)


@pytest.mark.parametrize("method", reference.METHODS)
def test_haze_is_told_from_a_like_date(method):
    model = kx.fit_map(date(0), 6, method, random_state=0, n_init=1)
    for seed in 0, 1:
        assert not shares_warned_of(model.predict, date(seed))
        assert 0.005 < np.mean(model.predict(date(seed), skip_misfits=True) < 0) < 0.02
    (share,) = shares_warned_of(model.predict, date(1, hazy_lines=90))
    assert share > 60


def test_a_misfit_lies_beyond_99_percent_of_its_cluster():
    fitted, new = (reference.skewed_blobs(6000)[0] + shift for shift in (0, [0, 2, 0]))
    model = kx.fit(fitted, 3, random_state=0)
    own, losses = (reference.losses_of(model, rows) for rows in (fitted, new))
    members = [own[model.labels_ == k, k] for k in range(3)]
    limits = np.array([np.quantile(m, 0.99, method="higher") * (1 + 10 / len(m)) for m in members])
    labels = losses.argmin(axis=1)
    expected = np.where(losses.min(axis=1) > limits[labels], -1, labels)
    assert_array_equal(model.predict(new, skip_misfits=True), expected)


@pytest.mark.parametrize("chunks", [(200, 200, 4), (33, 200, 2), (64, 47, 4)])
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_the_whole_decides_and_no_chunk(model, chunks, scheduler):
    much, little = date(1, 200, hazy_lines=80), date(1, 200, hazy_lines=33)
    (share,) = shares_warned_of(model.predict, much)
    assert share == pytest.approx(40, abs=3)
    with dask.config.set(scheduler=scheduler):
        assert shares_warned_of(model.predict, da.from_array(much, chunks)) == [share]
        assert not shares_warned_of(model.predict, da.from_array(little, chunks))
        lazy = model.predict(da.from_array(little, chunks), skip_misfits=True)
        assert_array_equal(lazy, model.predict(little, skip_misfits=True))


def test_rows_of_unknown_number(model):
    rows = da.from_array(date(1, hazy_lines=45).reshape(-1, 4), (1000, 4))
    assert shares_warned_of(model.predict, rows[rows[:, 0] > 0]) == [pytest.approx(50, abs=3)]


def test_a_skipped_misfit_is_as_if_missing(model):
    scene = date(1, hazy_lines=10)
    is_misfit = model.predict(scene, smooth=0, skip_misfits=True) < 0
    assert is_misfit[:10].mean() > 0.95
    without = np.where(is_misfit[..., None], np.nan, scene)
    for predict in model.predict, model.predict_confidence, model.predict_proba:
        assert_array_equal(predict(scene, skip_misfits=True), predict(without))


@pytest.mark.parametrize("method", ["oriented", "scaled", "expectiles"])
@pytest.mark.parametrize(("at_fit", "later"), [(0, 0.5), (0.5, 0)])
def test_gaps_raise_no_alarm(method, at_fit, later):
    def with_gaps(scene, share):
        return np.where(np.random.default_rng(9).random(scene.shape) < share, np.nan, scene)

    model = kx.fit_map(with_gaps(date(0), at_fit), 3, method, missing="partial", random_state=0)
    like = with_gaps(date(1), later)
    assert np.mean(model.predict(like, skip_misfits=True) != model.predict(like)) < 0.03
    assert shares_warned_of(model.predict, like + HAZE)


@pytest.mark.parametrize("method", ["oriented", "scaled", "expectiles"])
@pytest.mark.parametrize("n_features", [10, 300])
def test_small_clusters_raise_no_alarm(method, n_features):
    rows = reference.skewed_blobs(1120, n_features, 6)[0]
    model = kx.fit(rows[:120], 6, method, random_state=0)
    assert not shares_warned_of(model.predict, rows[120:])


def test_rounding_makes_no_misfit_of_repeated_rows():
    rows = np.repeat(SPECTRA, 100, axis=0)
    model = kx.fit(rows, 3, random_state=0)
    assert_array_equal(model.predict(rows.astype("float32"), skip_misfits=True), model.labels_)


def test_stored_models_keep_their_limits(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    scene = date(1, hazy_lines=10)
    for each in kx.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(*(m.predict(scene, skip_misfits=True) for m in (each, model)))


def test_a_released_model_has_none():
    model = kx.load(Path(__file__).parents[1] / "fixtures" / "model-v1-expectiles.json")
    rows = np.full((200, model.n_features_in_), 1e4)
    assert not shares_warned_of(model.predict, rows)
    with pytest.raises(ValueError, match="skip_misfits needs the losses of the fit"):
        model.predict(rows, skip_misfits=True)


def test_the_command(model, kexp):  # noqa: F811
    model.save("model.json")
    for name, lines in ("like.tif", 0), ("hazy.tif", 45):
        write_tiff(Path(name), np.moveaxis(date(1, hazy_lines=lines), -1, 0))
    assert "Warning" not in kexp("predict", "model.json", "like.tif").err
    said = kexp("predict", "model.json", "hazy.tif", "-o", "all.tif", "--plot", "all.png").err
    assert said.count("pass --skip-misfits to") == 1
    summary = kexp.json("predict", "model.json", "hazy.tif", "--skip-misfits", "-o", "map.npy")
    assert summary["n_skipped"] == np.sum(np.load("map.npy") < 0) == pytest.approx(4050, rel=0.03)
