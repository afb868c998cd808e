"""What a session shows is what the library and the command give."""

import shlex
import threading
from contextlib import nullcontext
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from distributed import Client

import kexp_dask as kx
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.session import Session
from tests.io.scenes import on_grid, read_tiff, write_tiff
from tests.viewer.conftest import NAMES, label_some


def shown(session, stride=1, box=None):
    """Each pixel's name, and how sure that is."""
    box, names = box or session.scene.whole, np.full(256, "", object)
    for name, cover in session.book.sheet.classes.items():
        names[cover.key] = name
    keys, confidence = session.wait().within(session.outcome(), box, stride)
    return names[keys], confidence


def names_in(model, labels):
    return np.array([*model.class_names_, ""], object)[np.asarray(labels)]


@pytest.fixture
def _thinned(monkeypatch):
    """So that the overview has every fourth pixel, as that of a large scene would."""
    monkeypatch.setattr("kexp_dask.session.scene._OVERVIEW_BYTES", 700_000)


def in_chunks(values):
    return on_grid(values, chunks=(10, 37, 101)).assign_attrs(nodata=0), {}


def turned(values):
    scene = on_grid(values, chunks=(10, 64, 64)).transpose("x", "band", "y").expand_dims(time=1)
    return scene, {"nodata": 0}


def plain(values):
    return np.ma.masked_equal(np.moveaxis(values, 0, -1), 0), {}


def with_an_empty_band(values):
    return in_chunks(np.concatenate([values, 0 * values[:1]]))[0].assign_coords(band=range(11)), {}


@pytest.mark.usefixtures("_thinned")
@pytest.mark.filterwarnings("always:.*no value at all")
@pytest.mark.parametrize("form", [in_chunks, turned, plain, with_an_empty_band])
def test_every_zoom_shows_the_map_of_fit_map(generated, tmp_path, form):
    values, truth = generated
    X, options = form(values)
    with Session(X, tmp_path, random_state=3, **options) as session:
        label_some(session, truth)
        model = kx.fit_map(X, reference=tmp_path / "labels.csv", random_state=3, **options)
        labels, confidence = model.labels_, model.predict_confidence(X)
        if form is turned:
            labels, confidence = labels[0].T, confidence[0].T
        names, confidence = names_in(model, labels), np.asarray(confidence)

        assert session.scene.stride == 4
        for stride in 1, 2, 4, 16:
            index = np.s_[32:149:stride, 64::stride]
            found, sure = shown(session, stride, Box(32, 149, 64, 290))
            np.testing.assert_array_equal(found, names[index])
            np.testing.assert_array_equal(sure, confidence[index])
        assert (names == np.array([*NAMES, ""])[truth]).mean() > 0.9
        outcome, counted = session.outcome(), names[::4, ::4]
        assert outcome.lesson.held_out_accuracy == model.held_out_accuracy_
        assert outcome.shares["water"] == (counted == "water").sum() / (counted != "").sum()
        pixel = session.pixel(77, 131)
        assert next(iter(pixel.memberships.items())) == (names[77, 131], confidence[77, 131])
        np.testing.assert_allclose(pixel.values[:10], values[:, 77, 131])
        assert len(session.warnings) == (form is with_an_empty_band)


def test_suggestions_are_those_of_suggest(session, path, generated):
    for reference in None, "scene-map/labels.csv":
        places = session.suggest(12)
        expected = kx.suggest(path, 12, reference)
        assert places == list(zip(expected.row, expected.column, strict=True))
        for place in places:
            session.label(*place, NAMES[generated[1][place]])
        (skipped,) = session.suggest(1)
        session.skip(*skipped)
        assert skipped not in session.suggest(50)


