"""The levels, file formats and catalogues in which one generated scene may be described."""

import json
import shutil
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose

import kexp_dask as kx
from tests.products.deliveries import (
    CLEAR,
    CORNER,
    CRS,
    S2_METRES,
    counts,
    decoded,
    item_of,
    landsat,
    save_json,
    sentinel_images,
    write,
)
from tests.products.test_sentinel2 import COMMON_NAMES, reflectance

LANDSAT_BANDS = range(2, 8)
# With the sun 30° high, Level-1 reflectance is twice what the gain and offset give.
LANDSAT_LEVELS = {
    "L1TP": lambda stored: 2 * (stored * 2e-5 - 0.1),
    "L2SP": lambda stored: stored * 2.75e-5 - 0.2,
}
# The Level-1 radiance and the Level-2 temperature.
THERMAL = {"L1TP": ("BAND_10", 3.342e-4, 0.1), "L2SP": ("BAND_ST_B10", 0.00341802, 149.0)}


def as_text(groups):
    lines = []
    for group, fields in groups.items():
        pairs = (f"{key} = {json.dumps(value)}" for key, value in fields.items())
        lines += [f"GROUP = {group}", *pairs, f"END_GROUP = {group}"]
    return "\n".join(["GROUP = LANDSAT_METADATA_FILE", *lines, "END_GROUP = x", "END"])


def as_xml(groups):
    root = Element("LANDSAT_METADATA_FILE")
    for group, fields in groups.items():
        parent = SubElement(root, group)
        for key, value in fields.items():
            SubElement(parent, key).text = str(value)
    return tostring(root, "unicode")


MTL_FORMS = {
    "txt": as_text,
    "xml": as_xml,
    "json": lambda groups: json.dumps({"LANDSAT_METADATA_FILE": groups}),
}


def scales(quantity, keys, gain, offset):
    terms = ("MULT", gain), ("ADD", offset)
    return {f"{quantity}_{term}_{key}": value for key in keys for term, value in terms}


def landsat_9(level, form):
    """A folder with a cloudy row and a row of fill, and the counts of six bands and the thermal."""
    name, (thermal, *thermal_scale) = f"LC09_{level}_190030_20220601_20220602_02_T1", THERMAL[level]
    optical = [f"BAND_{n}" for n in LANDSAT_BANDS]
    stored, quality = np.stack([counts(n) for n in range(7)]), np.full_like(counts(0), CLEAR)
    stored[:, 0], quality[1] = 0, 0b1000
    contents = {"LANDSAT_PRODUCT_ID": name, "PROCESSING_LEVEL": level}
    layers = zip([*optical, thermal, "QUALITY_L1_PIXEL"], [*stored, quality], strict=True)
    for key, values in layers:
        contents[f"FILE_NAME_{key}"] = Path(write(f"{name}/{key}.TIF", values)).name
    groups = {
        "PRODUCT_CONTENTS": contents,
        "IMAGE_ATTRIBUTES": {"DATE_ACQUIRED": "2022-06-01", "SUN_ELEVATION": 30.0},
        "LEVEL1_RADIOMETRIC_RESCALING": scales("REFLECTANCE", optical, 2e-5, -0.1)
        | scales("RADIANCE", ["BAND_10"], *THERMAL["L1TP"][1:]),
    }
    if level == "L2SP":
        groups |= {
            "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": scales("REFLECTANCE", optical, 2.75e-5, -0.2),
            "LEVEL2_SURFACE_TEMPERATURE_PARAMETERS": scales(
                "TEMPERATURE", [thermal], *thermal_scale
            ),
        }
    Path(name, f"{name}_MTL.{form}").write_text(MTL_FORMS[form](groups))
    return name, np.where(np.arange(30)[:, None] < 2, np.nan, stored)


@pytest.mark.parametrize("form", MTL_FORMS)
@pytest.mark.parametrize("level", LANDSAT_LEVELS)
def test_landsat_of_either_level_in_every_form(level, form):
    name, stored = landsat_9(level, form)
    for path in name, f"{name}/{name}_MTL.{form}", shutil.make_archive("a", "tar", name):
        assert_allclose(decoded(kx.open_data(path)), LANDSAT_LEVELS[level](stored[:6]))
    key, gain, offset = THERMAL[level]
    thermal = kx.open_data(name, bands=["ST_B10" if "ST" in key else "B10"])
    assert_allclose(decoded(thermal)[0], stored[6] * gain + offset)


def test_a_level_1_item_takes_its_scale_from_the_mtl_file():
    name, stored = landsat_9("L1TP", "json")
    item = item_of(name)
    files = [*(f"BAND_{n}" for n in LANDSAT_BANDS), "QUALITY_L1_PIXEL"]
    for asset, file in zip(item["assets"].values(), files, strict=True):
        asset["href"] = f"{name}/{file}.TIF"
    item["assets"]["MTL.json"] = {"href": f"{name}/{name}_MTL.json"}
    scene = kx.open_data(save_json("a.json", item))
    assert_allclose(decoded(scene), LANDSAT_LEVELS["L1TP"](stored[:6]))


def test_a_landsat_item_in_a_list_that_declares_its_scale():
    name, stored = landsat()
    item = item_of(name)
    for key in item["assets"].keys() - {"qa_pixel"}:
        item["assets"][key]["raster:bands"] = [{"scale": 3e-5, "offset": -0.25}]
    assert_allclose(decoded(kx.open_data(save_json("a.json", [item]))), stored * 3e-5 - 0.25)


