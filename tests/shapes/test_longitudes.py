"""Masks, references and mosaics across 180° and across Greenwich."""

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import write
from tests.shapes.farm import DEGREES, save
from tests.shapes.test_globe import centres, scene_at, shapes_in_degrees, somewhere

LON, LAT = np.meshgrid(np.arange(1, 360, 2), np.arange(89, -90, -2))


def world(path="world.tif", values=LON):
    return write(path, values.astype("i2"), Affine(2, 0, 0, 0, -2, 90), DEGREES)


def kept(*shapes):
    mask = save("mask.gpkg", shapes, field=None, crs=DEGREES)
    return kx.open_data(world(), mask=mask)["valid_mask"]


def test_a_polygon_that_steps_over_180_goes_the_short_way_and_says_so():
    fiji = shapely.Polygon(
        shapely.box(170, -30, -170, -10).exterior, [shapely.box(-178, -22, -174, -18).exterior]
    )
    expected = (np.abs(LON - 180) < 10) & (np.abs(LAT + 20) < 10)
    with pytest.warns(UserWarning, match="the short way"):
        assert_array_equal(kept(fiji), expected & ~((abs(LON - 184) < 2) & (abs(LAT + 20) < 2)))


def test_a_coast_that_goes_round_a_pole_holds_it():
    coast = shapely.Polygon([(lon, -70 + lon % 20 / 20) for lon in range(-175, 180, 10)])
    with pytest.warns(UserWarning, match="the short way"):
        assert_array_equal(kept(coast), LAT < -70)


@pytest.mark.parametrize("reach", [180, 179.5])
def test_a_box_round_the_world_stays_one(reach):
    assert_array_equal(kept(shapely.box(-reach, -60, reach, 60)), np.abs(LAT) < 60)


def test_a_shape_that_the_seam_cuts_is_held_out_as_one():
    shapes = [shapely.box(-10, 0, 10, 10), shapely.Point(-99, 41), shapely.Point(-89, 41)]
    reference = save("a.gpkg", shapes, ["sea", "land", "land"], DEGREES, kind="Unknown")
    report = kx.metrics.assess(world(values=LAT > 20), reference)
    assert report.confusion.sum(axis=1).to_dict() == {"land": 2, "sea": 50}
    assert report.held_out_accuracy == 2 / 52


def test_a_raster_in_the_other_convention():
    other = write("a.tif", np.roll(LON, 90, 1).astype("i2"), Affine(2, 0, -180, 0, -2, 90), DEGREES)
    report = kx.metrics.assess(world(), other)
    assert report.n_reference == LON.size
    assert report.names == {lon: str(lon) for lon in range(1, 360, 2)}


@pytest.mark.parametrize(
    ("crs", "half", "size"), [(DEGREES, 180, 0.001), ("EPSG:3857", np.pi * 6378137, 100)]
)
def test_a_mosaic_across_180(crs, half, size):
    values = np.random.default_rng(0).random((8, 20), "f4")
    west = write("w.tif", values[:, :10], Affine(size, 0, half - 10 * size, 0, -size, 0), crs)
    east = write("e.tif", values[:, 10:], Affine(size, 0, -half, 0, -size, 0), crs)
    assert_array_equal(kx.open_data([east, west], join="mosaic")[0], values)


@pytest.mark.parametrize(
    ("first", "width", "west", "east"),
    [(0, 180, -10, 6), (0, 181, -10, 6), (-180, 180, 170, 186), (0, 180, 170, 186)],
)
def test_a_crop_joins_the_two_sides_of_the_world(first, width, west, east):
    lon = first + 1 + 2 * np.arange(width)
    values = (LAT[:, :1] * 360 + lon % 360).astype("i4")
    path = write("world.tif", values, Affine(2, 0, first, 0, -2, 90), DEGREES)
    land, lake = (
        save(f"{size}.gpkg", [shapely.box(left, 40, left + size, 50)], field=None, crs=DEGREES)
        for left, size in ((west, east - west), (west + 364, 8))
    )
    scene = kx.open_data(path, mask=land, exclude=lake, crop=True)
    assert_array_equal(scene.x, np.arange(west + 1, east, 2))
    assert_array_equal(scene[0], np.add.outer(scene.y.values * 360, scene.x.values % 360))
    assert (scene["valid_mask"] == ((scene.x < west + 4) | (scene.x > west + 12))).all()
    kx.write_labels(kx.KExpectiles(2, random_state=0).fit(scene).labels_, "map.tif", n_clusters=2)
    with rasterio.open("map.tif") as written:
        assert written.bounds == (west, 40, east, 50)


@pytest.mark.parametrize("seed", range(6))
def test_an_exclusion_and_a_crop_anywhere(seed):
    rng = np.random.default_rng(seed)
    lon, lat = somewhere(rng)
    grid, metres = scene_at(rng, lon, lat)
    middle = centres(grid, DEGREES)[:, grid.shape[0] // 2, grid.shape[1] // 2]
    shapes = shapes_in_degrees(rng, *middle, metres / 4)
    shapes = save("a.gpkg", shapes[~shapely.is_empty(shapes)], None, DEGREES, None, "Unknown")
    values = np.arange(np.prod(grid.shape), dtype="i4").reshape(grid.shape)
    path = write("scene.tif", values, grid.transform, grid.crs)
    inside = kx.open_data(path, mask=shapes)["valid_mask"].values
    assert_array_equal(kx.open_data(path, exclude=shapes)["valid_mask"], ~inside)
    cropped = kx.open_data(path, mask=shapes, crop=True)
    assert_array_equal(cropped.values[0][cropped["valid_mask"].values], values[inside])
    assert cropped.shape[1:] == tuple(np.ptp(np.nonzero(inside), axis=1) + 1)
