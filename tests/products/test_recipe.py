"""Each step of a recipe is decided at the fit, stored, and replayed on the raw input."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from kexp_dask.io import lazy
from kexp_dask.io.read import scene
from tests.products.deliveries import CLEAR, CORNER, TRUTH, counts, landsat, write

TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}


def products(rng, n=1):
    clouds = [np.where(rng.random(TRUTH.shape) < 0.1, 0b1000, CLEAR) for _ in range(n)]
    return [
        landsat("LC08", f"2020-0{month}-01", each, rng.integers(99), **TILED)[0]
        for month, each in enumerate(clouds, 1)
    ]


def undeclared_gaps(rng):
    values = np.array([[counts(band, date) for band in range(3)] for date in range(3)])
    values[rng.random(values.shape) < 0.2] = 7
    return [write(f"a_202{date}.tif", each, **TILED) for date, each in enumerate(values)]


def embeddings(rng):
    vectors = rng.normal(size=(3, 64))[TRUTH] + rng.normal(0, 0.3, (*TRUTH.shape, 64))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    stored = np.rint(np.sign(vectors) * np.sqrt(np.abs(vectors)) * 127.5).astype("i1")
    stored[10:20, 12:24] = -128
    return write("a.tif", np.moveaxis(stored, -1, 0), nodata=-128, **TILED)


def dated_variables(rng):
    def variable(band):
        return ("time", "y", "x"), [counts(band, rng.integers(99)) for _ in range(3)]

    variables = {name: variable(band) for band, name in enumerate(["green", "red", "nir"])}
    cube = xr.Dataset(variables, {"time": pd.date_range("2020-01-01", periods=3)})
    cube.chunk(y=8, x=8).to_zarr("a.zarr")
    return "a.zarr"


def with_dem(rng, n=1):
    heights = rng.normal(300, 20, (15, 18)).astype("f4")
    return [*products(rng, n), write("dem.tif", heights, CORNER @ Affine.scale(2))]


STEPS = {
    "bands": (products, {"bands": ["swir22", "green"]}),
    "variables": (dated_variables, {"variables": ["nir", "green"]}),
    "decode": (products, {"decode": True}),
    "embeddings": (embeddings, {}),
    "coarse embeddings": (embeddings, {"resolution": "coarsest", "decode": True}),
    "nodata": (undeclared_gaps, {"nodata": 7, "join": "median"}),
    "decoded nodata": (lambda rng: undeclared_gaps(rng)[0], {"nodata": 7, "decode": True}),
    "decoded variables": (dated_variables, {"nodata": 8100, "decode": True}),
    "clouds": (products, {"clouds": "keep"}),
    "resolution": (products, {"resolution": 60}),
    "resolution of a raster": (
        lambda rng: undeclared_gaps(rng)[0],
        {"resolution": 60, "nodata": 7},
    ),
    "mosaic": (lambda rng: products(rng, 2), {"join": "mosaic"}),
    "median": (lambda rng: products(rng, 3), {"join": "median"}),
    "stack": (lambda rng: products(rng, 2), {"join": "stack", "bands": ["red", "nir"]}),
    "index": (products, {"bands": ["evi", "red", "nbr"]}),
    "stacked index": (lambda rng: products(rng, 2), {"join": "stack", "bands": ["ndvi"]}),
    "index of variables": (dated_variables, {"join": "stack", "bands": ["ndwi", "red"]}),
    "dem": (with_dem, {}),
    "dem of a stack": (lambda rng: with_dem(rng, 2), {"join": "stack", "bands": ["dem", "ndvi"]}),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_replayed_under_any_chunking(name, monkeypatch):
    rng = np.random.default_rng(list(name.encode()))
    make, options = STEPS[name]
    X, shapes, results = make(rng), set(), []
    for budget, side in (2**24, 1024), (int(rng.integers(3000, 7000)), 16), (1, 8):
        monkeypatch.setattr(lazy, "CHUNK_BYTES", budget)
        monkeypatch.setattr(scene, "_SIDE", side)
        monkeypatch.setattr(scene, "_LEAST_SIDE", side)
        monkeypatch.setattr("kexp_dask.inputs.scenes.joining._LEAST_SIDE", 1)
        opened = kx.open_data(X, **options)
        opened = opened.chunk(x=side // 2) if opened.chunks in shapes else opened
        shapes.add(opened.chunks)
        model = kx.fit(opened, 3, scale="standard", random_state=0, n_init=2)
        model.save("model.json")
        results.append(model.labels_.values)
        for again in kx.load("model.json"), pickle.loads(pickle.dumps(model)):
            assert_array_equal(again.predict(X), results[0])
        assert_allclose(kx.load("model.json").transform(X), model.transform(opened), 1e-3, 1e-4)
        assert_array_equal(results[-1], results[0])
    assert len(shapes) == 3
    assert set(np.unique(results[0])) >= {0, 1, 2}
    needs_3 = "nodata" in options or {"ndvi", "ndwi", "evi"} & set(options.get("bands", ()))
    assert (json.loads(Path("model.json").read_text())["version"] == 3) == bool(needs_3)


@pytest.mark.parametrize(
    "step",
    [
        lambda stack: stack.where(stack.x > 0),
        lambda stack: stack.astype("f8").isel(y=slice(2, None)),
        lambda stack: stack.to_dataset("band"),
    ],
)
def test_a_stack_stays_a_stack(step):
    stack = kx.open_data(products(np.random.default_rng(0), 2), join="stack", bands=["red"])
    assert kx.fit_map(step(stack), 2, "expectiles").missing == "partial"


def test_medians_along_time_are_not_joined_again():
    median = kx.open_data(products(np.random.default_rng(0), 2), join="median")
    years = xr.concat([median, median], "time")
    assert kx.fit(years, 2).predict(years).sizes["time"] == 2


def test_next_years_stack_gets_the_same_index_by_position():
    X = products(np.random.default_rng(0), 4)
    model = kx.fit(kx.open_data(X[:2], join="stack", bands=["ndvi", "red"]), 3, scale="standard")
    expected = kx.open_data(X[2:], join="stack", bands=["ndvi", "red"])
    assert_array_equal(*(model.predict(each, by_position=True) for each in (X[2:], expected)))


def test_nodata_is_of_stored_values_alone():
    stored = np.full((2, *TRUTH.shape), 1500 + TRUTH, "u2")
    stored[:, :5], stored[:, 5] = 1000, 0
    paths = [write(f"a_{year}.tif", stored) for year in (2020, 2021)]
    for path in paths:
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [0.01] * 2, [-10] * 2
    median = kx.open_data(paths, join="median", nodata=0)
    model = kx.fit(median, 1, nodata=0)
    for labels in model.labels_, model.predict(paths), model.predict(median):
        assert_array_equal(labels < 0, stored[0] == 0)
    assert kx.fit(median.fillna(0), 1, nodata=0).n_skipped_ == 6 * 36


def test_a_nodata_that_comes_after_an_index_gets_a_warning():
    name = landsat()[0]
    with pytest.warns(match="nodata is sought in the values of ndvi"):
        kx.fit(kx.open_data(name, bands="ndvi"), 2, nodata=0)
    model = kx.fit(kx.open_data(name, bands="ndvi", nodata=0), 2, nodata=0)
    assert_array_equal(model.predict(name), model.labels_)


def test_a_size_in_metres_is_not_taken_for_degrees():
    values = landsat()[1]
    model = kx.fit(kx.open_data(write("metres.tif", values), resolution=60), 2)
    degrees = write("degrees.tif", values, Affine(0.001, 0, 15, 0, -0.001, 36), "EPSG:4326")
    with pytest.warns(match="pixel size, 60, may be in the units of another CRS"):
        assert model.predict(degrees).shape == TRUTH.shape
