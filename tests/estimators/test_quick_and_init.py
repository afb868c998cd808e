"""`quick=True`, `init=model`, and the totals that come with the labels."""

import json
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import kexp_dask as kx
from kexp_dask.estimators.catalogue import OF_ROWS
from tests.progress import after_pass, interrupt

# Without its corner of nodata.
SCENE = kx.datasets.make_scene((240, 300), 4, 4, random_state=0)[0].values.transpose(1, 2, 0)
SCENE = SCENE[80:, 100:]
SHAPE, SIZE = SCENE.shape[:2], SCENE[..., 0].size
OPTIONS = {"sample_size": 4000, "random_state": 0, "scale": "standard", "n_init": 4}


class Counted:
    """The scene as a Dask array, and how often it has been read."""

    def __init__(self, values=SCENE):
        rows = []
        self._rows, self._size = rows, values[..., 0].size
        self.array = da.from_array(values, (50, 70, -1)).map_blocks(
            lambda block: rows.append(block[..., 0].size) or block, meta=values[:0, :0], name=None
        )

    @property
    def reads(self):
        return sum(self._rows) / self._size


@pytest.mark.parametrize("smooth", [None, 3])
@pytest.mark.parametrize("method", OF_ROWS)
def test_a_quick_map_costs_two_reads_and_its_totals_describe_all_rows(method, smooth):
    values = SCENE.astype("f4")
    values[:9, :30, 1] = np.nan
    X = Counted(values)
    model = kx.fit(X.array, 4, method, quick=True, smooth=smooth, **OPTIONS)
    assert (X.reads, model.n_iter_, model.converged_) == (1, 0, True)
    labels = model.labels_.compute()
    assert_array_equal(model.counts_, np.bincount(labels[labels >= 0]))
    assert (model.n_skipped_, X.reads) == (270, 2)
    assert model.inertia_ == pytest.approx(-model.score(values), rel=1e-5)
    assert_array_equal(labels, model.predict(values))
    full = kx.fit(values, 4, method, smooth=smooth, **OPTIONS)
    assert adjusted_rand_score(full.labels_.ravel(), labels.ravel()) > 0.9


@pytest.mark.parametrize("smooth", [None, 3])
@pytest.mark.parametrize("missing", ["skip", "partial"])
def test_the_inertia_of_a_quick_fit_has_its_weights_and_gaps(smooth, missing):
    values, weights = SCENE.astype(float), np.random.default_rng(0).integers(0, 4, SHAPE)
    values[::7, ::5, 2] = np.nan
    X = da.from_array(values, (64, 90, -1))
    model = kx.fit(
        X, 4, quick=True, smooth=smooth, missing=missing, sample_weight=weights, **OPTIONS
    )
    assert model.inertia_ == pytest.approx(-model.score(values, sample_weight=weights), rel=1e-9)


def test_totals_that_are_asked_for_first_take_a_pass_over_what_is_not_labelled_yet(tmp_path):
    X = Counted()
    model = kx.fit(X.array, 4, quick=True, **OPTIONS)
    model.labels_[:100].compute()
    model.save(tmp_path / "model.json")
    assert (model.counts_.sum(), X.reads) == (SIZE, 2)
    stored, loaded = (
        json.loads((tmp_path / "model.json").read_text()),
        kx.load(tmp_path / "model.json"),
    )
    assert (stored["version"], stored["parameters"]["quick"], loaded.quick) == (3, True, True)
    again = pickle.loads(pickle.dumps(kx.fit(X.array, 4, quick=True, **OPTIONS)))
    for each in loaded, again:
        assert (each.counts_.tolist(), each.inertia_) == (model.counts_.tolist(), model.inertia_)


def test_a_quick_fit_has_the_same_bits_on_any_scheduler_and_its_centres_for_any_chunking():
    X = da.from_array(SCENE, (80, 100, -1))
    expected = kx.fit_map(X, 4, quick=True, **OPTIONS)
    with dask.config.set(scheduler="synchronous"):
        model = kx.fit_map(X, 4, quick=True, **OPTIONS)
        assert model.inertia_ == expected.inertia_
    model = kx.fit_map(X.rechunk((7, 33, -1)), 4, quick=True, **OPTIONS)
    assert model.labels_.chunks == X.rechunk((7, 33, -1)).chunks[:2]
    assert_array_equal(model.labels_, expected.labels_)
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-9)


def test_a_refit_forgets_the_totals_that_were_pending():
    model = kx.fit(da.from_array(SCENE), 4, quick=True, **OPTIONS)
    assert model.set_params(quick=False).fit(SCENE[:50]).counts_.sum() == 50 * 200


