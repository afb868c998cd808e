import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.estimators.persistence import MODEL_FILE
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.io.scenes import on_grid, write_tiff

DATES = {"time": pd.date_range("2020", periods=2, freq="MS")}
CUBE = xr.Dataset(
    {"red": (("time", "y", "x"), stripes()[:2]), "nir": (("time", "y", "x"), stripes()[2:])}, DATES
)


def names(model):
    return model.feature_names_in_.tolist()


def as_release_0_1_saved(model):
    """From Python, it noted neither how the input was read nor its range."""
    model.save("old.json")
    content = MODEL_FILE.read("old.json")
    MODEL_FILE.write(
        {k: v for k, v in content.items() if k not in ("reading", "range")}, "old.json"
    )
    return kx.load("old.json")


@pytest.mark.parametrize("dim", ["wavelength", "Band", "channels", "variable"])
def test_a_band_dimension_is_found_by_every_route(dim):
    scene = xr.DataArray(stripes(), {dim: [4, 5, 6, 7]}, (dim, "y", "x"), "v").transpose("y", ...)
    scene.to_netcdf("a.nc")
    scene.to_zarr("a.zarr", consolidated=False)
    for X in scene, scene.to_dataset(), "a.nc", "a.zarr", "a.zarr/v", kx.open_data("a.nc"):
        for feature_dim in None, dim:
            assert names(fit(X, feature_dim=feature_dim)) == ["4", "5", "6", "7"]
    assert_array_equal(fit(zarr.open_array("a.zarr/v")).labels_, TRUTH)


def test_each_variable_at_each_time_is_a_feature(kexp):
    CUBE.to_netcdf("a.nc")
    for X in CUBE, "a.nc", kx.open_data("a.nc"), CUBE.to_dataarray("band"):
        model = fit(X, feature_dim="time")
        assert names(model) == [
            "red:2020-01-01",
            "red:2020-02-01",
            "nir:2020-01-01",
            "nir:2020-02-01",
        ]
        assert_array_equal(model.labels_, TRUTH)
        with pytest.raises(ValueError, match="no dimension 'tmie'"):
            fit(X, feature_dim="tmie")

    kexp("fit", "a.nc", "-k", 3, "--feature-dim", "time", "--variables", "nir", "--model", "m.json")
    kexp("predict", "m.json", "a.nc", "-o", "a.npy")
    CUBE.assign_coords(time=[1, 2]).to_netcdf("b.nc")
    assert "--by-position" in kexp.error("predict", "m.json", "b.nc")
    kexp("predict", "m.json", "b.nc", "-o", "b.npy", "--by-position")
    for labels in np.load("a.npy"), np.load("b.npy"), kx.load("m.json").predict(CUBE):
        assert_array_equal(labels, TRUTH)


def test_near_infrared_that_is_tagged_as_alpha(kexp):
    values = stripes(4, "u1", low=30, step=60, noise=3)
    values[3, 0] = 0
    write_tiff("a.tif", values, photometric="rgb", alpha="yes")
    with pytest.warns(match=r"4 \(tagged as alpha.*--bands"):
        assert names(fit("a.tif")) == ["1", "2", "3"]
    model = fit(kx.open_data("a.tif", bands=[1, 2, 3, 4]))
    assert (model.n_skipped_, names(model)) == (0, ["1", "2", "3", "4"])
    assert_array_equal(model.predict("a.tif"), model.labels_)

    values[3] = np.where(values[3], 255, 0)
    write_tiff("b.tif", values, photometric="rgb", alpha="yes")
    result = kexp("fit", "b.tif", "-k", 3)
    assert ("Left out: 4 (alpha" in result.out, result.err) == (True, "")


def test_ancillary_variables_are_left_out_unless_asked_for():
    ndvi, qc, area = (xr.DataArray(band, dims=("y", "x")) for band in stripes(3))
    ndvi.attrs = {"ancillary_variables": "qc", "cell_measures": "area: cell_area"}
    dataset = xr.Dataset({"ndvi": ndvi, "qc": qc, "cell_area": area})
    dataset.to_netcdf("a.nc")
    for X in dataset, "a.nc":
        with pytest.warns(match=r"qc \(ancillary\); cell_area \(a measure"):
            assert names(fit(X)) == ["ndvi"]
        model = fit(kx.open_data(X, variables=["qc", "ndvi"]))
        assert names(model) == ["qc", "ndvi"]
        assert_array_equal(as_release_0_1_saved(model).predict(X), TRUTH)


