import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio

import kexp_dask as kx
from tests.io.scenes import write_tiff

NAMES = np.array(["water", "forest", "town"], object)


@pytest.fixture
def scene(image, tmp_path):
    return write_tiff(tmp_path / "scene.tif", np.moveaxis(image, -1, 0).astype("uint16"))


def fill_in(path, truth):
    """As a GIS or a spreadsheet would, and leaving one place empty."""
    if path.endswith(".csv"):
        table = pd.read_csv(path)
        covers = NAMES[truth[table.row, table.column]]
        table.assign(cover=[None, *covers[1:]]).to_csv(path, index=False)
        return
    meta, _, shapes, columns = pyogrio.raw.read(path)
    fields = dict(zip(meta["fields"], columns, strict=True))
    fields["cover"] = np.append(None, NAMES[truth[fields["row"], fields["column"]]][1:])
    Path(path).unlink()
    options = {"geometry_type": "Point", "crs": meta["crs"]}
    pyogrio.raw.write(path, shapes, list(fields.values()), list(fields), **options)


def names_in(path):
    with rasterio.open(path) as file:
        return np.vectorize(lambda value: file.tags(1).get(f"CLASS_{value}", ""))(file.read(1))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "csv"])
def test_from_suggestions_to_a_map_and_on(kexp, scene, truth, suffix):
    first, more = f"places.{suffix}", f"more.{suffix}"
    places = kexp.json("suggest", scene, "-n", 12, "-o", first, "--plot", "chips.png")["places"]
    assert "no point or polygon with a class" in kexp.error("map", scene, "--reference", first)
    fill_in(first, truth)
    further = kexp.json("suggest", scene, "-n", 6, "--reference", first, "-o", more)["places"]
    assert len({(each["row"], each["column"]) for each in places[1:] + further}) == 17
    fill_in(more, truth)

    options = "--reference", first, "--reference", more, "--colors", "town=ff00ff"
    outputs = "-o", "map.tif", "--model", "m.json", "--confidence", "sure.tif"
    outputs += "--memberships", "shares.tif"
    summary = kexp.json("map", scene, *options, *outputs)
    assert np.mean(names_in("map.tif") == NAMES[truth]) > 0.97
    assert (summary["n_reference"], summary["reference_left_out"]["shapes_without_class"]) == (
        16,
        2,
    )
    assert {each["name"]: each["color"] for each in summary["classes"]}["town"] == "#ff00ff"
    model = kx.fit_map(scene, reference=[first, more], random_state=0)
    with rasterio.open("map.tif") as labels, rasterio.open("sure.tif") as confidence:
        np.testing.assert_array_equal(labels.read(1), model.labels_)
        np.testing.assert_array_equal(confidence.read(1), model.predict_confidence(scene))

    with rasterio.open("shares.tif") as shares:
        assert shares.descriptions == ("class forest", "class town", "class water")

    again = kexp.json("predict", "m.json", scene, "-o", "again.tif")
    assert Path("again.tif").read_bytes() == Path("map.tif").read_bytes()
    assert [each["count"] for each in again["classes"]] == model.counts_.tolist()
    assert kexp.json("info", "m.json")["held_out_accuracy"] == summary["held_out_accuracy"]


def test_what_is_printed(kexp, scene, known):
    known[0, :2] = (known.max() + 1 - np.array([1, 2])) % 3
    write_tiff("known.tif", (10 * known[None] + 10).astype("uint8"))
    options = "--reference", "known.tif", "--reference-nodata", 0
    result = kexp("map", scene, *options, "-k", 3, "--plot", "map.png")
    assert "-k has no effect with a --reference" in result.err
    for words in "3 classes", "Held-out accuracy", "no random sample", "disagree with the rest":
        assert words in result.out


def test_a_cloudy_product_with_an_index_and_a_mask(kexp):
    kx.datasets.make_delivery("a", (300, 300), random_state=0)
    (product,) = Path("a").glob("*.SAFE")
    options = "--reference", "a/samples.geojson", "--field", "land_cover", "--bands", "red,nir,ndvi"
    summary = kexp.json("map", product, *options, "--model", "m.json", "-o", "map.zarr")
    assert summary["held_out_by"] == "polygons"
    assert summary["n_skipped"] == pytest.approx(300**2 * sum(summary["obscured"].values()), abs=1)
    reading = json.loads(Path("m.json").read_text())["reading"]
    assert (reading["indices"], reading["neighbourhood"]) == (["ndvi"], 27)
    assert kexp.json("predict", "m.json", product)["n_labelled"] == summary["n_labelled"]
    masked = kexp.json("map", product, *options, "--mask", "a/samples.geojson", "--crop")
    assert masked["n_labelled"] == summary["n_reference"]


def test_nothing_is_replaced_or_done_in_vain(kexp, scene):
    kexp("suggest", scene, "-o", "places.csv")
    assert "exists" in kexp.error("suggest", scene, "-o", "places.csv")
    arguments = "--reference", "places.csv", "--overwrite"
    assert "input" in kexp.error("suggest", scene, *arguments, "-o", "places.csv")
    with pytest.raises(ValueError, match="input"):
        kx.suggest(scene, 5, "places.csv", output="places.csv")
    assert "must end in" in kexp.error("suggest", scene, "-o", "places.shp")
    assert "--field needs a --reference" in kexp.error("map", scene, "--field", "cover")
    assert "--colors takes a list" in kexp.error("map", scene, *arguments, "--colors", "blue")
