"""Satellite products, masks and joins, through the commands."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely

from kexp_dask.io.products.stac import open_stac
from tests.assessment.ground import write_shapes
from tests.inputs.scenes import TRUTH
from tests.products.deliveries import CLEAR, item_of, landsat, safe, save_json, write

CLOUD, SHADOW, FILL = 1 << 3, 1 << 4, 1


def quality(**rows):
    layer = np.full(TRUTH.shape, CLEAR)
    for name, lines in rows.items():
        layer[lines] = {"cloud": CLOUD, "shadow": SHADOW, "fill": FILL}[name]
    return layer


def classes_in(path):
    with rasterio.open(path) as file:
        return file.read(1, masked=True)


def test_every_command_takes_a_product_and_says_what_is_obscured(kexp):
    layer = quality(cloud=slice(0, 6), shadow=slice(6, 9), fill=slice(9, 10))
    name, _ = landsat(quality=layer)
    with tarfile.open("scene.tar", "w") as archive:
        archive.add(name, ".")
    shares = {"cloud": 6 / len(TRUTH), "shadow": 3 / len(TRUTH), "fill": 1 / len(TRUTH)}
    save_json("item.json", item_of(name))

    summary = kexp.json("map", "scene.tar", "-k", 3, "-o", "a.tif", "--model", "model.json")
    assert summary["obscured"] == pytest.approx(shares)
    np.testing.assert_array_equal(classes_in("a.tif").mask, layer != CLEAR)
    printed = kexp("predict", "model.json", "item.json", "-o", "b.tif").out
    assert f"cloud layer: {shares['cloud']:.1%} cloud" in printed
    np.testing.assert_array_equal(classes_in("b.tif").filled(), classes_in("a.tif").filled())
    for source in (name, "item.json", "scene.tar"):
        assert kexp.json("info", source)["obscured"] == pytest.approx(shares)
    assert kexp.json("select", name, "-k", "2..4")["recommended"] == 3
    assert kexp.json("fit", name, "-k", 3, "--clouds", "keep")["n_skipped"] == 0


def test_a_mask_and_a_resolution(kexp):
    folder, *_ = safe()
    write_shapes("farm.gpkg", [shapely.box(2, 2, 10, 8)], ["farm"])
    arguments = folder, "--mask", "farm.gpkg", "--clouds", "keep"
    assert kexp.json("fit", *arguments, "-k", 2)["n_labelled"] == 24 * 18
    assert kexp.json("fit", *arguments, "-k", 2, "--resolution", 20)["n_labelled"] == 12 * 9
    assert kexp.json("info", folder, "--resolution", "coarsest")["shape"] == [10, 30, 36]
    assert "resolution must be" in kexp.error("fit", folder, "--resolution", "fine")


def test_a_stack_is_mapped_by_the_dates_that_were_clear(kexp):
    early, _ = landsat(quality=quality(cloud=slice(0, 25)))
    late, _ = landsat(date="2020-07-01", quality=quality(cloud=slice(20, 28)), seed=1)
    summary = kexp.json("map", early, late, "--join", "stack", "-k", 3, "-o", "a.tif")
    assert (summary["missing"], len(summary["features"])) == ("partial", 12)
    classes = classes_in("a.tif")
    assert np.flatnonzero(classes.mask.any(axis=1)).tolist() == list(range(20, 25))
    assert len(set(zip(classes.compressed(), TRUTH[~classes.mask], strict=True))) == 3
    assert "missing='partial'" in kexp("fit", early, late, "--join", "stack", "-k", 3).err
    skipping = kexp.json("map", early, late, "--join", "stack", "-k", 3, "--missing", "skip")
    assert skipping["n_skipped"] == 28 * TRUTH.shape[1]


def test_a_wholly_clouded_scene(kexp):
    name, _ = landsat(quality=CLOUD)
    assert "no clear pixel: by its cloud layer it is 100.0% cloud" in kexp.error("map", name)


def test_no_output_replaces_a_band_or_the_mask(kexp):
    name, _ = landsat()
    band = f"{name}/{name}_SR_B2.TIF"
    before = Path(band).read_bytes()
    kexp.error("fit", save_json("item.json", item_of(name)), "-o", band, "--overwrite")
    other, _ = landsat(date="2020-07-01")
    kexp.error("fit", other, "--mask", band, "-o", band, "--overwrite")
    assert Path(band).read_bytes() == before


def test_anonymous_reading_cannot_pay(kexp, scene):
    assert "cannot go with" in kexp.error("fit", scene, "--anonymous", "--requester-pays")


@pytest.mark.parametrize(
    "options", [("--join", "median"), ("--join", "mosaic"), ("--resolution", 60)]
)
def test_nodata_counts_before_pixels_are_combined(kexp, options):
    whole = np.full((20, 20), 500, "u2")
    files = [write("a.tif", np.where(np.arange(20) < 9, 0, whole)), write("b.tif", whole)]
    summary = kexp.json("fit", *files, *options, "--nodata", 0, "-k", 1, "--tau", 0.5)
    assert set(summary["classes"][0]["center"]) == {500}
    assert summary["n_labelled"] == (400 if "--join" in options else 60)


@pytest.mark.parametrize("bands", [("red", "nir"), ("B02_10m", "B11_20m"), ("VV", "VH")])
def test_a_join_tells_bands_from_dates(kexp, bands):
    files = [
        write(f"{month}_{band}.tif", np.full((9, 9), 100 + n, "u2"))
        for month in ("jan", "feb")
        for n, band in enumerate(bands)
    ]
    assert kexp.json("fit", *files, "--join", "median", "-k", 1)["classes"][0]["center"] == [
        100,
        101,
    ]
    assert "different bands" in kexp.error("fit", files[0], files[3], "--join", "median")


def test_an_item_is_read_from_the_files_beside_it(kexp):
    name, _ = landsat()
    save_json(f"{name}/item.json", item_of(name, "http://127.0.0.1:9/"))
    Path(name, f"{name}_SR_B7.TIF").unlink()
    result = kexp("info", f"{name}/item.json", "--missing", "partial")
    assert "blue, green, red, nir, swir16\n" in result.out
    assert "swir22" in result.err


@pytest.mark.parametrize("is_known", [True, False])
def test_an_item_with_some_local_links_leaves_the_others_alone(kexp, is_known):
    name, _ = landsat()
    item = item_of(name) | ({} if is_known else {"id": "scene"})
    item["assets"]["swir22"]["href"] = "http://127.0.0.1:9/B7.TIF"
    result = kexp("info", save_json("item.json", item))
    assert "swir16" in result.out
    assert "swir22" not in result.out
    assert "swir22" in result.err


def test_a_local_file_that_is_no_band_does_not_hide_an_item_s_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, _ = landsat()
    item = item_of(name, "http://127.0.0.1:9/")
    item["assets"]["ndvi"] = item_of(name)["assets"]["red"]
    item["assets"]["qa_pixel"] = item_of(name)["assets"]["qa_pixel"]
    (product,) = open_stac(save_json("item.json", item))
    assert [each.feature.name for each in product.assets] == [
        "blue",
        "green",
        "red",
        "nir",
        "swir16",
        "swir22",
    ]