def test_envi_bad_bands_are_left_out_unless_asked_for():
    with rasterio.open("a.img", "w", "ENVI", 36, 30, 4, dtype="uint16") as file:
        file.write(stripes())
    Path("a.hdr").write_text(Path("a.hdr").read_text() + "bbl = {1, 0, 1.0, 0}\n")
    for X in "a.img", rioxarray.open_rasterio("a.img"):
        with pytest.warns(match=r"2, 4 \(marked as bad"):
            assert names(fit(X)) == ["1", "3"]
        whole = as_release_0_1_saved(fit(kx.open_data(X, bands=[1, 2, 3, 4])))
        assert_array_equal(whole.predict(X), TRUTH)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_hdf5_axes_are_guessed_aloud_or_refused(axis):
    with h5py.File("a.h5", "w") as file:
        file["site/narrow"] = np.moveaxis(stripes(), 0, axis)
    with h5py.File("b.h5", "w") as file:
        file["wide"] = np.moveaxis(stripes(20), 0, axis)
    with pytest.warns(match=f"feature_dim={axis} to confirm"):
        assert_array_equal(fit("a.h5").labels_, TRUTH)
    with pytest.raises(ValueError, match="as feature_dim"):
        fit("b.h5")
    assert_array_equal(fit("b.h5", feature_dim=axis).labels_, TRUTH)
    assert kx.open_data("b.h5", feature_dim=axis).sizes["band"] == 20


def test_hdf5_positions_are_coordinates_and_no_features():
    with h5py.File("a.h5", "w") as file:
        file["v"], (file["Latitude"], file["Longitude"]) = stripes()[0], np.indices(TRUTH.shape)
    with pytest.warns(match=r"Latitude, Longitude \(coordinates"):
        assert fit("a.h5").labels_["Latitude"].dims == ("y", "x")
    with h5py.File("b.h5", "w") as file:
        file["v"], file["lat"], file["lon"] = stripes()[0], np.arange(30.0), np.arange(36.0)
        for dim, name in zip(file["v"].dims, ("lat", "lon"), strict=True):
            dim.attach_scale(file[name])
    assert_array_equal(fit("b.h5").labels_["lon"], np.arange(36))


def test_a_model_of_one_bands_dates_gives_a_map_for_each_band():
    model = fit(CUBE["red"], feature_dim="time")
    with pytest.warns(match="50% .* fit none"):  # The other band is not like red.
        assert model.predict(CUBE.to_dataarray("band")).dims == ("band", "y", "x")


def test_python_finds_described_bands_and_spare_columns_as_the_command_does():
    values = stripes()
    values[0] = 4000 - values[0]
    write_tiff("a.tif", values, metadata={"descriptions": ("blue", "green", "red", "nir")})
    write_tiff("b.tif", values[::-1], metadata={"descriptions": ("NIR", "Red", "Green", "Blue")})
    model = fit("a.tif")
    reordered = rioxarray.open_rasterio("a.tif").sel(band=[3, 1, 2, 4])
    named = on_grid(values).assign_coords(band=["blue", "green", "red", "nir"])[::-1]
    for X in "b.tif", kx.open_data("b.tif"), reordered, named:
        assert_array_equal(model.predict(X), TRUTH)
    with pytest.warns(match="4, 3, 2, 1 of X were taken"):
        assert_array_equal(model.predict(rioxarray.open_rasterio("b.tif")), TRUTH)

    table = pd.DataFrame({"u": [1, 2, 50, 51], "v": [5, 6, 70, 72]})
    assert fit(table, 2).predict(table.assign(site="a")[["site", "v", "u"]]).tolist() == [
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("name", "option", "items"),
    [
        ("a.tif", "bands", [4, 2]),
        ("a.nc", "variables", ["nir"]),
        ("a.npy", "bands", [1, 3]),
        ("a.csv", "columns", ["v"]),
    ],
)
def test_the_command_and_save_write_the_same_file(kexp, name, option, items):
    write_tiff("a.tif", stripes(), metadata={"descriptions": tuple("abcd")})
    CUBE.to_netcdf("a.nc")
    np.save("a.npy", stripes().reshape(4, -1).T)
    Path("a.csv").write_text("u,v\n1,2\n3,4\n5,60\n7,99\n")
    kexp("fit", name, "-k", 3, f"--{option}", ",".join(map(str, items)), "--model", "command.json")
    model = kx.fit(kx.open_data(name, **{option: items}), 3, random_state=0)
    model.save("python.json")
    kx.load("command.json").save("again.json")
    assert Path("command.json").read_text() == Path("python.json").read_text()
    assert json.loads(Path("again.json").read_text()) == json.loads(Path("python.json").read_text())
    assert_array_equal(np.asarray(model.predict(name)), np.asarray(model.labels_))
