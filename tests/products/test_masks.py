from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask
from rasterio.warp import transform_geom

import kexp_dask as kx
from kexp_dask.io import lazy
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.products.deliveries import CLEAR, CORNER, CRS, landsat, write

RING = [CORNER @ point for point in [(3.2, 2.1), (30.4, 5.3), (17.7, 14.6)]]
FIELD = shapely.Polygon(RING, [[CORNER @ point for point in [(15, 6), (19, 6.2), (17, 9.9)]]])
INSIDE = geometry_mask([FIELD], TRUTH.shape, CORNER, invert=True)


def write_shapes(path, shapes, crs=CRS, fields=None, **options):
    moved = [shapely.geometry.shape(transform_geom(CRS, crs or CRS, each)) for each in shapes]
    fields = fields or {}
    kind = {"geometry_type": moved[0].geom_type, "crs": crs}
    pyogrio.raw.write(path, shapely.to_wkb(moved), [*fields.values()], [*fields], **kind, **options)
    return path


def used(X, mask):
    return fit(kx.open_data(X, mask=mask), 1).labels_ >= 0


@pytest.fixture
def scene():
    return write("scene.tif", stripes(), tiled=True, blockxsize=16, blockysize=16)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.gpkg", CRS), ("a.geojson", "EPSG:4326"), ("a.shp", "EPSG:3857")]
)
def test_polygons_in_any_crs(scene, name, crs):
    assert_array_equal(used(scene, write_shapes(name, [FIELD], crs)), INSIDE)


def test_a_raster_on_another_grid_is_not_interpolated(scene):
    coarse = np.random.default_rng(0).choice([0, 0.001, 7, np.nan, -9], (9, 12)).astype("f4")
    write("a.tif", coarse, CORNER @ Affine.scale(3), nodata=-9)
    expected = np.zeros(TRUTH.shape, bool)
    expected[:27] = (coarse > 0).repeat(3, 0).repeat(3, 1)
    for mask in "a.tif", kx.open_data("a.tif"), expected:
        assert_array_equal(used(scene, mask), expected)
    write("b.tif", INSIDE.repeat(3, 0).repeat(3, 1).astype("u1"), CORNER @ Affine.scale(1 / 3))
    assert_array_equal(used(scene, "b.tif"), INSIDE)


def test_any_kind_of_image_can_be_masked(scene):
    opened = kx.open_data(scene).rename("v")
    opened.to_netcdf("a.nc")
    for X in "a.nc", opened[:, ::-1].compute(), opened.transpose("x", "band", "y"):
        found = used(X, write_shapes("a.gpkg", [FIELD])).sortby("y", ascending=False)
        assert_array_equal(found.transpose("y", "x"), INSIDE)
    np.save("a.npy", np.moveaxis(stripes(), 0, -1))
    assert_array_equal(used("a.npy", INSIDE), INSIDE)


def test_blocks_outside_are_not_read(scene, reads, monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 1)
    assert_array_equal(used(scene, write_shapes("a.gpkg", [FIELD])), INSIDE)
    assert {top for _, (top, _), _ in reads} == {0}


def test_clouds_are_counted_within_the_mask():
    is_cloud = np.indices(TRUTH.shape)[1] < 15
    scene = kx.open_data(landsat(quality=CLEAR + 8 * is_cloud)[0], mask=INSIDE)
    assert_array_equal(scene["valid_mask"], INSIDE & ~is_cloud)
    assert float(scene["cloud_share"]) == pytest.approx(is_cloud[INSIDE].mean())


def test_masks_that_cannot_be_used(scene):
    write_shapes("far.gpkg", [shapely.box(0, 0, 50, 50)])
    write_shapes("points.gpkg", [shapely.Point(RING[0])])
    write_shapes("bare.shp", [FIELD])
    Path("bare.prj").unlink()
    for layer in "fields", "roads":
        write_shapes("two.gpkg", [FIELD], layer=layer)
    for mask, reason in {
        "far.gpkg": "misses the scene: it lies elsewhere",
        write("zero.tif", np.zeros((3, 3), "u1")): "misses the scene: it is zero",
        "points.gpkg": "no polygons",
        "bare.shp": "bare.shp has no CRS",
        "two.gpkg": "layers fields, roads",
        scene: "one band",
    }.items():
        with pytest.raises(ValueError, match=reason):
            kx.open_data(scene, mask=mask)
    assert_array_equal(used(scene, "two.gpkg#fields"), INSIDE)
