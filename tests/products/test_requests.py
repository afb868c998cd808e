"""What it costs to open an item whose images are on a server."""

import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import kexp_dask as kx
from tests.products.deliveries import (
    CORNER,
    CRS,
    counts,
    decoded,
    item_of,
    landsat,
    save_json,
    stac_item,
    write,
)


def test_a_few_requests_for_each_image_that_is_used(server):
    name, stored = landsat()
    save_json("a.json", item_of(name, f"{server.url}/"))
    scene = kx.open_data("a.json", bands=["red", "nir"])
    asked = Counter(each.partition(".")[0].rpartition("T1_")[2] for each in server.requests)
    assert asked.keys() == {"SR_B4", "SR_B5", "QA_PIXEL"}
    assert max(asked.values()) <= 8
    server.requests.clear()
    assert_allclose(decoded(scene), stored[2:4] * 2.75e-5 - 0.2)
    assert all(each.endswith(".TIF") for each in server.requests)


@pytest.mark.parametrize("are_bands_listed", [True, False])
@pytest.mark.parametrize(("n_items", "n_images"), [(1, 4), (4, 1)])
def test_images_are_opened_side_by_side_with_the_callers_login(
    server, n_items, n_images, are_bands_listed
):
    def asset(day, band):
        href = f"{server.url}/{write(f'served/{day}{band}.tif', counts(band, day))}"
        return {"href": href} | ({"bands": [{}]} if are_bands_listed else {})

    items = [
        stac_item(day, {f"b{n}": asset(day, n) for n in range(n_images)}, {"datetime": when})
        for day in range(n_items)
        for when in [f"2023-06-1{day}"]
    ]
    together, seen = threading.Barrier(4, timeout=60), set()

    def answer_once_all_have_asked(name, headers):
        if name.endswith(".tif") and name not in seen:
            seen.add(name)
            together.wait()
        return 401 * (headers["Authorization"] != "token")

    server.refuse = answer_once_all_have_asked
    options = {"clouds": "keep", "storage_options": {"headers": {"Authorization": "token"}}}
    assert len(kx.open_data(save_json("a.json", items), join="stack", **options)) == 4
    assert len(seen) == 4
    assert not together.broken
    assert len(server.requests) <= 4 * 8


def test_what_lies_beside_an_image_still_counts(server):
    mask = np.arange(30)[:, None] > np.zeros(36)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write("masked.tif", counts(0))
        with rasterio.open("masked.tif", "r+") as file:
            file.write_mask(mask)
    write("scaled.tif", counts(1))
    notes = '<PAMRasterBand band="1"><Scale>0.5</Scale></PAMRasterBand>'
    Path("scaled.tif.aux.xml").write_text(f"<PAMDataset>{notes}</PAMDataset>")
    save_json("a.json", stac_item("a", {k: f"{k}.tif" for k in ("masked", "scaled")}))
    scene = kx.open_data(f"{server.url}/a.json", clouds="keep")
    assert_allclose(decoded(scene), np.where(mask, [counts(0), counts(1) / 2], np.nan))


def test_more_is_sought_beside_an_image_that_has_no_position(server):
    save_json("a.json", stac_item("a", {"data": write("a.tif", counts(0), None, None)}))
    kx.open_data(f"{server.url}/a.json", clouds="keep")
    assert "a.tfw" in server.requests


@pytest.mark.filterwarnings("ignore:.*CRS")
@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.png", "PNG")])
def test_a_world_file_places_a_remote_raster(server, name, driver):
    with rasterio.open(name, "w", driver, 4, 4, 1, dtype="uint8") as file:
        file.write(np.ones((1, 4, 4), "uint8"))
    Path(f"a.{name[2]}{name[4]}w").write_text("30\n0\n0\n-30\n500015\n3999985\n")
    for path in name, f"{server.url}/{name}":
        scene = kx.open_data(path)
        assert (scene.rio.transform(), int(scene.sum())) == (CORNER, 16)


@pytest.mark.parametrize(("name", "driver"), [("a.bil", "EHdr"), ("a.asc", "AAIGrid")])
def test_a_prj_file_gives_a_remote_raster_its_crs(server, name, driver):
    with rasterio.open(name, "w", driver, 4, 4, 1, CRS, CORNER, "uint8") as file:
        file.write(np.ones((1, 4, 4), "uint8"))
    assert kx.open_data(f"{server.url}/{name}").rio.crs.to_epsg() == 32633