def test_the_export_is_the_map_of_its_command(kexp, generated):
    values, truth = generated
    write_tiff("a scene.tif", values, nodata=0)
    names = ["NA", '=SUM(1), "x"; y', "<b>é</b> $HOME", "3"]
    with Session("a scene.tif", "out put", random_state=2, missing="partial") as session:
        label_some(session, truth)
        session.skip(50, 50)
        for old, new in zip(NAMES, names, strict=True):
            session.change_class(old, new)
        session.change_class("NA", color="#010203")
        summary = session.export("first.tif").wait()
        kexp(*shlex.split(session.command("second.tif"))[1:])
        on_the_page, areas = shown(session)[0], session.outcome().areas_km2
    with rasterio.open("out put/first.tif") as first, rasterio.open("out put/second.tif") as second:
        assert (first.tags(1), first.colormap(1)) == (second.tags(1), second.colormap(1))
        np.testing.assert_array_equal(first.read(), second.read())
        legend = {-1: ""} | {int(k.removeprefix("CLASS_")): v for k, v in first.tags(1).items()}
    assert set(legend.values()) == {"", *names}
    written = np.vectorize(legend.get)(read_tiff("out put/first.tif")[0])
    np.testing.assert_array_equal(on_the_page, written)
    assert areas == pytest.approx({each["name"]: each["area_km2"] for each in summary["classes"]})
    model = kx.load("out put/first-model.json")
    assert model.class_colors_[model.class_names_.index("NA")] == "#010203"
    with Session("a scene.tif", "out put") as again:
        assert again.book.sheet == session.book.sheet


