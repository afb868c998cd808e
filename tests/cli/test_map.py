import sys

import numpy as np
import pandas as pd
import pytest
import rasterio

import kexp_dask as kx
from kexp_dask.inputs.metadata import placement
from tests.io.scenes import write_tiff


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).squeeze()


def classes_in(path):
    return read(path).astype(int).filled(-1)


def counts_in(summary):
    return [each["count"] for each in summary["classes"]]


@pytest.fixture
def speckled(tmp_path, truth):
    noise = np.random.default_rng(0).normal(0, 110, (4, *truth.shape))
    values = np.where(truth < 0, 0, 2000 + 200 * truth + noise).astype("uint16")
    return write_tiff(tmp_path / "speckled.tif", values, nodata=0)


def test_map_predict_and_python_agree(kexp, speckled):
    made = kexp.json("map", speckled, "-k", 3, "-o", "map.tif", "--model", "m.json")
    again = kexp.json("predict", "m.json", speckled, "-o", "again.tif")
    classes = classes_in("map.tif")
    for summary in made, again:
        assert (summary["method"], summary["scale"], summary["smooth"]) == ("oriented", "log", 5)
        assert counts_in(summary) == np.bincount(classes[classes >= 0]).tolist()
    np.testing.assert_array_equal(classes_in("again.tif"), classes)
    np.testing.assert_array_equal(kx.load("m.json").predict(speckled), classes)
    np.testing.assert_array_equal(kx.fit_map(speckled, 3, random_state=0).labels_, classes)

    plain = kexp.json("predict", "m.json", speckled, "--smooth", 0)
    assert plain["smooth"] is None
    assert counts_in(plain) != counts_in(made)
    assert counts_in(plain) == counts_in(kexp.json("map", speckled, "-k", 3, "--smooth", 0))


def test_confidence_describes_the_written_map(kexp, speckled, truth):
    outputs = "-o", "map.tif", "--confidence", "sure.tif", "--memberships", "shares.tif"
    kexp("map", speckled, "-k", 3, *outputs, "--plot", "map.png")
    classes, confidence, shares = classes_in("map.tif"), read("sure.tif"), read("shares.tif")
    np.testing.assert_array_equal(confidence.mask, truth < 0)
    np.testing.assert_array_equal(np.where(truth < 0, -1, shares.argmax(axis=0)), classes)
    np.testing.assert_array_equal(confidence.compressed(), shares.max(axis=0).compressed())
    assert confidence[classes != truth].mean() < confidence[classes == truth].mean() - 0.1


def test_options_replace_the_defaults(kexp, scene):
    options = "--method", "scaled", "--scale", "none", "--smooth", 3
    assert "--method scaled --scale none --smooth 3" in kexp("map", scene, "-k", 3, *options).out
    mapped, fitted = (kexp.json(name, scene, "-k", 3, *options) for name in ("map", "fit"))
    assert mapped == fitted | {"notes": []}


@pytest.mark.parametrize(
    ("n_bands", "offset", "note"),
    [(1, 0, "only 1 band,"), (2, -25, "Negative values"), (200, 0, "10 principal components")],
)
def test_unusual_bands(kexp, truth, n_bands, offset, note):
    truth = truth[10:]
    noise = np.random.default_rng(0).normal(0, 0.3, (n_bands, *truth.shape))
    write_tiff("odd.tif", (5 + offset + 4 * truth + noise).astype("float32"))
    assert note in kexp("map", "odd.tif", "-k", 3, "-o", "map.tif", "--plot", "map.png").out
    np.testing.assert_array_equal(classes_in("map.tif"), truth)


def test_a_table_is_not_smoothed(kexp, table):
    said = kexp("map", table, "-k", 2, "--confidence", "sure.csv", "--model", "m.json").out
    assert "--smooth 0" in said
    assert "is a table" in said
    written = pd.read_csv("sure.csv")
    assert (written.confidence > 0.5).tolist() == [True] * 5 + [False]
    for command in ("map", table), ("predict", "m.json", table):
        assert "needs an image" in kexp.error(*command, "--smooth", 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--smooth 4", "odd number"),
        ("--method linex --confidence c.tif", "--confidence needs a model of"),
        ("--confidence c.png", "must end in"),
        ("--method fuzzy --n-components 3", "--n-components belongs to --method oriented"),
    ],
)
def test_bad_options(kexp, scene, options, message):
    assert message in kexp.error("map", scene, *options.split())


@pytest.mark.parametrize(("name", "n_derived"), [("scene.tif", 0), ("scene.nc", 1)])
def test_the_grid_is_derived_at_most_once(kexp, scene, monkeypatch, name, n_derived):
    kx.open_data(scene).to_dataset(name="scene").to_netcdf("scene.nc")
    calls, derive = [], placement.grid_of
    kexp("map", name, "-k", 2, "--plot", "first.png")  # imports all that is to be watched
    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get("grid_of") is derive:
            monkeypatch.setattr(module, "grid_of", lambda array: calls.append(1) or derive(array))
    outputs = "-o", "map.tif", "--confidence", "sure.zarr", "--plot", "map.png", "--overwrite"
    summary = kexp.json("map", name, "-k", 3, "--model", "m.json", *outputs)
    assert summary["classes"][0]["area_km2"] > 0
    assert len(calls) == n_derived
    kexp("predict", "m.json", name, *outputs)
    assert len(calls) == 2 * n_derived
