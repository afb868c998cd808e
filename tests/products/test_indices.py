"""Indices and further rasters, as more bands."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import CLEAR, CORNER, TRUTH, decoded, landsat, write

NAMES = ["blue", "green", "red", "nir", "swir16", "swir22"]
FORMULAS = {
    "ndvi": lambda b, g, r, n, s, t: (n - r) / (n + r),
    "evi": lambda b, g, r, n, s, t: 2.5 * (n - r) / (n + 6 * r - 7.5 * b + 1),
    "savi": lambda b, g, r, n, s, t: (n - r) / (n + r + 0.5) * 1.5,
    "ndwi": lambda b, g, r, n, s, t: (g - n) / (g + n),
    "mndwi": lambda b, g, r, n, s, t: (g - s) / (g + s),
    "ndmi": lambda b, g, r, n, s, t: (n - s) / (n + s),
    "nbr": lambda b, g, r, n, s, t: (n - t) / (n + t),
    "ndbi": lambda b, g, r, n, s, t: (s - n) / (s + n),
}
ndvi = FORMULAS["ndvi"]
IS_CLOUD = np.arange(30)[:, None] + 0 * TRUTH < 7
HEIGHTS = (300 + np.add.outer(np.arange(15), np.arange(18))).astype("i2")


def reflectance(counts):
    return counts * 2.75e-5 - 0.2


def described(path, values, names):
    with rasterio.open(write(path, values), "r+") as file:
        file.descriptions = names
    return path


def test_every_index_is_of_physical_values():
    name, counts = landsat(quality=np.where(IS_CLOUD, 0b1000, CLEAR))
    scene = kx.open_data(name, bands=["NDVI", "red", *list(FORMULAS)[1:]])
    expected = [formula(*reflectance(counts)) for formula in FORMULAS.values()]
    expected.insert(1, reflectance(counts[2]))
    assert scene.band.values.tolist() == ["ndvi", "red", *list(FORMULAS)[1:]]
    assert_allclose(decoded(scene), np.where(IS_CLOUD, np.nan, expected), 1e-4, 1e-6)


def test_a_stack_has_the_index_of_each_date_and_a_median_that_of_its_bands():
    names, counts = zip(*(landsat(date=f"2020-0{n}-01", seed=n) for n in (5, 6, 7)), strict=True)
    stack = kx.open_data(names, bands=["ndvi", "red"], join="stack")
    assert stack.band.values[:3].tolist() == [
        "ndvi:2020-05-01",
        "red:2020-05-01",
        "ndvi:2020-06-01",
    ]
    assert_allclose(stack[::2], [ndvi(*reflectance(each)) for each in counts], atol=1e-6)
    median = kx.open_data(names, bands="ndvi", join="median")
    assert_allclose(median[0], ndvi(*reflectance(np.median(counts, axis=0))), atol=1e-6)


def cube(values, **coords):
    return xr.DataArray(values, coords, ("band", "y", "x"))


@pytest.mark.parametrize(
    "make",
    [
        lambda v: described("a.tif", v, ["Blue", "Green", "Red", "NIR", "SWIR 1", "SWIR_2"]),
        lambda v: described("a.tif", v, ["B2", "B3", "B4", "B8", "B11", "B12"]),
        lambda v: [write(f"a_{name}.tif", band) for name, band in zip(NAMES, v, strict=True)],
        lambda v: cube(v, band=NAMES).to_dataset("band"),
        lambda v: cube(v, wavelength=("band", [0.48, 0.55, 0.66, 0.85, 1.6, 2.2])),
        lambda v: cube(v, band=NAMES).transpose("y", "x", "band"),
    ],
)
def test_bands_are_known_by_name_description_code_or_wavelength(make):
    values = reflectance(landsat()[1]).astype("f4")
    scene = kx.open_data(X := make(values), bands=list(FORMULAS))
    expected = [formula(*values) for formula in FORMULAS.values()]
    assert_allclose(scene.transpose("band", ...), expected, atol=1e-6)
    model = kx.fit(scene, 3, random_state=0)
    assert_array_equal(model.predict(X), model.labels_)


def test_a_missing_band_is_named():
    path = described("a.tif", landsat()[1][2:4], ["red", "nir"])
    with pytest.raises(
        ValueError, match=r"nbr needs the bands nir, swir22, but a\.tif has no swir22"
    ):
        kx.open_data(path, bands=["nbr"])
    model = kx.fit(kx.open_data(path, bands=["red", "ndvi"]), 2, scale="standard")
    with pytest.raises(ValueError, match="has no nir"):
        model.predict(described("b.tif", landsat()[1][1:3], ["green", "red"]))


def test_a_files_own_index_comes_first_and_is_never_made_up():
    values = landsat()[1][2:5]
    path = described("a.tif", values, ["red", "nir", "NDVI"])
    assert_array_equal(kx.open_data(path, bands="ndvi")[0], values[2])
    model = kx.fit(kx.open_data(path, bands=["red", "ndvi"]), 2)
    with pytest.raises(ValueError, match="missing"):
        model.predict(described("b.tif", values[:2], ["red", "nir"]))


def test_described_bands_are_found_again_in_another_order():
    values = landsat()[1][2:4]
    scene = kx.open_data(described("a.tif", values, ["red", "nir"]), bands=["red", "ndvi"])
    model = kx.fit(scene, 3, scale="standard")
    swapped = described("b.tif", values[::-1], ["nir", "red"])
    assert_allclose(model.transform(swapped), model.transform(scene))


def test_counts_without_a_scale_give_a_ratio_but_no_evi():
    path = described("a.tif", counts := landsat()[1], NAMES)
    assert_allclose(kx.open_data(path, bands="ndvi")[0], ndvi(*counts.astype(float)), atol=1e-6)
    with pytest.raises(ValueError, match="need reflectance"):
        kx.open_data(path, bands="evi")


def test_a_ratio_is_bounded_and_has_no_value_where_it_is_undefined():
    scene = cube(np.array([[[0, -0.01, 0.2]], [[0, 0.011, np.nan]]]), band=["red", "nir"])
    assert_array_equal(kx.open_data(scene, bands="ndvi")[0, 0], [np.nan, 1, np.nan])


def test_a_dem_joins_a_product_on_its_grid_and_under_its_clouds():
    name, counts = landsat(quality=np.where(IS_CLOUD, 0b1000, CLEAR))
    dem = write("dem.tif", HEIGHTS[:, :-1], CORNER @ Affine.scale(2))
    scene = kx.open_data([dem, name], decode=True)
    heights = HEIGHTS.repeat(2, 0).repeat(2, 1) * np.where(np.arange(36) < 34, 1, np.nan)
    assert scene.band.values.tolist() == [*NAMES, "dem"]
    assert_allclose(scene, np.where(IS_CLOUD, np.nan, [*reflectance(counts), heights]), atol=1e-6)
    chosen = kx.open_data([name, dem], bands=["dem", "ndvi"], decode=True)
    assert_allclose(chosen, [scene[-1], ndvi(*scene[:-1])], atol=1e-6)


def test_a_stack_has_its_dem_once():
    names = [landsat(date=f"2020-0{n}-01", seed=n)[0] for n in (5, 6)]
    dem = write("dem.tif", HEIGHTS, CORNER @ Affine.scale(2))
    stack = kx.open_data([*names, dem], bands=["ndvi", "dem"], join="stack")
    assert stack.band.values.tolist() == ["ndvi:2020-05-01", "ndvi:2020-06-01", "dem"]


@pytest.mark.parametrize(
    ("file", "place", "bands", "message"),
    [
        ("dem.tif", CORNER @ Affine.translation(500, 0), None, "does not meet"),
        ("red.tif", CORNER, None, "has a band red too"),
        ("dem.tif", CORNER, ["dem"], "No band of LC08"),
    ],
)
def test_a_raster_that_cannot_go_with_the_product_is_refused(file, place, bands, message):
    with pytest.raises(ValueError, match=message):
        kx.open_data([landsat()[0], write(file, HEIGHTS, place)], bands=bands)


def test_water_below_zero_is_never_taken_for_plants():
    red, nir = [0.004, 0.005, 0.01, -0.01], [-0.005, -0.005, -0.005, -0.03]
    scene = cube(np.array([[red], [nir]]), band=["red", "nir"])
    assert_allclose(kx.open_data(scene, bands="ndvi")[0, 0], [-1, -1, -1, -0.5])


@pytest.mark.parametrize(("metadata", "images"), [("*MTL.txt", "*.TIF"), ("", "*QA_PIXEL.TIF")])
def test_a_products_own_files_are_no_further_rasters(metadata, images):
    folder = Path(landsat()[0])
    product = next(folder.glob(metadata)) if metadata else folder.absolute()
    with pytest.raises(ValueError, match=r"together with its own .*QA_PIXEL"):
        kx.open_data([product, *sorted(folder.glob(images))])


def test_an_opened_scene_takes_no_further_raster():
    with pytest.raises(ValueError, match="must be paths, but one is a DataArray"):
        kx.open_data([kx.open_data(landsat()[0]), write("dem.tif", HEIGHTS)])