def test_an_array_is_given_python(generated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, _ = plain(generated[0])
    with Session(X) as session:
        label_some(session, generated[1])
        session.export("first.npy").wait()
        exec(session.command("second.npy"), {"kx": kx, "X": X})
    (folder,) = tmp_path.iterdir()
    np.testing.assert_array_equal(np.load(folder / "first.npy"), np.load(folder / "second.npy"))
    with Session(X) as same, Session(X[::-1]) as other:
        assert (len(same.labels), len(other.labels)) == (16, 0)


@pytest.mark.usefixtures("_thinned")
def test_areas_in_degrees(generated, tmp_path):
    values, truth = generated
    place = {"crs": "EPSG:4326", "transform": Affine(0.2, 0, 10, 0, -0.4, 70)}
    with Session(write_tiff(tmp_path / "a.tif", values, nodata=0, **place), tmp_path) as session:
        label_some(session, truth)
        exact = {each["name"]: each["area_km2"] for each in session.export().wait()["classes"]}
        assert session.outcome().areas_km2 == pytest.approx(exact, rel=0.05)


def test_naming_clusters_gives_a_map_but_no_accuracy(session, path, generated, kexp):
    truth = generated[1]
    positions, _ = session.clusters.within(session.scene.whole, 1)
    np.testing.assert_array_equal(positions < 0, truth < 0)
    for cluster in session.clusters:
        is_member = positions == cluster.number
        assert cluster.share == pytest.approx(is_member.sum() / (truth >= 0).sum())
        median = np.median(generated[0][:, is_member], axis=1)
        np.testing.assert_allclose(cluster.quartiles[1], median, rtol=0.03)
        assert all(is_member[place] for place in cluster.places)
        session.name_cluster(cluster.number, NAMES[np.bincount(truth[is_member]).argmax()])
    assert (shown(session)[0] == np.array([*NAMES, ""])[truth]).mean() > 0.9
    assert session.outcome().lesson.held_out_accuracy is None

    # Three that are right and one that is wrong, beside 48 that would all be right.
    is_deep = (shown(session)[1] > 0.95) & (shown(session)[0] == "water")
    *right, wrong = np.argwhere(is_deep)[:: is_deep.sum() // 4 + 1]
    for place in right:
        session.label(*place, "water")
    session.label(*wrong, "forest")
    summary = kexp.json("map", path, "--reference", "scene-map/labels.csv")
    assert summary["held_out_accuracy"] == session.outcome().lesson.held_out_accuracy == 0.75

    cluster = session.clusters[0]
    session.label(*cluster.places[0], "its own")
    session.name_cluster(cluster.number, "another")
    assert session.name_of(cluster) == "another"
    session.name_cluster(cluster.number, None)
    left = [session.book.sheet.labels.get(place) for place in cluster.places]
    assert list(filter(None, left)) == [("its own", None)]


@pytest.mark.usefixtures("_thinned")
@pytest.mark.parametrize("kind", ["smoothed", "plain", "named"])
def test_a_given_model_shows_as_it_predicts(path, generated, kind):
    some = kx.open_data(path, bands=range(1, 11))
    sparse = np.where(np.arange(290) % 40, -1, 10 * generated[1])
    model = {
        "smoothed": lambda: kx.fit_map(some, 3, random_state=0),
        "plain": lambda: kx.fit(kx.open_data(path, bands=[4, 2]), 3, random_state=0),
        "named": lambda: kx.fit_map(some, reference=np.maximum(sparse, -1), random_state=0),
    }[kind]()
    model.save("model.json")
    with Session(path, model="model.json") as session:
        session.wait()
        numbers = np.array([*(each.number for each in session.clusters), -1])
        for stride in 1, 8:
            positions, _ = session.clusters.within(session.scene.whole, stride)
            np.testing.assert_array_equal(numbers[positions], model.labels_[::stride, ::stride])
        assert list(session.book.sheet.classes) == getattr(model, "class_names_", [])


def test_dates_and_looks(generated, tmp_path):
    days = np.array(["2024-05-01", "2024-07-01"], "datetime64[ns]")
    values = generated[0][:8].reshape(2, 4, 150, 290).astype("float32")
    values[0, :, :100] = np.nan
    coords = {"time": days, "band": ["nir", "red", "green", "blue"]}
    cube = xr.DataArray(values, coords, ("time", "band", "y", "x")).to_dataset("band")
    with Session(cube, tmp_path, feature_dim="time", missing="partial") as session:
        picture, (may, july) = session.picture, session.picture.dates
        assert (may.name, july.name) == ("2024-05-01", "2024-07-01")
        assert picture.usual == july.looks["True colour"]
        names = [picture.names[band] for band in may.looks["False colour"]]
        assert names == [f"{band}:2024-05-01" for band in ("nir", "red", "green")]
        colors = picture.within(session.scene.whole, 1, may.looks["False colour"])
    assert (colors[:100, :, 3] == 0).all()
    assert (colors[100:, :, 3] == 255).all()
    assert np.corrcoef(colors[100:, :, 0].ravel(), values[0, 0, 100:].ravel())[0, 1] > 0.9


GATE = {"is_open": threading.Event(), "is_reached": threading.Event()}


def held(block):
    GATE["is_reached"].set()
    assert GATE["is_open"].wait(60)
    return block


@pytest.mark.parametrize("has_cluster", [False, True])
def test_an_export_can_be_cancelled(generated, tmp_path, has_cluster):
    values, truth = generated
    lazy = da.from_array(values, (10, 50, 100)).map_blocks(held, meta=values[:0, :0, :0])
    X = on_grid(values).copy(data=lazy).assign_attrs(nodata=0)
    GATE["is_open"].set()
    workers = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(**workers) if has_cluster else nullcontext() as client, Session(X, tmp_path) as s:
        label_some(s, truth)
        s.outcome()
        for event in GATE.values():
            event.clear()
        job = s.export()
        assert GATE["is_reached"].wait(60)
        with pytest.raises(ValueError, match="running already"):
            s.export("other.tif")
        assert not client or any(client.processing().values())
        s.cancel_export()
        if client:
            job.join(60)
        GATE["is_open"].set()
        assert (job.wait(), job.status) == (None, "cancelled")
        assert {each.name for each in tmp_path.iterdir()} == {"labels.csv", "classes.csv"}

        s.export().wait()
        names = names_in(kx.load(tmp_path / "map-model.json"), read_tiff(tmp_path / "map.tif")[0])
        np.testing.assert_array_equal(names, shown(s)[0])


def test_a_failed_preparation_can_be_tried_again(generated, tmp_path):
    def failing(block):
        is_in_a_pass = threading.current_thread() is not threading.main_thread()
        if is_in_a_pass and Path(tmp_path, "fault").exists():
            raise ValueError("the disk is away")
        return block

    lazy = da.from_array(np.moveaxis(generated[0], 0, -1), (50, 100, 10))
    (tmp_path / "fault").touch()
    X = lazy.map_blocks(failing, meta=lazy._meta)
    with Session(X, tmp_path, nodata=0) as session:
        with pytest.raises(ValueError, match="the disk is away"):
            session.wait()
        (tmp_path / "fault").unlink()
        session.prepare_again()
        assert len(session.suggest(3)) == 3


def test_fill_is_warned_of_once(generated, tmp_path):
    with (
        pytest.warns(UserWarning, match="pass nodata=0"),
        Session(on_grid(generated[0]), tmp_path) as session,
    ):
        session.wait()
    assert len(session.warnings) == 1
