from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
from numpy.testing import assert_allclose

import kexp_dask as kx
from tests.products.deliveries import (
    counts,
    decoded,
    item_of,
    landsat,
    local_item,
    save_json,
    write,
)


def test_an_item_from_a_file_a_url_an_api_or_pystac(server):
    name, stored = landsat()
    item = item_of(name)
    save_json("item.json", item)
    save_json("search", {"type": "FeatureCollection", "features": [item]})
    objects = pystac.Item.from_dict(item, href=str(Path("item.json").absolute()))
    for X in "item.json", f"{server.url}/item.json", f"{server.url}/search?limit=1", objects:
        assert_allclose(decoded(kx.open_data(X)), stored * 2.75e-5 - 0.2)


@pytest.mark.parametrize("name", ["usgs/LC09*", "planetary_computer/landsat*"])
def test_real_landsat_items(data_dir, name):
    item = local_item(next((data_dir / "deliveries" / "stac").glob(name)))
    folder, stored = landsat()
    local = item_of(folder)["assets"]
    for key, asset in item["assets"].items():
        asset["href"] = local.get(key, {"href": "absent"})["href"]
    assert_allclose(decoded(kx.open_data(save_json("a.json", item))), stored * 2.75e-5 - 0.2)


def test_an_item_of_an_unknown_sensor():
    bands = [{"eo:common_name": "red"}, {"eo:common_name": "nir", "raster:scale": 0.5}]
    assets = {
        "image": {"href": write("a.tif", [counts(0), counts(1)]), "bands": bands},
        "height": {"href": write("b.tif", counts(2)), "roles": ["data"]},
        "preview": {"href": "absent.tif", "roles": ["overview"]},
    }
    with pytest.warns(match="no cloud layer"):
        scene = kx.open_data(save_json("a.json", {"id": "a", "properties": {}, "assets": assets}))
    assert scene["band"].values.tolist() == ["red", "nir", "height"]
    assert_allclose(decoded(scene), [counts(0), counts(1) / 2, counts(2)])


def test_a_page_of_a_search_and_absent_assets_are_pointed_out():
    item = item_of(landsat()[0])
    with pytest.warns(match="one page"):
        kx.open_data(save_json("a.json", {"features": [item], "links": [{"rel": "next"}]}))
    del item["assets"]["swir22"]
    with pytest.warns(match="no asset for the usual bands swir22"):
        assert kx.open_data(save_json("a.json", item)).sizes["band"] == 5


@pytest.mark.parametrize("prefix", ["file:///", "/vsizip/a.zip/", "GTIFF_DIR:1:", "zip://a::"])
def test_an_item_from_a_server_cannot_point_at_this_machine(server, prefix):
    item = item_of(landsat()[0], prefix.replace("/vsi", "vrt:/vsi"))
    with pytest.raises(ValueError, match="which is refused"):
        kx.open_data(f"{server.url}/{save_json('a.json', item)}")


ENTITIES = '<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>'


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("MTD_MSIL2A.xml", ENTITIES, "entities"),
        ("MTD_MSIL2A.xml", "<a>" * 100, "nested"),
        ("MTD_MSIL2A.xml", "<a></a>", "lists no images"),
        ("a_MTL.xml", ENTITIES, "entities"),
        ("a_MTL.txt", "GROUP = a\n" * 100, "nested"),
        ("a_MTL.txt", " " * 5_000_000, "limit"),
        ("a.json", "[" * 100 + "]" * 100, "nested"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.json", '{"features": []}', "no items"),
        ("a.json", '{"type": "Polygon"}', "is not a STAC item"),
    ],
    ids=lambda value: value[:15],
)
def test_hostile_or_foreign_metadata(name, text, reason):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=rf"{name}.*{reason}"):
        kx.open_data(name)


@pytest.mark.parametrize("escape", ["../", "/etc/", "..\\"])
def test_metadata_cannot_name_a_file_outside_its_product(escape):
    name, _ = landsat()
    metadata = Path(name, f"{name}_MTL.txt")
    metadata.write_text(metadata.read_text().replace('BAND_2 = "L', f'BAND_2 = "{escape}L'))
    with pytest.raises(ValueError, match="outside the product"):
        kx.open_data(name)


def test_a_band_cannot_be_a_vrt_in_disguise():
    name, _ = landsat()
    source = f"<SourceFilename>{write(Path('other.tif').absolute(), counts(0))}</SourceFilename>"
    band = f'<VRTRasterBand dataType="UInt16"><SimpleSource>{source}</SimpleSource></VRTRasterBand>'
    text = f'<VRTDataset rasterXSize="36" rasterYSize="30">{band}</VRTDataset>'
    Path(name, f"{name}_SR_B2.TIF").write_text(text)
    with pytest.raises(OSError, match="neither GeoTIFF nor JPEG 2000"):
        kx.open_data(name)


def test_alphaearth_is_decoded_by_its_names_or_by_its_lengths(data_dir):
    with np.load(data_dir / "deliveries" / "alphaearth_wisconsin.npz") as sample:
        stored, expected = sample["stored"].copy(), sample["image"].copy()
    stored[:3], expected[:3] = -128, np.nan
    means = np.nanmean(expected, axis=(0, 1), dtype=float)
    for name in "bare.tif", "named.tif":
        write(name, np.moveaxis(stored, -1, 0), nodata=-128)
    with rasterio.open("named.tif", "r+") as file:
        file.descriptions = [f"A{n:02}" for n in range(64)]
    for X in "named.tif", "bare.tif", stored, kx.open_data("named.tif"):
        model = kx.fit(X, 1, tau=0.5)
        assert_allclose(model.cluster_centers_[0], means, atol=1e-6)
        assert model.n_skipped_ == 3 * 99
    assert_allclose(kx.open_data("named.tif", bands=["A07"])[0], expected[..., 7], atol=1e-7)

    # Other int8 data is left alone, and so is all for a model that was fitted to the integers.
    assert np.abs(kx.fit(stored[3:] // 2, 1).cluster_centers_).max() > 5
    old = kx.fit(stored[3:].astype("i2"), 4, random_state=0)
    assert_allclose(old.predict(stored[3:]), old.labels_)
