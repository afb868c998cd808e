"""All that `kexp map` writes comes from one pass."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.io.read import raster
from kexp_dask.workflow import delivery
from tests.io.scenes import read_tiff, write_tiff

OUTPUTS = "-omap.tif", "--confidence=sure.tif", "--memberships=shares.zarr", "--plot=map.png"


@pytest.fixture
def pixels_read(monkeypatch):
    sizes, read = [], raster._read_values

    def noting(*arguments):
        sizes.append((values := read(*arguments))[0].size)
        return values

    monkeypatch.setattr(raster, "_read_values", noting)
    return sizes


@pytest.mark.parametrize("side", [1000, 30], ids=["whole", "thinned"])
def test_a_quick_map_and_all_that_goes_with_it_take_two_reads(
    kexp, scene, truth, pixels_read, side, monkeypatch
):
    monkeypatch.setattr(delivery, "_GLIMPSE_SIDE", side)
    monkeypatch.setattr(delivery, "_LEAST_SPAN", 10)
    summary = kexp.json("map", scene, "-k", 3, "--quick", "--model", "m.json", *OUTPUTS)
    assert (sum(pixels_read), summary["quick"], summary["n_iter"]) == (2 * truth.size, True, 0)
    model, labels = kx.load("m.json"), read_tiff("map.tif")[0]
    assert_array_equal(labels, model.predict(scene))
    assert_array_equal(model.counts_, np.bincount(labels[labels >= 0]))
    assert summary["inertia"] == pytest.approx(-model.score(scene), rel=1e-5)
    shares = xr.open_zarr("shares.zarr")["memberships"].transpose(..., "cluster")
    assert_array_equal(shares, model.predict_proba(scene))
    assert_array_equal(kx.open_data("sure.tif")[0], model.predict_confidence(scene))
    assert "on the sample: a quick fit" in kexp("info", "m.json").out

    pixels_read.clear()
    kexp("predict", "m.json", scene, *OUTPUTS, "--overwrite")
    assert sum(pixels_read) == truth.size


def test_a_map_starts_from_a_model_and_leaves_that_alone(kexp, scene):
    first = kexp.json("map", scene, "-k", 3, "--smooth", 3, "--bands", "2,4", "--model", "m.json")
    again = kexp.json("map", scene, "--init", "m.json")
    for key in "smooth", "scale", "features", "n_clusters":
        assert again[key] == first[key]
    assert [each["count"] for each in again["classes"]] == [c["count"] for c in first["classes"]]
    assert "--method oriented" in kexp.error("fit", scene, "--init", "m.json")
    assert "input" in kexp.error(
        "map", scene, "--init", "m.json", "--model", "m.json", "--overwrite"
    )


def test_the_model_outlives_a_failure_to_write_the_map(kexp, scene, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    monkeypatch.setattr(delivery.Destinations, "write", fail)
    assert kexp.run("map", scene, "-k", 3, "-o", "map.tif", "--model", "m.json").code == 1
    assert kx.load("m.json").counts_.sum() == np.sum(kx.load("m.json").predict(scene) >= 0)


def test_a_fit_of_many_passes_mentions_the_quick_one(kexp, scene):
    assert "--quick" not in kexp("fit", scene, "-k", 3).out
    slow = "--sample-size", 40, "--tol", 0, "--max-iter", 6
    assert "--quick would make none" in kexp("fit", scene, "-k", 9, *slow).out


def test_a_failure_among_several_outputs_names_its_own_file(kexp, scene, monkeypatch):
    kexp("map", scene, "-k", 3, "--model", "m.json")
    opened = np.lib.format.open_memmap

    def failing(file, mode, *rest):
        if mode == "r+":
            raise OSError("the disk is gone")
        return opened(file, mode, *rest)

    monkeypatch.setattr(np.lib.format, "open_memmap", failing)
    outputs = "-omap.npy", "--confidence=sure.tif"
    assert "Cannot write map.npy" in kexp.error("predict", "m.json", scene, *outputs)


def test_next_years_stack_starts_from_this_years(kexp, pixels):
    def dates(year):
        return [write_tiff(f"{year}0{n}01.tif", pixels[n : n + 2], nodata=0) for n in (1, 2)]

    first = kexp.json("fit", *dates(2024), "--join", "stack", "-k", 3, "--model", "m.json")
    assert "start, in this order, from" in kexp("fit", *dates(2025), "--init", "m.json").err
    later = kexp.json("fit", *dates(2025), "--init", "m.json")
    assert later["features"] == [name.replace("2024", "2025") for name in first["features"]]
    assert [each["count"] for each in later["classes"]] == [c["count"] for c in first["classes"]]
