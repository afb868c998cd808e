"""A minimum area, and polygons: against GDAL on the whole map."""

import os

import dask.array as da
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.features
import shapely
from affine import Affine
from scipy import ndimage
from sklearn.metrics import confusion_matrix

from kexp_dask import outputs
from kexp_dask.geo import patches
from kexp_dask.metrics import assess
from tests.assessment.ground import COVERS, plots, rasterised, write_map, write_shapes
from tests.products.deliveries import CORNER, CRS, write


def blobs(seed, shape=(37, 45)):
    """Four classes, from speckle to broad patches, and gaps."""
    rng = np.random.default_rng(seed)
    fields = ndimage.gaussian_filter(rng.normal(size=(5, *shape)), (0, *[0.4 * (seed % 4)] * 2))
    return fields.argmax(axis=0).astype(np.int32) - 1


def gdal_sieve(classes, pixels):
    return rasterio.features.sieve(classes, pixels, mask=classes >= 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_sieve_is_gdal_s_for_any_tiles(seed, monkeypatch):
    monkeypatch.setattr(patches, "TILE", (9, 12, 64)[seed % 3])
    classes, pixels = blobs(seed), (3, 5, 8)[seed // 4] * max(seed % 4, 1)
    report = assess(da.from_array(classes, (20, 31)), names=list("abcd"), min_area=f"{pixels}px")
    expected = gdal_sieve(classes, pixels)
    assert (expected != classes).any()
    np.testing.assert_array_equal(report.merged(), expected)


@pytest.mark.parametrize("tile", [4, 64])
def test_a_minimum_area_that_no_patch_reaches_is_reported(tile, monkeypatch):
    monkeypatch.setattr(patches, "TILE", tile)
    classes = np.full((12, 12), -1)
    classes[2:7, 2:7], classes[4, 4] = 0, 1
    assert assess(classes, names=["a", "b"], min_area="24px").merged().max() == 0
    with pytest.warns(UserWarning, match="No patch reaches"):
        merged = assess(classes, names=["a", "b"], min_area="25px").merged()
    np.testing.assert_array_equal(merged, classes)


def test_counts_and_scores_are_those_of_the_map_that_is_written():
    path, _ = write_map()
    discs, covers = plots()
    reference = write_shapes("p.gpkg", discs, covers)
    before = assess(path, reference, field="cover")
    report = assess(path, reference, field="cover", min_area="0.45 ha")
    report.write("m.tif")
    with rasterio.open("m.tif") as file:
        written = file.read(1, masked=True).astype(np.int32).filled(-1)
    np.testing.assert_array_equal(written, gdal_sieve(before.merged().values, 5))
    assert list(report.classes["count"]) == list(np.bincount(written[written >= 0]))

    groups = rasterised(discs)
    used = (groups >= 0) & (written >= 0)
    truth, mapped = np.take(covers, groups[used]), COVERS[written[used]]
    np.testing.assert_array_equal(report.confusion, confusion_matrix(truth, mapped))
    assert report.accuracy == pytest.approx(np.mean(truth == mapped))
    assert before.held_out_accuracy + 0.1 < report.held_out_accuracy <= report.accuracy


def test_in_degrees_a_patch_s_size_depends_on_its_latitude():
    classes = np.zeros((80, 10), "u1")
    classes[2:4, 2:4] = classes[76:78, 2:4] = 1
    path = write("m.tif", classes, Affine(1, 0, 0, 0, -1, 80), "EPSG:4326")
    merged = assess(path, names=["a", "b"], min_area="20000km2").merged().values
    assert (merged[2, 2], merged[76, 2]) == (0, 1)


@pytest.mark.parametrize("text", ["5", 5, "-1ha", "0,5ha", "1 mile", "0.5ha"])
def test_a_minimum_area_needs_a_unit_that_the_map_has(text):
    with pytest.raises(ValueError, match=r"min_area (needs a number and its|must be in pixels)"):
        assess(blobs(0), names=["a"], min_area=text)


@pytest.mark.parametrize("name", ["m.gpkg", "a?b &c.fgb", "m.geojson"])
def test_polygons_are_gdal_s_with_no_seams(name, monkeypatch):
    monkeypatch.setattr(patches, "TILE", 16)
    classes = blobs(3)
    report = assess(write("m.tif", classes, nodata=-1), names=["a", "森", "c"])
    report.write(name)
    os.rename(name, plain := "plain" + name[name.index(".") :])  # noqa: PTH104
    meta, _, wkb, (names, values, colors, km2) = pyogrio.raw.read(plain)
    traced = rasterio.features.shapes(classes, classes >= 0, transform=CORNER)
    expected = [(shapely.geometry.shape(shape).normalize(), value) for shape, value in traced]
    np.testing.assert_allclose(sorted(km2), sorted(each.area / 1e6 for each, _ in expected))
    assert list(names) == list(report.classes.index[values])
    assert list(colors) == list(report.classes.color.iloc[values])
    if name == "m.geojson":
        assert meta["crs"] == "EPSG:4326"
        return
    found = zip(shapely.normalize(shapely.from_wkb(wkb)), names, strict=True)
    known = ["a", "森", "c", "unnamed cluster 3"]
    assert set(found) == {(shape, known[int(value)]) for shape, value in expected}
    assert meta["crs"] == CRS


@pytest.mark.parametrize("limit", ["_MOST_POLYGONS", "_MOST_CORNERS"])
def test_too_many_polygons_are_refused(limit, monkeypatch, tmp_path):
    monkeypatch.setattr(outputs, limit, 100)
    path = write("m.tif", blobs(1), nodata=-1)
    with pytest.raises(ValueError, match=r"limits are .* min_area"):
        assess(path, names=list("abcd")).write("m.gpkg")
    assert [each.name for each in tmp_path.iterdir()] == ["m.tif"]