@pytest.mark.parametrize(("cache", "extra"), [(False, 2), (True, None)])
def test_a_map_is_smoothed_once(cache, extra):
    X = Counted()
    model = kx.fit_map(X.array, 4, cache=cache, **OPTIONS)
    assert_array_equal(model.counts_, np.bincount(model.labels_.compute().ravel()))
    assert X.reads == (1 if cache else model.n_iter_ + extra)
    assert_array_equal(model.labels_, model.predict(SCENE))


@pytest.mark.parametrize("method", OF_ROWS)
def test_a_model_starts_a_fit_of_unchanged_rows_at_its_end(method):
    first = kx.fit(SCENE, 4, method, **OPTIONS)
    again = type(first)(init=first, sample_size=4000, random_state=1).fit(SCENE)
    assert again.n_iter_ <= 2
    assert np.mean(again.labels_ == first.labels_) > 0.995
    assert again.inertia_ == pytest.approx(first.inertia_, rel=1e-3)


@pytest.mark.parametrize("quick", [False, True])
def test_next_years_scene_keeps_the_numbers_the_scale_and_the_features(quick, tmp_path):
    cube = xr.DataArray(SCENE, {"band": list("abcd")}, ("y", "x", "band"))
    start = kx.fit_map(cube, 4, random_state=0).cluster_centers_[::-1]  # in no usual order
    first = kx.fit_map(cube, 4, init=start, smooth=3)
    later = (cube * 1.03).sel(band=list("dcba"))
    model = kx.fit_map(later, init=first, quick=quick, sample_size=4000, random_state=0)
    assert (model.smooth, list(model.feature_names_in_)) == (3, list("abcd"))
    assert_array_equal(
        contingency_matrix(*(np.ravel(m.labels_) for m in (first, model))).argmax(axis=1), range(4)
    )
    assert_allclose(model.cluster_centers_, first.cluster_centers_ * 1.03, rtol=0.02)
    for each, name in (first, "a.json"), (model, "b.json"):
        each.save(tmp_path / name)
    frames = [json.loads((tmp_path / name).read_text())["frame"] for name in ("a.json", "b.json")]
    assert frames[0] | {"precision": 0} == frames[1] | {"precision": 0}
    assert_array_equal(kx.load(tmp_path / "b.json").predict(later), model.labels_)
    assert_array_equal(clone(model).fit(later).cluster_centers_, model.cluster_centers_)


def test_a_fit_from_a_model_keeps_a_level_that_is_given_and_resumes(tmp_path):
    first = kx.fit(SCENE, 4, **OPTIONS)
    options = {"init": first, "tau": 0.3, "sample_size": 500, "random_state": 0}
    expected = kx.fit(SCENE, **options)
    assert np.all(expected.tau_ == 0.3)
    with after_pass(1, interrupt), pytest.raises(KeyboardInterrupt):
        kx.fit(SCENE, checkpoint=tmp_path / "fit.json", **options)
    resumed = kx.fit(SCENE, checkpoint=tmp_path / "fit.json", **options)
    assert_array_equal(resumed.cluster_centers_, expected.cluster_centers_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 3}, "n_clusters=3 does not suit init"),
        ({"scale": "minmax"}, "scale='minmax' does not suit init"),
        ({"method": "scaled"}, "a model of the method oriented"),
        ({"n_components": 2}, "n_components must be that of the model"),
        ({"init": kx.OrientedKExpectiles()}, "must be a fitted model"),
        ({"quick": "yes"}, "quick must be one of"),
    ],
)
def test_what_does_not_suit_the_model_is_refused(options, message):
    model = kx.fit_map(SCENE[:40], 4, random_state=0)
    with pytest.raises(ValueError, match=message):
        kx.fit_map(SCENE[:40], **{"init": model} | options)


def test_a_model_that_starts_from_itself_can_be_cloned():
    model = kx.KExpectiles(3, **OPTIONS).fit(SCENE[0])
    model.set_params(init=model).fit(SCENE[1])
    twin = clone(model)
    assert twin.init is model
    assert not hasattr(twin, "cluster_centers_")


def test_a_start_that_drops_the_models_nodata_says_so():
    rows = SCENE[0].copy()
    rows[:30] = 7
    model = kx.KExpectiles(3, nodata=7, **OPTIONS).fit(rows)
    assert kx.fit(rows, init=model).n_skipped_ == 30
    with pytest.warns(UserWarning, match="has nodata=7, but this fit has none"):
        kx.KExpectiles(init=model).fit(SCENE[1])


def test_a_start_on_other_features_advises_nothing_that_a_fit_lacks():
    rows = xr.DataArray(SCENE[0], dims=("row", "band"), coords={"band": list("abcd")})
    model, others = kx.KExpectiles(3, **OPTIONS).fit(rows), rows.assign_coords(band=list("efgh"))
    with pytest.raises(ValueError, match="give them the model's names"):
        kx.fit(others, init=model)
    with pytest.raises(ValueError, match="pass by_position=True"):
        model.predict(others)
    assert_array_equal(kx.fit(others.values, init=model).labels_, model.labels_)
