import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import fit
from tests.io.scenes import cut_short
from tests.products.deliveries import (
    S2_METRES,
    decoded,
    local_copy,
    local_item,
    safe,
    save_json,
    sentinel_images,
)

COMMON_NAMES = "blue green red rededge1 rededge2 rededge3 nir nir08 swir16 swir22 scl".split()  # noqa: SIM905


def reflectance(stored, scl, offset):
    is_clear = (stored > 0) & ~np.isin(scl, [0, 1, 3, 8, 9, 10])
    return np.where(is_clear, (stored + float(offset)) / 10_000, np.nan)


@pytest.mark.parametrize(("baseline", "offset"), [("03.01", 0), ("05.00", -1000)])
def test_the_offset_goes_by_the_baseline_in_every_form(baseline, offset):
    folder, stored, scl = safe(baseline)
    for path in folder, f"{folder}/MTD_MSIL2A.xml", shutil.make_archive("a", "zip", ".", folder):
        scene = kx.open_data(path)
        assert scene.rio.resolution() == (10, -10)
        assert_allclose(decoded(scene), reflectance(stored, scl, offset), atol=1e-12)


@pytest.mark.parametrize(("baseline", "offset"), [("0214", 0), ("0400", -1000), ("0509", -1000)])
def test_real_level_2a_metadata(data_dir, baseline, offset):
    (metadata,) = data_dir.glob(f"deliveries/s2_safe/*_N{baseline}_*/MTD_MSIL2A.xml")
    Path("a.SAFE").mkdir()
    shutil.copy(metadata, "a.SAFE")

    def locate(code):
        (name,) = re.findall(rf">([^<>]*_{code}_{S2_METRES[code]}m)<", metadata.read_text())
        return f"a.SAFE/{name}.{'tif' if baseline == '0400' else 'jp2'}"

    expected = reflectance(*sentinel_images(locate), offset)
    assert_allclose(decoded(kx.open_data("a.SAFE")), expected, atol=1e-12)


def test_the_level_1c_sample_says_that_it_has_no_cloud_layer(data_dir):
    (archive,) = data_dir.glob("deliveries/S2A_MSIL1C*.zip")
    with pytest.warns(match="has no cloud layer"):
        scene = kx.open_data(archive)
    assert scene.shape == (10, 439, 439)
    shutil.unpack_archive(archive)
    with rasterio.open(next(Path().rglob("*_B04.jp2"))) as file:
        assert_allclose(decoded(scene)[2], np.where(file.read(1), file.read(1) / 1e4, np.nan))


def test_a_coarser_grid_averages_the_bands_and_takes_any_cloud():
    folder, stored, scl = safe()
    expected = reflectance(stored, scl, -1000).reshape(10, 15, 4, 18, 4).mean(axis=(2, 4))
    assert np.isfinite(expected).any()
    assert_allclose(decoded(kx.open_data(folder, resolution=40)), expected, atol=0.51e-4)
    assert kx.open_data(folder, resolution="coarsest").shape == (10, 30, 36)


def test_each_tile_of_jpeg_2000_is_decoded_once(reads):
    folder, _, _ = safe()
    scene = kx.open_data(folder)
    fit(scene, cache=False, sample_size=50).labels_.compute()
    assert 0 < float(scene["cloud_share"]) < 1
    assert len(reads) == len(set(reads)) == 11


def test_a_cut_jpeg_2000_file():
    cut_short(next(Path(safe()[0]).rglob("*B04_10m.jp2")), 0.9)
    with pytest.raises(OSError, match="B04_10m"):
        kx.open_data("S2B_MSIL2A.SAFE").compute()


@pytest.mark.parametrize(
    ("name", "offset"),
    [
        ("earth_search/S2A_32TMS_20221207_0_L2A", 0),
        ("earth_search/S2A_33TWN_20220122_0_L2A", 0),
        ("earth_search/S2B_33TWN_20220130_0_L2A", 0),
        ("earth_search/S2B_33TWN_20220226_0_L2A", -1000),
        ("earth_search_v0/S2A_28QCH_20200714_0_L2A", 0),
        ("planetary_computer/sentinel-2-l2a-pc", -1000),
    ],
)
def test_the_offset_in_each_catalogue(data_dir, name, offset):
    item = local_item(data_dir / "deliveries" / "stac" / f"{name}.json")
    codes = dict(zip(COMMON_NAMES, S2_METRES, strict=True))
    for key, asset in item["assets"].items():
        asset["href"] = f"{codes.get(key, key)}.tif"
    expected = reflectance(*sentinel_images("{}.tif".format), offset)
    assert_allclose(decoded(kx.open_data(save_json("a.json", item))), expected, atol=1e-12)


def test_images_that_have_lost_their_place_take_the_items(data_dir):
    (folder,) = map(local_copy, data_dir.glob("deliveries/s2_earth_search_cogs/*"))
    scene = kx.open_data(folder, bands=["B02", "green", "red", "nir"])
    assert (scene.rio.crs, scene.rio.bounds()) == ("EPSG:32633", (499980, 5090220, 609780, 5200020))
    red, scl = (rasterio.open(folder / f"{code}.tif").read(1) for code in ("B04", "SCL"))
    assert_array_equal(np.isnan(decoded(scene)[2]), np.isnan(reflectance(red, scl, 0)))
    assert_allclose(decoded(scene)[2], reflectance(red, scl, 0))
