"""Plots use a file's wavelengths, units, descriptions and dates."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from matplotlib.dates import date2num

import kexp_dask as kx
from tests.inputs.scenes import DATES, described, fit, seasons, stripes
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


def test_descriptions_name_the_axes_and_choose_true_colour():
    path = described("NIR", "Red", "Blue", "Green")
    fit(path).save("model.json")
    model = kx.load("model.json")
    ticks = kx.plot.signatures(model).axes[1].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["NIR", "Red", "Blue", "Green"]
    assert kx.plot.class_map(model, path).axes[0].get_title() == "Scene (RGB: Red, Green, Blue)"
    ax = kx.plot.scatter(model, path, ["nir", 4]).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("NIR", "Green")


def fit_with_gaps(X, **params):
    with pytest.warns(match="no value at all"):
        return fit(X, missing="partial", **params)


def test_dates_are_spaced_by_time_with_a_gap_where_one_is_empty():
    cube = seasons(empty=[2]).isel(time=[3, 0, 4, 2, 1])
    model = fit_with_gaps(cube, feature_dim="time")
    upper, lower = kx.plot.signatures(model, cube).axes
    np.testing.assert_array_equal(upper.lines[0].get_xdata(), date2num(DATES))
    expected = model.cluster_centers_[0, [1, 4, 3, 0, 2]] * [1, 1, np.nan, 1, 1]
    np.testing.assert_array_equal(upper.lines[0].get_ydata(), expected)
    assert lower.images[0].get_array().mask.all(axis=0).tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "doy%Y%j"])
def test_a_stack_of_files_is_spaced_by_the_days_in_their_names(tmp_path, form):
    days = DATES[:3].astype("datetime64[D]").tolist()
    values = np.random.default_rng(0).random((3, 8, 8))
    paths = [write(tmp_path / f"s_{day:{form}}.tif", values[n]) for n, day in enumerate(days)]
    fit(kx.open_data(paths, join="stack")).save(tmp_path / "model.json")
    line = kx.plot.signatures(kx.load(tmp_path / "model.json")).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_xdata(), date2num(days))


def test_dates_may_be_descriptions():
    model = fit(described("NDVI_20240105", "NDVI_20240301", "NDVI_20240311"))
    days = kx.plot.signatures(model).axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(days, date2num(DATES[:3]))


@pytest.mark.parametrize("names", [("2024-01-30", "2024-02-30"), ("2024-01-30", "height")])
def test_features_without_two_true_dates_are_spaced_evenly(names):
    assert list(kx.plot.signatures(fit(described(*names))).axes[0].lines[0].get_xdata()) == [0, 1]


def test_pictures_pass_over_empty_and_cloudy_dates():
    cube = seasons(empty=[0])
    cube[2, 3:] = np.nan
    model = fit_with_gaps(cube, feature_dim="time")
    title = kx.plot.class_map(model, cube).axes[0].get_title()
    assert title == "Scene (RGB: 2024-03-01, 2024-06-10, 2024-10-01)"
    ax = kx.plot.scatter(model, cube).axes[0]
    assert ax.get_xlabel() in title
    assert ax.get_ylabel() in title
    chosen = kx.plot.class_map(model, cube, rgb="2024-03-11").axes[0].images[0].get_array()
    np.testing.assert_array_equal(chosen[..., 3] > 0, cube[2].notnull())
    with pytest.raises(ValueError, match="2024-01-05 has no data"):
        kx.plot.scatter(model, cube, [1, 2])


def test_the_only_date_with_data_is_grey_and_gets_a_histogram():
    cube = seasons(empty=[0, 1, 2, 4])
    axes = kx.plot.overview(fit_with_gaps(cube, feature_dim="time"), cube).axes
    assert axes[0].get_title() == "Scene (grey: 2024-06-10)"
    assert ("2024-06-10", "rows") in [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes]


def test_a_stack_shows_its_clearest_date_and_a_line_for_each_band():
    cube = seasons(empty=[0])
    cube[[1, 2, 4], :3] = np.nan
    stack = xr.Dataset({"blue": cube, "green": cube + 1, "red": cube + 2})
    model = fit_with_gaps(stack, feature_dim="time")
    title = kx.plot.class_map(model, stack).axes[0].get_title()
    assert title == "Scene (RGB: red, green, blue), 2024-06-10"
    ax = kx.plot.signatures(model).axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["blue", "green", "red"]
    x, y = (np.append(each, np.nan).reshape(3, 6) for each in ax.lines[0].get_data())
    assert np.isnan(y[:, [0, 5]]).all()
    np.testing.assert_array_equal(y[:, 1:5], model.cluster_centers_[0].reshape(3, 5)[:, 1:])
    np.testing.assert_allclose(x[:, :5] - x[:, :1], [(DATES - DATES[0]) / np.ptp(DATES)] * 3)


def test_a_feature_without_a_date_stands_beside_the_dates():
    path = described("height", "ndvi:2024-01-01", "ndvi:2024-01-11", "ndvi:2024-02-10")
    model = fit(path)
    x = kx.plot.signatures(model).axes[0].lines[0].get_xdata()
    assert np.isnan(x).tolist() == [0, 1, 0, 0, 0]
    assert (x[2:] - x[2]).tolist() == [0, 0.25, 1]
    assert "height" not in kx.plot.class_map(model, path).axes[0].get_title()


def test_a_map_for_each_date_starts_at_the_first_with_data():
    X = seasons(empty=[0, 1]).to_dataset()
    model = fit(X)
    assert kx.plot.class_map(model, X).axes[1].get_title() == "Classes, 2024-03-11"
    assert kx.plot.class_map(model, X, time=0).axes[1].get_title() == "Classes, 2024-01-05"
