"""Plots use a file's wavelengths and units."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import kexp_dask as kx
from tests.inputs.scenes import fit, stripes
from tests.products.deliveries import CORNER, CRS, landsat, write

WAVELENGTHS = [860, 470, 650, 550]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def envi():
    values = stripes()
    with rasterio.open(
        "a.img", "w", "ENVI", *values.shape[::-1], CRS, CORNER, values.dtype
    ) as file:
        file.write(values)
        file.update_tags(
            ns="ENVI", wavelength="{0.86, 0.47, 0.65, 0.55}", wavelength_units="Micrometers"
        )
    return "a.img"


def geotiff():
    with rasterio.open(write("a.tif", stripes()), "r+") as file:
        for number, wavelength in enumerate(WAVELENGTHS, 1):
            file.update_tags(number, "IMAGERY", CENTRAL_WAVELENGTH_UM=wavelength / 1000)
    return "a.tif"


def netcdf():
    coords = {"wavelength": ("wavelength", WAVELENGTHS, {"units": "nm"})}
    xr.DataArray(stripes(), coords, ("wavelength", "y", "x"), "radiance").to_netcdf("a.nc")
    return "a.nc"


@pytest.mark.parametrize("make", [envi, geotiff, netcdf, lambda: kx.open_data(envi())])
def test_signatures_run_along_the_wavelengths_also_in_a_saved_model(make):
    fit(make()).save("model.json")
    model = kx.load("model.json")
    ax = kx.plot.signatures(model).axes[0]
    assert ax.get_xlabel() == "wavelength (nm)"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), sorted(WAVELENGTHS))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.cluster_centers_[0, [1, 3, 2, 0]])


def test_wavelengths_choose_true_colour_and_name_the_axes():
    model = fit(envi())
    assert kx.plot.class_map(model, "a.img").axes[0].get_title() == "Scene (RGB: 3, 4, 2)"
    assert kx.plot.scatter(model, "a.img", features=[1, 2]).axes[0].get_xlabel() == "860 nm"


def test_a_product_is_drawn_as_reflectance():
    ax = kx.plot.signatures(fit(landsat()[0])).axes[0]
    assert (ax.get_ylabel(), ax.lines[0].get_xdata()[0]) == ("reflectance", 482)


@pytest.mark.parametrize("feature_dim", [None, "time"])
def test_a_single_variable_keeps_its_own_units(feature_dim):
    heat = xr.DataArray(stripes(dtype="f4"), dims=("time", "y", "x"), attrs={"units": "K"})
    X = heat.to_dataset(name="temperature")
    model = fit(X, feature_dim=feature_dim)
    (ax,) = (each for each in kx.plot.overview(model, X).axes if "Centres" in each.get_title())
    assert ax.get_ylabel() == "K"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.cluster_centers_[0])
    assert kx.plot.scatter(model, X).axes[0].get_xlabel().endswith("(K)")