def safe_with_offsets(level, suffix):
    """A folder, its counts, its SCL, and an offset that differs from band to band."""
    folder, is_2a = Path(f"S2A_MSI{level}.SAFE"), level == "L2A"
    names = {code: f"T_{code}_{m}m" if is_2a else f"T_{code}" for code, m in S2_METRES.items()}
    stored, scl = sentinel_images(lambda code: folder / f"{names[code]}.{suffix}")
    listed = [name for code, name in names.items() if is_2a or code != "SCL"]
    listed = ["T_B02_60m", *listed, "T_B03_20m"] if is_2a else listed
    prefix, offset = ("BOA_", "BOA_ADD_OFFSET") if is_2a else ("", "RADIO_ADD_OFFSET")
    fields = [
        "<PRODUCT_START_TIME>2022-04-13T15:07:59Z</PRODUCT_START_TIME>",
        "<PROCESSING_BASELINE>04.00</PROCESSING_BASELINE>",
        f"<{prefix}QUANTIFICATION_VALUE>10000</{prefix}QUANTIFICATION_VALUE>",
        *(f"<IMAGE_FILE>{name}</IMAGE_FILE>" for name in listed),
        *(f'<{offset} band_id="{n}">{-900 - n}</{offset}>' for n in range(13)),
    ]
    (folder / f"MTD_MSI{level}.xml").write_text(f"<Product>{''.join(fields)}</Product>")
    band_ids = np.array([1, 2, 3, 4, 5, 6, 7, 8, 11, 12])
    return str(folder), stored, scl, -900 - band_ids[:, None, None]


@pytest.mark.parametrize("suffix", ["jp2", "tif"])
def test_level_2a_takes_each_bands_own_offset_and_finest_image(suffix):
    folder, stored, scl, offsets = safe_with_offsets("L2A", suffix)
    expected = reflectance(stored, scl, 0) + offsets / 10_000
    assert_allclose(decoded(kx.open_data(folder)), expected, atol=1e-12)


def test_level_1c_says_that_it_has_no_cloud_layer():
    folder, stored, _, offsets = safe_with_offsets("L1C", "jp2")
    with pytest.warns(match="has no cloud layer"):
        scene = kx.open_data(shutil.make_archive("a", "zip", ".", folder))
    assert_allclose(decoded(scene), np.where(stored, (stored + offsets) / 10_000, np.nan))


def sentinel_item(properties, keys=S2_METRES, **fields):
    assets = {key: {"href": f"{code}.tif"} for key, code in zip(keys, S2_METRES, strict=True)}
    for asset in list(assets.values())[:-1]:
        asset |= fields
    properties = {"datetime": "2021-06-01T10:00:00Z", "platform": "Sentinel-2B"} | properties
    return {"id": "scene", "properties": properties, "assets": assets}


DECLARED = {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]}


@pytest.mark.parametrize("keys", [list(S2_METRES), COMMON_NAMES], ids=["codes", "names"])
@pytest.mark.parametrize(
    ("properties", "fields", "offset"),
    [
        ({}, {}, 0),
        ({"s2:processing_baseline": "03.01"}, {}, 0),
        ({"s2:processing_baseline": "04.00"}, {}, -1000),
        ({"s2:product_uri": "S2B_MSIL2A_20210601T100000_N0500_R122_T33TWN.SAFE"}, {}, -1000),
        ({"earthsearch:boa_offset_applied": False}, DECLARED, -1000),
        ({"earthsearch:boa_offset_applied": True, "s2:processing_baseline": "04.00"}, DECLARED, 0),
    ],
)
def test_the_offset_however_a_catalogue_tells_it(keys, properties, fields, offset):
    expected = reflectance(*sentinel_images("{}.tif".format), offset)
    scene = kx.open_data(save_json("a.json", sentinel_item(properties, keys, **fields)))
    assert_allclose(decoded(scene), expected, atol=1e-12)


def test_without_a_baseline_the_date_gives_the_offset_with_a_warning():
    expected = reflectance(*sentinel_images("{}.tif".format), -1000)
    item = sentinel_item({"datetime": "2022-01-25T10:00:00Z"})
    with pytest.warns(match="offset is taken from its date"):
        assert_allclose(decoded(kx.open_data(save_json("a.json", item))), expected, atol=1e-12)


def test_images_beside_an_item_take_its_place_if_they_have_lost_their_own(server):
    stored, scl = sentinel_images("{}.tif".format)
    item = sentinel_item({"proj:epsg": 32633})
    for code, values in zip(S2_METRES, [*stored, scl], strict=True):
        # Thinned, as a preview is: the item still gives the full size.
        write(f"scene/{code}.tif", values[::2, ::2], Affine.identity(), None)
        item["assets"][code] = {
            "href": f"{server.url}/absent/{code}.tif",
            "proj:shape": [60, 72],
            "proj:transform": list(CORNER @ Affine.scale(1 / 3)),
        }
    save_json("scene/scene.json", item)
    scene = kx.open_data("scene")
    assert (scene.rio.crs, scene.rio.bounds()) == (CRS, (500_000, 3_999_400, 500_720, 4_000_000))
    assert_allclose(decoded(scene), reflectance(stored, scl, 0)[:, ::2, ::2])
