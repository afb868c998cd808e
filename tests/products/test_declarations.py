"""What a file, an asset or an item declares comes before a product's table."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

import kexp_dask as kx
from tests.products.deliveries import (
    counts,
    decoded,
    item_of,
    landsat,
    safe,
    save_json,
    stac_item,
    with_scale,
    write,
)
from tests.products.test_sentinel2 import reflectance

PLATFORM = {"platform": "sentinel-2b"}
ESA = "S2B_MSIL2A_20230617T100559_N0509_R022_T33SVV_20230617T130000"
SPAN = {"start_datetime": "2023-04-01T00:00:00Z", "end_datetime": "2023-06-30T00:00:00Z"}


def red_of(name, href, properties=(), **asset):
    item = stac_item(name, {"B04": {"href": href, **asset}}, PLATFORM | dict(properties))
    return decoded(kx.open_data(save_json("a.json", item), bands=["red"], clouds="keep"))[0, :, 0]


def column(values, dtype, **options):
    return write("red.tif", np.c_[values, values].astype(dtype), **options)


@pytest.mark.parametrize("name", ["composite", ESA])
def test_a_files_own_scale_and_nodata_hold(name):
    file = with_scale(column([-9999, 0, 500], "i2", nodata=-9999), 2e-4)
    assert_allclose(red_of(name, file), [np.nan, 0, 0.1])


def test_floats_that_are_reflectance_already():
    assert_allclose(red_of(ESA, column([np.nan, 0.25], "f4")), [np.nan, 0.25])


def test_an_assets_own_scale_and_nodata_hold():
    declared = {"raster:bands": [{"scale": 2e-4, "nodata": -32768}]}
    file = column([-32768, 0, 500], "i2")
    assert_allclose(red_of("composite", file, **declared), [np.nan, 0, 0.1])


@pytest.mark.parametrize(
    ("values", "dtype", "nodata", "properties"),
    [
        ([-32768, 1500], "i2", -32768, {}),
        ([65000, 1500], "u2", 65000, {}),
        ([0, 1500], "u2", None, SPAN),
        ([0, 500], "u2", None, {}),
    ],
    ids=["signed", "other nodata", "a season", "too dark"],
)
def test_another_makers_product_does_not_gain_esas_offset(values, dtype, nodata, properties):
    with pytest.warns(match="not ESA's own product.*no offset"):
        found = red_of("mine", column(values, dtype, nodata=nodata), properties)
    assert_allclose(found, [np.nan, values[1] / 10_000])


def test_a_copernicus_mosaic():
    found = red_of("Sentinel-2_mosaic_2023_Q2_33SVV_0_0", column([-32768, 0, 500], "i2"))
    assert_allclose(found, [np.nan, 0, 0.05])


@pytest.mark.parametrize("nodata", [None, 0, 65535])
def test_esas_fill_and_saturation_are_gaps(nodata):
    found = red_of(ESA, column([0, 65535, 1500], "u2", nodata=nodata))
    assert_allclose(found, [np.nan, np.nan, 0.05])


def test_saturation_is_not_averaged_into_its_neighbours():
    folder, stored, _ = safe()
    file = next(Path(folder).rglob("*B04_10m.jp2"))
    with rasterio.open(file) as opened:
        transform = opened.transform
    stored[2, 10, 10] = 65535
    write(file, stored[2], transform)
    scene = kx.open_data(folder, bands=["red"], resolution=20, clouds="keep")
    assert np.nanmax(decoded(scene)) < 0.4
    assert np.isnan(decoded(kx.open_data(folder, bands=["red"], clouds="keep"))[0, 10, 10])


@pytest.mark.parametrize("offset", [0, -1000])
def test_ones_own_sen2cor_has_the_offset_that_it_lists(offset):
    folder, stored, scl = safe("99.99")
    listed = "".join(f'<BOA_ADD_OFFSET band_id="{n}">-1000</BOA_ADD_OFFSET>' for n in range(13))
    metadata = Path(folder, "MTD_MSIL2A.xml")
    metadata.write_text(metadata.read_text().replace("</n1:", listed * bool(offset) + "</n1:"))
    assert_allclose(decoded(kx.open_data(folder)), reflectance(stored, scl, offset), atol=1e-12)


def test_an_item_of_ones_own_sen2cor_from_before_the_offset():
    properties = {"s2:processing_baseline": "99.99", "datetime": "2021-02-02T00:00:00Z"}
    assert_allclose(red_of("mine", column([0, 500], "u2"), properties), [np.nan, 0.05])


def test_a_landsat_files_own_scale_and_nodata_hold():
    name, stored = landsat()
    item, values = item_of(name), stored[2].astype("i2")
    values[0] = -9999
    with_scale(write(item["assets"]["red"]["href"], values, nodata=-9999), 1e-5)
    scene = kx.open_data(save_json("a.json", item), bands=["red"])
    assert_allclose(decoded(scene)[0], np.where(values < 0, np.nan, values * 1e-5))


def test_a_band_inherits_from_its_asset_and_that_from_its_item():
    values = np.array([[[-1, -2, -3, 10]] * 2] * 2, "i2")
    own = {"name": "own", "nodata": -3, "raster:scale": 3}
    assets = {
        "plain": write("a.tif", values[0]),
        "pair": {"href": write("b.tif", values), "nodata": -2, "raster:scale": 2},
    }
    assets["pair"]["bands"] = [{"name": "asset's"}, own]
    item = stac_item("a", assets, {"nodata": -1, "raster:scale": 0.5, "raster:offset": 100})
    scene = kx.open_data(save_json("a.json", item), clouds="keep")
    expected = [[np.nan, 99, 98.5, 105], [98, np.nan, 94, 120], [97, 94, np.nan, 130]]
    assert_allclose(decoded(scene)[:, 0], expected)


def test_the_bands_of_an_item_describe_its_one_image():
    bands = [{"name": "b1", "eo:common_name": "red"}, {"name": "b2", "raster:scale": 0.5}]
    item = stac_item("a", {"image": write("a.tif", [counts(0), counts(1)])}, {"bands": bands})
    scene = kx.open_data(save_json("a.json", item), clouds="keep")
    assert scene["band"].values.tolist() == ["red", "b2"]
    assert_allclose(decoded(scene), [counts(0), counts(1) / 2])


def test_the_quality_layer_of_an_unknown_product_masks_and_is_no_feature():
    scl = np.where(np.arange(30)[:, None] < 5, 9, np.full_like(counts(0), 4))
    assets = {"ndvi": write("a.tif", counts(0)), "SCL": write("b.tif", scl)}
    with pytest.warns(match="left out: .*SCL"):
        scene = kx.open_data(save_json("a.json", stac_item("a", assets)))
    assert_allclose(decoded(scene), [np.where(scl == 9, np.nan, counts(0))])


@pytest.mark.parametrize("keys", [("green", "red", "nir08", "nir09"), ("B1", "B2", "B3", "B4")])
def test_the_bands_of_the_mss(keys):
    scale = {"raster:bands": [{"scale": 0.5}]}
    assets = {key: {"href": write(f"{n}.tif", counts(n)), **scale} for n, key in enumerate(keys)}
    path = save_json("a.json", stac_item("LM05_L1GS_001001_19850524_02_T2", assets))
    scene = kx.open_data(path, clouds="keep")
    assert scene["band"].values.tolist() == ["green", "red", "rededge", "nir"]
    assert_array_equal(scene, [counts(n) for n in range(4)])


def test_control_points_are_not_replaced_by_an_items_bounding_box():
    corners = (0, 0, 10.2, 50), (0, 36, 12, 50.3), (30, 0, 10, 51), (30, 36, 11.8, 51.3)
    gcps = [GroundControlPoint(*each) for each in corners]
    assets = {key: write(f"{key}.tif", counts(0), None, "EPSG:4326", gcps=gcps) for key in "ab"}
    box = {"proj:epsg": 4326, "proj:shape": [30, 36], "proj:transform": [0.1, 0, 10, 0, -0.1, 51]}
    scene = kx.open_data(save_json("a.json", stac_item("S1A_IW_GRDH", assets, box)), clouds="keep")
    kx.write_labels(kx.fit(scene, 2).labels_, "map.tif", n_clusters=2)
    with rasterio.open("map.tif") as file:
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == list(corners)
