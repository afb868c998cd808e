"""Where an item's files are sought, and which of a folder's JSON files count."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import counts, save_json, stac_item, write


def values_of(path, **options):
    return kx.open_data(path, clouds="keep", **options).values


def dated(month, home=None):
    write(f"m{month}/data.tif", counts(month))
    links = [{"rel": "self", "href": f"{home}m{month}/item.json"}] * (home is not None)
    when = {"datetime": f"2023-0{month}-01T00:00:00Z"}
    item = stac_item(f"m{month}", {"data": "./data.tif"}, when, links=links)
    save_json(f"m{month}/item.json", item)
    return item


def collection(*hrefs, relation="item", **fields):
    links = [{"rel": relation, "href": href} for href in hrefs]
    return {"type": "Collection", "stac_version": "1.1.0", "id": "job", "links": links} | fields


def test_relative_links_start_from_each_items_self(server, tmp_path):
    write("data.tif", counts(0))  # It has the same name, and belongs to neither.
    for home in f"{tmp_path}/", "./", f"{server.url}/":
        save_json("items.json", {"features": [dated(5, home), dated(6, home)]})
        assert_array_equal(values_of("items.json", join="stack"), [counts(5), counts(6)])
    assert_array_equal(values_of(f"{server.url}/items.json", join="stack"), [counts(5), counts(6)])


def test_an_item_that_was_moved_with_its_images(tmp_path):
    dated(5, f"{tmp_path}/")
    shutil.move("m5", "moved")
    assert_array_equal(values_of("moved"), [counts(5)])


def test_the_self_of_an_item_from_a_server_cannot_be_on_this_machine(server, tmp_path):
    save_json("a.json", dated(5, f"file://{tmp_path}/"))
    with pytest.raises(FileNotFoundError, match=f"Cannot read {server.url}"):
        values_of(f"{server.url}/a.json")


@pytest.mark.parametrize("place", ["m5/collection.json", "collection.json"])
@pytest.mark.parametrize("listed", [[], ["absent/item.json"]])
def test_a_collection_or_an_outline_beside_an_item_does_no_harm(place, listed):
    dated(5)
    save_json(place, collection(*listed))
    save_json("m5/area.json", {"type": "FeatureCollection", "features": [{"type": "Feature"}]})
    assert_array_equal(values_of(str(Path(place).parent)), [counts(5)])


def test_a_catalogue_on_disk_stands_for_its_items():
    dated(5), dated(6)
    save_json("inner.json", collection("m5/item.json", "./m6/item.json"))
    save_json("outer.json", collection("inner.json", "outer.json", relation="child"))
    assert_array_equal(values_of("outer.json", join="stack"), [counts(5), counts(6)])


def test_a_catalogue_is_not_crawled_over_a_network(server):
    dated(5)
    with pytest.raises(ValueError, match=r"is a STAC collection.*Pass the items"):
        values_of(save_json("a.json", collection(f"{server.url}/m5/item.json")))
    assert not server.requests


def test_a_collection_with_images_of_its_own():
    bands = {"eo:bands": [{"name": "B04"}, {"name": "B08"}]}
    files = [Path(write(f"job/{n}.tif", [counts(n)] * 2)).name for n in (1, 2)]
    assets = {file: {"href": file, **bands} for file in files}
    save_json("job/job-results.json", collection(assets=assets))
    scene = kx.open_data("job", clouds="keep")
    assert_array_equal(scene, [counts(n) for n in (1, 1, 2, 2)])


def test_an_empty_image_is_not_blamed_on_its_item():
    Path("a.tif").touch()
    with pytest.raises(ValueError, match=r"^\S*a.tif is empty"):
        values_of(save_json("a.json", stac_item("a", {"data": "a.tif"})))
