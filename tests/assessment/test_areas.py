"""Areas on the ellipsoid, and in zones."""

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
from affine import Affine

import kexp_dask as kx
from kexp_dask.metrics import assess
from tests.assessment.ground import rasterised, write_map, write_shapes
from tests.products.deliveries import write


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.5, 0, 170, 0, -0.5, 90)),
        ("EPSG:4326", Affine(1e-4, 0, 10, 0, 1e-4, -40)),
        ("EPSG:4267", Affine(0.01, 0.004, -100, 0.004, -0.01, 50)),
        ("EPSG:4807", Affine(0.1, 0, 0, 0, -0.1, 55)),
        ("+proj=longlat +R=6371000", Affine(1, 0, 0, 0, -1, 20)),
    ],
)
def test_areas_in_degrees_are_those_of_geographiclib(crs, transform):
    classes = np.repeat([0, 1], [10, 30]).astype("u1")[:, None].repeat(30, 1)
    labels = kx.open_data(write("m.tif", classes, transform, crs)).chunk(y=7, x=11)
    zone = shapely.box(0, 0, 30, 10)
    parsed, expected = pyproj.CRS(crs), []
    for box in zone, shapely.box(0, 10, 30, 40):
        ring = transform @ shapely.get_coordinates(box.segmentize(0.01)).T
        ring = np.degrees(np.multiply(ring, parsed.axis_info[0].unit_conversion_factor))
        expected.append(abs(parsed.get_geod().polygon_area_perimeter(*ring)[0]) / 1e6)
    report = assess(labels, names=["a", "b"])
    np.testing.assert_allclose(report.classes.area_km2, expected, rtol=1e-5)
    np.testing.assert_allclose(report.classes.share, expected / np.sum(expected), rtol=1e-5)
    report.write("m.gpkg")
    np.testing.assert_allclose(sorted(pyogrio.raw.read("m.gpkg")[3][3]), expected, rtol=2e-3)


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_zones_may_overlap_have_parts_or_miss_the_map(crs):
    path, clusters = write_map()
    shapes = [shapely.Point(30, 30).buffer(25.3), shapely.box(40, 20, 130, 60)]
    shapes += [shapely.box(0, 70, 9, 80), shapely.box(500, 0, 510, 9)]
    write_shapes("z.gpkg", shapes, ["west", "east", "west", "abroad"], crs, "district")
    labels = kx.open_data(path).chunk(y=25, x=50)
    report = assess(labels, names=list("aabbccc"), zones="z.gpkg", zone_field="district")
    with pytest.warns(UserWarning, match="no pixel in abroad"):
        zones = report.zones
    for name, parts in ("west", shapes[::2]), ("east", shapes[1:2]):
        inside = clusters[(rasterised(parts) >= 0) & (clusters != 255)]
        expected = np.bincount(np.minimum(inside // 2, 2))
        assert zones["count"][name].to_dict() == dict(zip("abc", expected, strict=True))
        np.testing.assert_allclose(zones.area_km2[name], expected * 9e-4)
    assert zones["count"]["abroad"].sum() == 0
    report.write_zones("z.csv")
    assert list(pd.read_csv("z.csv")) == ["zone", "class", "count", "share", "area_km2"]


def test_zones_that_meet_on_pixel_centres_add_up_to_the_map():
    boxes = [shapely.box(x, y, x + 70, y + 50) for x in (-9.5, 60.5) for y in (-4.5, 45.5)]
    write_shapes("z.gpkg", boxes, list("wxyz"))
    report = assess(write_map()[0], names=list("aabbccc"), zones="z.gpkg", min_area="4px")
    assert report.zone_field == "cover"
    assert report.zones["count"].groupby("class").sum().equals(report.classes["count"])


def test_zones_that_cannot_be_used():
    path, _ = write_map()
    for zones, field, message in (
        (path, None, "must be polygons"),
        (write_shapes("a.gpkg", [shapely.Point(5, 5)], ["a"]), None, "has no polygons"),
        (write_shapes("b.gpkg", [shapely.box(500, 0, 510, 9)], ["a"]), None, "outside the map"),
        ("b.gpkg", "name", "no field 'name'"),
        (None, "name", "needs zones"),
    ):
        with pytest.raises(ValueError, match=message):
            assess(path, names=["a"], zones=zones, zone_field=field)
