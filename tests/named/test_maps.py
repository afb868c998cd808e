import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from threadpoolctl import threadpool_limits

import kexp_dask as kx
from tests.io.scenes import write_tiff
from tests.named.conftest import SPECTRA, countryside, some_of

FIXTURE = Path(__file__).parents[1] / "fixtures/model-v3-named.json"


def fit(X, reference, **params):
    return kx.fit_map(X, reference=reference, random_state=0, **params)


def points(known, names=("water", "forest", "town")):
    rows, columns = np.nonzero(known >= 0)
    covers = np.array(names)[known[rows, columns]]
    return pd.DataFrame({"row": rows, "column": columns, "cover": covers})


def test_it_beats_a_forest_and_itself_without_neighbours(image, truth, known):
    forest = RandomForestClassifier(random_state=0).fit(image[known >= 0], known[known >= 0])
    forests = forest.score(image.reshape(-1, 4), truth.ravel())
    alone, whole = (np.mean(fit(image, known, smooth=s).labels_ == truth) for s in (0, None))
    assert forests < alone < whole
    assert whole > 0.98


def test_roads_and_rivers_one_pixel_wide_survive():
    image, truth = countryside((150, 150), noise=30)
    truth[20::31] = 3
    truth[np.arange(150), np.arange(150)] = 4
    for value, spectrum in (3, [800, 800, 800, 750]), (4, [400, 420, 380, 200]):
        noise = np.random.default_rng(value).normal(0, 30, (np.sum(truth == value), 4))
        image[truth == value] = spectrum + noise
    labels = fit(image, some_of(truth, 5)).labels_
    for value in 3, 4:
        assert np.mean(labels[truth == value] == value) > 0.95
        assert np.mean(truth[labels == value] == value) > 0.95


@pytest.mark.parametrize(
    ("chunks", "scheduler"), [((32, 47), "threads"), ((90, 4), "sync"), ((11, 110), "threads")]
)
@pytest.mark.parametrize("params", [{}, {"missing": "partial"}, {"smooth": 0}], ids=str)
def test_the_same_bits_for_any_chunking(image, truth, chunks, scheduler, params):
    rng, known = np.random.default_rng(0), some_of(truth, 150)
    image[rng.random(image.shape) < 0.03] = np.nan
    image[30:50, :60] = np.nan
    known[np.isnan(image).any(axis=-1)] = -1
    whole, lazy = fit(image, known, **params), da.from_array(image, (*chunks, 4))
    with dask.config.set(scheduler=scheduler):
        model = fit(lazy, da.from_array(known, 20), **params)
        np.testing.assert_array_equal(model.predict_proba(lazy), whole.predict_proba(image))
        np.testing.assert_array_equal(model.labels_, whole.labels_)
    assert model.labels_.chunks == lazy.chunks[:2]
    assert model.held_out_accuracy_ == whole.held_out_accuracy_
    assert [model.n_skipped_, *model.counts_] == np.bincount(whole.labels_.ravel() + 1).tolist()


def test_only_the_chunks_near_labels_are_read_for_them(monkeypatch):
    monkeypatch.setattr("kexp_dask.engine.data.source._MOST_FUSED_CHUNKS", 1)
    (image, _), reads = countryside((200, 200)), []
    lazy = da.from_array(image, (50, 50, 4)).map_blocks(
        lambda block, block_id: reads.append(block_id[:2]) or block, meta=image[:0]
    )
    places = pd.DataFrame({"row": [20, 45, 170], "column": [20, 120, 170], "cover": list("aba")})
    fit(lazy, places)
    assert sorted(reads[16:]) == [(0, 0), (0, 2), (1, 2), (3, 3)]


