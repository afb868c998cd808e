"""NASA's Harmonized Landsat Sentinel-2, whose two halves number their bands differently."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import counts, decoded, save_json, stac_item, with_scale, write

USUAL = ["blue", "green", "red", "nir", "swir16", "swir22"]
CODES = {
    "L30": ["B02", "B03", "B04", "B05", "B06", "B07", "B01", "B09", "B10", "B11"],
    "S30": ["B02", "B03", "B04", "B8A", "B11", "B12", "B01", "B05", "B06", "B08", "B10"],
}
ARCHIVE = "HLS.{kind}.T33SVV.2023{day}T094500.v2.0.{layer}.tif"
# By row: fill, cloud, next to cloud, shadow; and snow, water and aerosol, which are kept.
FMASK = [255, 0b10, 0b100, 0b1000, 0b10000, 0b100000, 0b11000000]


def granule(kind, day=168, folder="hls", name=ARCHIVE, **options):
    """Its files by layer, and the reflectance of its bands in the order of CODES."""
    stored = np.stack([counts(n).astype("i2") - 8000 for n in range(len(CODES[kind]))])
    stored[:, -1], stored[:, -2], stored[:, -3] = -9999, 0, -50
    fmask = np.full(stored.shape[1:], 64, "u1")
    fmask[: len(FMASK)] = np.c_[FMASK]
    layers = dict(zip(CODES[kind], stored, strict=True)) | {"SZA": counts(0), "VAA": counts(1)}
    files = {
        layer: write(f"{folder}/{name.format(kind=kind, day=day, layer=layer)}", values, **extra)
        for layer, values in (layers | {"Fmask": fmask}).items()
        for extra in [options if layer in CODES[kind] else {}]
    }
    expected = np.where(stored == -9999, np.nan, stored / 10_000)
    expected[:, :4] = np.nan
    return files, expected


@pytest.mark.parametrize("kind", CODES)
def test_a_folder_an_archive_and_an_item_give_the_same(kind):
    files, expected = granule(kind)
    platform = {"platform": "landsat-8" if kind == "L30" else "sentinel-2b"}
    assets = {key: {"href": file, "roles": ["data"]} for key, file in files.items()}
    name = f"HLS.{kind}.T33SVV.2023168T094500.v2.0"
    items = stac_item(name, assets, platform), stac_item("a", assets, collection=f"HLS{kind}_2.0")
    Path("hls", f"{name}.cmr.xml").write_text("<Granule/>")
    paths = ["hls", f"hls/{name}.cmr.xml", shutil.make_archive("a", "zip", ".", "hls")]
    for path in *paths, *(save_json(f"{n}.json", item) for n, item in enumerate(items)):
        scene = kx.open_data(path)
        assert scene["band"].values.tolist() == USUAL
        assert_allclose(decoded(scene), expected[:6])


@pytest.mark.parametrize(
    "name",
    [
        "{kind}/2023/33/S/V/V/" + ARCHIVE,
        "HLS.{kind}.T33SVV.2023{day}T094500.v2.0.{layer}.subset.tif",
        "HLS{kind}.020_{layer}_doy2023{day}_aid0001_33N.tif",
        "HLS{kind}.020_{layer}_20230617T094500_aid0001_33N.tif",
    ],
)
def test_the_names_that_downloaders_give(name):
    _, expected = granule("S30", name=name, nodata=-9999)
    scene = kx.open_data("hls", join="stack")
    assert str(scene["band"].values[0]).startswith("blue:2023-06-17")
    assert_allclose(scene, expected[:6], rtol=1e-6)


def test_both_satellites_make_one_series_and_share_a_model():
    (_, first), (_, second) = granule("L30", 168, "hls/a"), granule("S30", 170, "hls/b")
    stack = kx.open_data("hls", join="stack")
    assert sorted(stack["band"].values) == sorted(
        f"{band}:2023-06-{day}" for band in USUAL for day in (17, 19)
    )
    assert_allclose(stack.sel(band="nir:2023-06-17"), first[3], rtol=1e-6)
    assert_allclose(stack.sel(band="nir:2023-06-19"), second[3], rtol=1e-6)
    model = kx.fit("hls/a", 3, random_state=0)
    assert_array_equal(model.predict("hls/b"), model.labels_)


def test_other_bands_by_their_own_satellites_codes():
    (_, landsat), (_, sentinel) = granule("L30", folder="a"), granule("S30", folder="b")
    assert_allclose(decoded(kx.open_data("a", bands=["B10"]))[0], landsat[8] * 100)  # in °C
    chosen = kx.open_data("b", bands=["B05", "B08", "nir"])
    assert chosen["band"].values.tolist() == ["rededge1", "nir_broad", "nir"]
    assert_allclose(decoded(chosen), sentinel[[7, 9, 3]])


@pytest.mark.parametrize("form", ["declared", "scaled", "counts"])
def test_a_scale_is_applied_once(form):
    files, expected = granule("L30")
    for code, values in zip(CODES["L30"], expected, strict=True):
        if form == "declared":
            with_scale(files[code], 2e-4)
        else:
            write(files[code], (values * (1 if form == "scaled" else 10_000)).astype("f4"))
    factor = 2 if form == "declared" else 1
    assert_allclose(decoded(kx.open_data("hls")), factor * expected[:6], rtol=1e-6)


def test_float_counts_that_are_dark_and_lie_off_the_middle():
    values = np.full((700, 8), np.nan, "f4")
    values[600:] = 35.5
    write("hls/" + ARCHIVE.format(kind="L30", day=168, layer="B07"), values)
    scene = kx.open_data("hls", bands=["swir22"], clouds="keep")
    assert_allclose(decoded(scene)[0], values / 10_000, rtol=1e-6)


def test_what_is_lacking_or_doubled_is_told():
    files, _ = granule("L30")
    Path(files["B07"]).unlink()
    with pytest.warns(match="no asset for the usual bands swir22"):
        assert kx.open_data("hls").sizes["band"] == 5
    Path(files["Fmask"]).unlink()
    with pytest.warns(match="no cloud layer"):
        kx.open_data("hls", bands=["red"])
    shutil.copy(files["B04"], files["B04"].replace(".tif", ".subset.tif"))
    with pytest.raises(ValueError, match="same band of the same granule"):
        kx.open_data("hls")


def test_a_model_that_knows_only_the_codes_says_what_it_takes_them_for():
    _, expected = granule("L30")
    bands = xr.DataArray(expected[2:4], {"band": ["B04", "B05"]}, ("band", "y", "x"))
    model = kx.fit(bands, 3, random_state=0)
    with pytest.warns(match="B04, B05 are of, so they were taken for red, nir"):
        assert_array_equal(model.predict("hls"), model.labels_)
    with pytest.raises(ValueError, match="missing: B04"):
        kx.fit(bands * 10_000, 3).predict("hls")
