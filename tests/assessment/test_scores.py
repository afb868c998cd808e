"""The figures of an assessment, for each kind of reference."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine

import kexp_dask as kx
from kexp_dask.metrics import assess
from tests.assessment import ground
from tests.assessment.ground import SHAPE, assert_scores, plots, rasterised, write_map, write_shapes
from tests.products.deliveries import CORNER, CRS, write


@pytest.mark.parametrize(
    ("name", "crs"), [("p.gpkg", CRS), ("p.geojson", "EPSG:4326"), ("p.shp", "EPSG:3035")]
)
def test_polygons_in_any_crs(name, crs):
    path, clusters = write_map()
    discs, covers = plots()
    report = assess(path, write_shapes(name, discs, covers, crs), field="cover")
    groups = rasterised(discs)
    used = (groups >= 0) & (clusters != 255)
    assert_scores(report, np.take(covers, groups[used]), clusters[used], groups[used])
    assert report.held_out_by == "polygons"
    assert report.left_out["unmapped_pixels"] == np.sum((groups >= 0) & (clusters == 255)) > 0
    assert 6 not in report.names
    assert pd.isna(report.clusters.name[6])


@pytest.mark.parametrize("seed", range(3))
def test_a_map_of_noise_is_flattered_unless_polygons_are_held_out(seed):
    clusters = np.random.default_rng(seed).integers(0, 200, SHAPE, np.uint8)
    discs, covers = plots(seed)
    report = assess(
        write("noise.tif", clusters), write_shapes("p.gpkg", discs, covers), field="cover"
    )
    groups = rasterised(discs)
    used = groups >= 0
    assert_scores(report, np.take(covers, groups[used]), clusters[used], groups[used])
    assert report.held_out_accuracy < 0.45 < 0.55 < report.accuracy


def test_an_edge_through_pixel_centres_falls_as_in_rasterio():
    path, clusters = write_map()
    boxes = [shapely.box(30.5, 30.5, 35.5, 38.5), shapely.box(60.5, 50.5, 70.5, 53.5, ccw=False)]
    report = assess(path, write_shapes("p.gpkg", boxes, ["a", "b"]), field="cover")
    groups = rasterised(boxes)
    used = groups >= 0
    assert_scores(report, np.take(["a", "b"], groups[used]), clusters[used], groups[used])


def test_pixels_that_two_classes_claim_are_left_out_and_counted():
    path, _ = write_map()
    boxes = [shapely.box(left, 30, left + 10, 40) for left in (30, 37, 32, 30)]
    report = assess(path, write_shapes("p.gpkg", boxes, ["b", "a", "b", "b"]), field="cover")
    assert report.left_out["disputed_pixels"] == 50
    assert report.confusion.sum(axis=1).to_dict() == {"a": 50, "b": 70}


def test_each_part_of_a_dissolved_class_is_held_out_alone():
    path, _ = write_map()
    discs, covers = plots()
    dissolved = [shapely.multipolygons(discs[np.equal(covers, each)]) for each in ground.COVERS]
    whole = assess(path, write_shapes("a.gpkg", dissolved, ground.COVERS.tolist()), field="cover")
    apart = assess(path, write_shapes("b.gpkg", discs, covers), field="cover")
    assert whole.held_out_accuracy == apart.held_out_accuracy > 0.5


def test_points_count_once_for_each_pixel_and_the_rest_is_accounted_for():
    path, _ = write_map()
    places = [
        (30.2, 30.2),
        (30.8, 30.9),
        (50.5, 50.5),
        (50.1, 50.1),
        (70, 70.5),
        (5, 5),
        (-0.1, 50),
    ]
    shapes = [*shapely.points(places), shapely.Point(80, 80), shapely.LineString(places)]
    values = ["a", "a", "a", "b", "b", "a", "a", " ", "a"]
    report = assess(path, write_shapes("p.gpkg", shapes, values), field="cover")
    assert report.n_reference == 2
    assert report.held_out_by == "points"
    causes = "disputed_pixels", "unmapped_pixels", "shapes_outside", "shapes_without_class", "lines"
    assert [report.left_out[cause] for cause in causes] == [1] * 5


@pytest.mark.parametrize("form", ["degrees", "semicolons", "projected", "frame", "unstated"])
def test_a_table_of_coordinates(form):
    path, clusters = write_map()
    rows, columns = np.unravel_index(np.arange(2500, 9000, 101), SHAPE)
    covers = ground.COVERS[columns // 40]
    crs = {"projected": "EPSG:3035", "unstated": CRS}.get(form, "EPSG:4326")
    points = ground.on_ground(shapely.points(columns + 0.5, rows + 0.5), crs)
    x, y = ("Longitude", "Latitude") if crs == "EPSG:4326" else ("X", "Y")
    frame = pd.DataFrame({y: shapely.get_y(points), x: shapely.get_x(points), "cover": covers})
    style = {"sep": ";", "decimal": ","} if form == "semicolons" else {}
    frame.to_csv("p.csv", index=False, **style)
    if form == "unstated":
        with pytest.warns(UserWarning, match="p.csv has no CRS"):
            report = assess(path, "p.csv")
    else:
        report = assess(path, frame if form == "frame" else "p.csv", crs=crs if x == "X" else None)
    assert_scores(report, covers, clusters[rows, columns], np.arange(len(rows)))


@pytest.mark.parametrize("chunks", [(90, 120), (17, 31)])
def test_a_raster_is_held_out_in_blocks_whatever_the_chunks(chunks):
    path, clusters = write_map()
    truth = (10 + 10 * ground.clusters_and_truth()[1]).astype("u1")
    coarse = write("r.tif", truth[:80:2, ::2], CORNER @ Affine.scale(2), nodata=0)
    report = assess(kx.open_data(path).chunk(y=chunks[0], x=chunks[1]), coarse)
    rows, columns = np.nonzero(clusters[:80] != 255)
    blocks = rows // 15 * 8 + columns // 15
    assert_scores(report, truth[rows, columns], clusters[rows, columns], blocks)
    assert report.held_out_by == "blocks"


def test_zero_is_a_class_until_it_is_called_nodata():
    clusters, truth = ground.clusters_and_truth()
    assert "0 is taken for a class, and is 33%" in assess(clusters, truth).notes[-1]
    assert assess(clusters, truth, nodata=0).n_reference == 90 * 80


def test_only_the_blocks_under_the_reference_are_read():
    path, clusters = write_map()
    read = []

    def watch(block, block_id=None):
        read.append(block_id)
        return block

    lazy = da.from_array(clusters, 30).map_blocks(watch, meta=clusters[:0, :0])
    labels = kx.open_data(path)[0].copy(data=lazy)
    boxes = [shapely.box(35, 35, 40, 40), shapely.box(95, 65, 99, 69)]
    report = assess(labels, write_shapes("p.gpkg", boxes, ["a", "b"]), field="cover")
    assert report.n_reference == 41
    assert sorted(read) == [(1, 1), (2, 3)]


def test_areas_are_those_of_the_whole_map():
    path, clusters = write_map()
    report = assess(path, write_shapes("p.gpkg", *plots()), field="cover")
    expected = np.bincount(clusters.ravel())[:7] * 900 / 1e6
    np.testing.assert_allclose(report.clusters.area_km2, expected)
    np.testing.assert_allclose(report.classes.area_km2, np.add.reduceat(expected, [0, 2, 4, 6]))


def test_one_polygon_cannot_be_held_out():
    path, _ = write_map()
    report = assess(
        path, write_shapes("p.gpkg", [shapely.box(30, 30, 50, 50)], [3.0]), field="cover"
    )
    assert (report.held_out_accuracy, report.accuracy) == (None, 1)
    assert set(report.names.values()) == {"3"}


def test_the_leipzig_points(data_dir):
    scene, points = (data_dir / f"scenes/leipzig_{end}" for end in ("raster.tif", "points.gpkg"))
    kx.write_labels(kx.fit(scene, 8, random_state=0).labels_, "classes.tif", n_clusters=8)
    *_, wkb, (covers,) = pyogrio.raw.read(points, columns=["land_cover"])
    with rasterio.open("classes.tif") as file:
        clusters = np.ravel(list(file.sample(shapely.get_coordinates(shapely.from_wkb(wkb)))))
    report = assess("classes.tif", points, field="land_cover")
    assert_scores(report, covers, clusters, np.arange(97))


BOX = [shapely.box(30, 30, 50, 50)]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: write_shapes("p.gpkg", BOX, ["a"]), {"field": "x"}, "no field 'x'.*: cover, plot"),
        (lambda: write_shapes("p.gpkg", BOX, ["a"]), {"field": None}, "needs field.*: cover, plot"),
        (lambda: write_shapes("p.shp", BOX, ["a"], None), {}, "p.shp has no CRS"),
        (lambda: write_shapes("p.gpkg", BOX, ["a"]), {"crs": "EPSG:32632"}, "outside the map"),
        (lambda: write_shapes("p.gpkg", BOX, ["a"]), {"crs": "UTM"}, "crs must be a code"),
        (lambda: write_shapes("p.gpkg", BOX, [""]), {}, "no point or polygon with a class"),
        (lambda: write_shapes("p.gpkg", BOX * 2, ["a", "b"]), {}, "two classes claim"),
        (lambda: write_shapes("p.gpkg", [shapely.Point(2, 2)], ["a"]), {}, "map has no data"),
        (lambda: write("r.tif", np.ones(SHAPE, "u1")), {}, "field is for points"),
        (lambda: write("r.tif", np.ones(SHAPE), crs="EPSG:32632"), {"field": None}, "outside"),
        (lambda: write("r.tif", np.full(SHAPE, 0.5)), {"field": None}, "one of its values is 0.5"),
        (lambda: write("r.tif", np.ones((2, *SHAPE))), {"field": None}, "must have one band"),
        (lambda: np.arange(90 * 120).reshape(SHAPE), {"field": None}, "measurements, not classes"),
    ],
)
@pytest.mark.filterwarnings("ignore:reference is not georeferenced")
def test_a_bad_reference_is_refused_with_its_cause(make, options, message):
    with pytest.raises(ValueError, match=message):
        assess(write_map()[0], make(), **{"field": "cover"} | options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,cover\n1,2,x\n", "needs the columns lon and lat"),
        ("lon,lat,cover\n15,36.1,x\n15,,x\n", "no lon or no lat in row 2"),
        ("lon,lat,cover\n15,36.1,x\n15,36.1,x\n15,36.1,x\n15,north,x\n", "line 5"),
    ],
)
def test_a_table_of_points_that_is_refused_is_told_all_its_faults(text, message):
    Path("p.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        assess(write_map()[0], "p.csv")


def test_a_scene_is_no_map():
    with pytest.raises(ValueError, match=r"scene\.tif must be one map of clusters"):
        assess(write("scene.tif", np.ones((3, *SHAPE), "u1")), names={1: "a"})


def test_polygons_too_small_for_a_pixel_are_counted_and_their_class_named():
    boxes = [*BOX, shapely.box(60.6, 60.6, 60.9, 60.9)]
    report = assess(write_map()[0], write_shapes("p.gpkg", boxes, ["a", "pond"]), field="cover")
    assert report.left_out["shapes_without_pixel"] == 1
    assert "No pixel is left of the class pond" in report.notes[-1]


def test_no_block_cuts_through_a_painted_polygon_or_a_coarse_pixel():
    path, _ = write_map()
    painted = np.zeros(SHAPE, "u1")
    painted[25:45, 5:25], painted[60:80, 90:110] = 1, 2
    report = assess(path, write("r.tif", painted, nodata=0))
    assert (report.held_out_by, report.held_out_accuracy) == ("patches", 0)
    coarse = write("r.tif", np.array([[1, 2, 3]], "u1"), CORNER @ Affine.scale(40))
    assert assess(path, coarse).held_out_accuracy == 0


def test_whole_numbers_in_a_table_are_one_class_however_they_are_written():
    Path("p.csv").write_text("x,y,c\n501000,3999000,1.0\n501100,3999000,1\n501200,3999000,0.0\n")
    report = assess(write_map()[0], "p.csv", crs=CRS, nodata=0)
    assert report.confusion.sum(axis=1).to_dict() == {"1": 2}