def test_a_plain_reference_lies_as_the_rows_do(image, truth, known):
    coords = {"x": np.arange(110.0), "y": -np.arange(90.0)}
    cube = xr.DataArray(image[None], coords, ("time", "y", "x", "band")).transpose("x", ..., "y")
    assert np.mean(truth == fit(cube, known.T[:, None]).labels_[:, 0].T) > 0.98
    square = cube[:90, 0]
    for reference in (
        known.T[:90].tolist(),
        [known.T[:90], xr.DataArray(known[:, :90], dims=("y", "x"))],
    ):
        assert np.mean(truth[:, :90] == fit(square, reference).labels_.T) > 0.98
    with pytest.raises(ValueError, match=r"one for each time.*feature_dim"):
        fit(xr.concat([cube, cube], "time"), known)


def test_pixels_with_gaps_are_classed_by_what_they_have(image, truth, known):
    image[np.random.default_rng(0).random(image.shape) < 0.25] = np.nan
    known[is_empty := np.isnan(image).all(axis=-1)] = -1
    labels = fit(image, known, missing="partial").labels_
    np.testing.assert_array_equal(labels < 0, is_empty)
    assert np.mean(labels[~is_empty] == truth[~is_empty]) > 0.93


def test_whole_numbers_keep_their_values(image, truth, known, tmp_path):
    codes = np.array([311, 0, 12, -1])
    scene = kx.open_data(write_tiff(tmp_path / "scene.tif", np.moveaxis(image, -1, 0)))
    model = fit(scene, codes[known], colors={12: "#010203"})
    assert model.classes_.tolist() == [0, 12, 311]
    assert np.mean(model.labels_.values == codes[truth]) > 0.98
    assert model.counts_.tolist() == np.unique(model.labels_, return_counts=True)[1].tolist()
    np.testing.assert_array_equal(model.predict_proba(scene).idxmax("cluster"), model.labels_)
    kx.write_labels(model.labels_, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        np.testing.assert_array_equal(file.read(1), model.labels_)
        assert file.colormap(1)[12] == (1, 2, 3, 255)


def test_numbers_that_a_map_cannot_hold_become_names(image, known):
    with pytest.warns(match="numbered anew"):
        model = fit(image, np.array([3301010100, 5, 7, -1])[known])
    assert model.class_names_ == ["5", "7", "3301010100"]
    assert model.classes_.tolist() == [0, 1, 2]


def test_a_saved_or_pickled_model_repeats_the_map(image, known, tmp_path):
    model = fit(image, points(known))
    model.save(tmp_path / "model.json")
    for again in kx.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(again.predict_proba(image), model.predict_proba(image))
        assert again.class_names_ == ["forest", "town", "water"]
        assert again.class_colors_ == model.class_colors_
        assert again.held_out_accuracy_ == model.held_out_accuracy_
        again.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()
    assert '"version": 3' in (tmp_path / "model.json").read_text()


def test_a_model_of_format_3_keeps_its_map(image, truth):
    model = kx.load(FIXTURE)
    names = np.array(model.class_names_)[model.predict(image)]
    assert np.mean(names == np.array(["water", "forest", "town"])[truth]) > 0.98
    assert np.bincount(model.predict(image).ravel()) == pytest.approx(model.counts_, abs=2)


def test_a_hazy_date_is_not_silent(image, known):
    model, hazy = fit(image, known), image + np.array([400, 300, 0, 0])
    with pytest.warns(match="fit none"):
        assert np.mean(model.predict(hazy, skip_misfits=True) < 0) > 0.9


def test_a_wrong_label_is_listed_and_held_out(image, truth):
    places = points(some_of(truth, 12))
    right, places.loc[7, "cover"] = (
        places.cover[7],
        "town" if places.cover[7] != "town" else "water",
    )
    model = fit(image, places)
    first = model.disagreements_.iloc[0]
    assert (first.row, first.column, first.looks_like) == (places.row[7], places.column[7], right)
    assert (model.held_out_by_, model.held_out_accuracy_) == ("points", pytest.approx(35 / 36))
    assert "no random sample" in model.notes_[0]


def test_a_class_with_one_label_is_mapped_and_noted(image, truth, known):
    known[known == 2] = -1
    known[np.unravel_index(np.argmin(np.abs(image - SPECTRA[2]).sum(-1)), known.shape)] = 2
    model = fit(image, points(known))
    assert np.mean(model.labels_[truth == 2] == model.class_names_.index("town")) > 0.8
    assert model.held_out_accuracy_ <= 16 / 17
    assert "Only one of the points has town" in model.notes_[1]
    assert "town" not in set(model.disagreements_.cover)
    assert fit(image, points(some_of(truth, 1))).held_out_accuracy_ is None


def test_labels_under_cloud(image, known):
    image[known == 2] = np.nan
    with pytest.warns(match=r"8 of the 24 .* cloud.* No label is left of town"):
        assert fit(image, points(known)).class_names_ == ["forest", "water"]
    image[known == 1] = np.nan
    with pytest.raises(ValueError, match=r"only one class, water. 16 of the 24 .* cloud"):
        fit(image, points(known))
    image[known == 0] = np.nan
    with pytest.raises(ValueError, match=r"no label that can be used. 24 of the 24"):
        fit(image, points(known))


def test_a_million_labels_are_sampled_and_a_rare_class_kept():
    image, truth = (np.tile(each, (10, 10, 1)[: each.ndim]) for each in countryside((100, 100)))
    truth[:6, :6], image[:6, :6] = 9, image[:6, :6] + 900
    model = fit(image, truth)
    assert model.n_reference_.tolist() == np.unique(truth, return_counts=True)[1].tolist()
    assert "Of the 1,000,000 labels, a sample" in model.notes_[-1]
    assert model.held_out_by_ == "blocks"
    assert model.held_out_accuracy_ == pytest.approx(np.mean(model.labels_ == truth), abs=0.01)
    assert np.mean(model.labels_[:6, :6] == 9) > 0.9


def test_a_point_is_not_crowded_out_by_a_polygon_of_its_class(monkeypatch):
    monkeypatch.setattr("kexp_dask.estimators.named.MOST_OF_A_CLASS", 20)
    truth = np.repeat([0, 1, 2], 40) * np.ones((60, 1), int)
    image = SPECTRA[truth] + np.random.default_rng(0).normal(0, 20, (60, 120, 4))
    shapes = [
        "POLYGON ((0 0, 35 0, 35 60, 0 60, 0 0))",
        "POLYGON ((45 0, 75 0, 75 60, 45 60, 45 0))",
    ]
    reference = pd.DataFrame({"wkt": [*shapes, "POINT (100.5 30.5)"], "cover": [5, 6, 5]})
    coords = {"y": np.arange(59.5, 0, -1), "x": np.arange(0.5, 120)}
    labels = fit(xr.DataArray(image, coords, ("y", "x", "band")), reference).labels_
    assert np.mean(labels[:, 85:] == 5) > 0.95


@pytest.mark.parametrize("fill", [0, 255])
def test_a_value_that_may_mean_unlabelled(image, known, fill):
    image[:60], reference = np.nan, np.where(known < 0, fill, known + 1).astype("uint8")
    with pytest.warns() as caught:
        fit(image, reference)
    assert f"reference_nodata={fill}" in str(caught[-1].message)
    assert fit(countryside()[0], reference, reference_nodata=fill).classes_.tolist() == [1, 2, 3]


def test_a_wrong_label_is_found_among_points_and_a_raster(image, truth):
    places = points(some_of(truth, 12), [0, 1, 2])
    places.loc[7, "cover"] = (places.cover[7] + 1) % 3
    found = fit(image, [places, some_of(truth, 12, seed=1)]).disagreements_
    assert found[["row", "column"]].to_numpy().tolist() == [[places.row[7], places.column[7]]]


def test_a_dense_raster_is_held_out_by_blocks_however_thin_its_sample(image, truth, monkeypatch):
    monkeypatch.setattr("kexp_dask.estimators.named.MOST_OF_A_CLASS", 100)
    assert fit(image, truth + 1).held_out_by_ == "blocks"


def test_shapes_that_teach_nothing_are_counted_and_their_classes_named(image):
    shapes = {
        "POLYGON ((0 0, 5 0, 5 5, 0 0))": "water",
        "POLYGON ((50 50, 55 50, 55 55, 50 50))": "forest",
        "POLYGON ((9 9, 9.1 9, 9.1 9.1, 9 9))": "forest",
        "POINT (500 500)": "town",
        "LINESTRING (0 9, 50 9)": "road",
    }
    coords = {"y": np.arange(89.5, 0, -1), "x": np.arange(0.5, 110)}
    reference = pd.DataFrame(shapes.items(), columns=["wkt", "cover"])
    with pytest.warns(match="1 .* outside .* 1 lines; 1 .* no pixel's centre.* left of road, town"):
        fit(xr.DataArray(image, coords, ("y", "x", "band")), reference)


def test_the_model_does_not_depend_on_the_threads_of_blas(image, truth):
    found = []
    for n_threads in 1, 4:
        with threadpool_limits(n_threads):
            found.append(fit(image, some_of(truth, 300))._lesson.landmarks.coefficients)
    np.testing.assert_array_equal(*found)


def test_too_many_classes_are_refused_before_all_are_gathered(monkeypatch):
    monkeypatch.setattr("kexp_dask.engine.data.source._MOST_FUSED_CHUNKS", 1)
    monkeypatch.setattr("kexp_dask.estimators.named.Lesson", None)
    parcels = np.arange(90 * 110).reshape(90, 110) // 30
    with pytest.raises(ValueError, match="over 255 classes"):
        fit(da.from_array(countryside()[0], (30, 110, 4)), parcels)


def test_a_dimension_called_columns_makes_no_table(image, known):
    dims = "rows", "columns"
    model = fit(xr.DataArray(image, dims=(*dims, "band")), xr.DataArray(known, dims=dims))
    np.testing.assert_array_equal(model.labels_, fit(image, known).labels_)
    assert kx.metrics.assess(model.labels_, known).accuracy == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": 1}, "sample_weight cannot go"),
        ({"scale": None}, "scale must be one of"),
        ({"colour": 1}, "colour is no parameter"),
        ({"colors": {0: "red"}}, "colors must be like"),
        ({"reference": np.arange(90 * 110).reshape(90, 110)}, "over 255 classes"),
        ({"reference": np.full((90, 110), -1)}, "no label that can be used"),
        ({"reference": np.ones((90, 110))}, "only one class, 1"),
        ({"reference": np.ones((9, 11))}, "cannot be laid over"),
        ({"reference": None, "field": "cover"}, "field needs a reference"),
    ],
)
def test_refusals(image, known, options, message):
    with pytest.raises(ValueError, match=message):
        kx.fit_map(image, **{"reference": known} | options)


def test_what_has_no_effect_or_no_meaning_says_so(image, known):
    with pytest.warns(match="n_clusters has no effect"):
        model = fit(image, known, n_clusters=5)
    with pytest.raises(ValueError, match=r"is a table.*smooth=0"):
        model.predict(image[0])
    with pytest.raises(ValueError, match="smooth cannot be changed"):
        model.predict(image, smooth=0)
    with pytest.raises(TypeError, match="not a named map"):
        kx.plot.convergence(model)
    alone = fit(image, known, smooth=0)
    np.testing.assert_array_equal(alone.predict(image[0]), alone.labels_[0])


def test_plots_have_the_names_and_colours(image, known):
    model = fit(image, points(known, ["7", "forest", "300"]), colors={"forest": "00ff00"})
    figure = kx.plot.class_map(model, image)
    legend, shown = figure.axes[1].get_legend(), figure.axes[1].images[0].get_array()
    assert [text.get_text().partition(":")[0] for text in legend.texts] == ["7", "300", "forest"]
    np.testing.assert_array_equal((shown == [0, 255, 0, 255]).all(axis=-1), model.labels_ == 301)
    assert len(kx.plot.overview(model, image).axes) == 4
    assert len(kx.plot.signatures(model, image).axes[0].lines) == 3
