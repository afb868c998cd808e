"""The forms in which shapes come, each as a mask and as a reference."""

import gzip
import json
import shutil
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

import kexp_dask as kx
from tests.products.deliveries import CRS, write
from tests.shapes.farm import (
    COVERS,
    DEGREES,
    INSIDE,
    STRIPES,
    assert_masks,
    assert_names,
    assess,
    kml,
    plots,
    save,
)


def packed(inner, form="zip", root=".", **options):
    save(f"farm/{inner}", **options)
    Path("farm/__MACOSX").mkdir()
    Path("farm/__MACOSX/._a.shp").write_bytes(b"\0\5")
    Path("farm/about.json").write_text('{"by": "us"}')
    return Path(shutil.make_archive("packed", form, f"farm/{root}")).name


def moved(file, folder):
    save(f"plain/{file}", **GDB if file.endswith("gdb") else {})
    Path("plain").rename(folder)
    return f"{folder}/{file}"


def gzipped():
    Path("a.geojson.gz").write_bytes(gzip.compress(Path(save("a.geojson")).read_bytes()))
    return "a.geojson.gz"


def in_capitals():
    save("a.shp")
    for file in list(Path().glob("a.*")):
        file.rename(file.name.upper())
    return "A.SHP"


GDB = {"driver": "OpenFileGDB"}
FORMS = {
    "geodatabase": lambda: save("a.gdb", **GDB),
    "MapInfo": lambda: save("a.tab", driver="MapInfo File"),
    "FlatGeobuf": lambda: save("a.fgb"),
    "lines of GeoJSON": lambda: save("a.geojsonl", crs=DEGREES),
    "SQLite by another name": lambda: save("a.db", driver="SQLite"),
    "3-d": lambda: save("a.gpkg", shapely.force_3d(plots(), 7), kind="Polygon Z"),
    "folder": lambda: str(Path(save("farm/a.shp")).parent),
    "gzip": gzipped,
    "capitals": in_capitals,
    "zipped folder": lambda: packed("deep/er/a.shp"),
    "zipped GeoPackage": lambda: packed("a.gpkg"),
    "zipped geodatabase": lambda: packed("a.gdb", **GDB),
    "zipped tables of a geodatabase": lambda: packed("a.gdb", root="a.gdb", **GDB),
    "tar": lambda: packed("a.shp", "gztar"),
    "! in a path": lambda: moved("a.shp", "!work"),
    "! before a geodatabase": lambda: moved("a.gdb", "new!"),
    "# in a path": lambda: moved("a.gpkg", "site #2"),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_ogr_reads(form):
    path = FORMS[form]()
    assert_masks(path)
    assert_names(path)


@pytest.mark.parametrize("form", ["MapInfo", "capitals", "zipped geodatabase", "gzip", "3-d"])
def test_at_a_url(form, server):
    url = f"{server.url}/{FORMS[form]()}?key=1"
    assert_names(url)


@pytest.mark.parametrize("make", [lambda: save("a.geojson"), lambda: packed("a.shp")])
def test_at_an_address_without_a_suffix(make, server):
    Path(make()).rename("items")
    assert_masks(f"{server.url}/items")


def test_in_a_bucket(s3_bucket):
    save("farm/a.shp"), save("farm/a.gdb", **GDB)
    fsspec.filesystem("s3", skip_instance_cache=True).put("farm", f"{s3_bucket}/farm", True)
    assert_masks(f"{s3_bucket}/farm/a.shp")
    assert_masks(f"{s3_bucket}/farm/a.gdb")


def test_a_companion_that_cannot_be_fetched_is_not_taken_for_absent(server):
    server.busy["a.prj"] = 99
    with pytest.raises(OSError, match=r"a\.shp.*503"):
        assess(f"{server.url}/{save('a.shp')}")


def test_a_raster_of_unknown_suffix_is_still_a_raster():
    assert_masks(write("mask.grid", INSIDE.astype("u1")))


def test_what_cannot_be_used_is_named():
    Path(save("a.shp")).with_suffix(".shx").unlink()
    Path("b.geojson").write_text("{")
    local = save("c.gpkg", plots(), crs='LOCAL_CS["Site grid",UNIT["metre",1]]')
    for path, cause in {
        "a.shp": r"a\.shp.*no \.shx",
        "b.geojson": r"b\.geojson is damaged",
        local: r"c\.gpkg.*Site grid",
        shutil.make_archive("d", "zip", Path(write("d/a.tif", STRIPES)).parent): "unpack it",
        "c.gpkg#roads": "no layer roads",
    }.items():
        with pytest.raises((ValueError, OSError), match=cause):
            assess(path)


def test_the_folders_of_a_kml_are_read_together():
    assert_masks(kml("a.kml"))
    assert_names("a.kml", field="name")
    with zipfile.ZipFile("b.kmz", "w") as archive:
        archive.write(kml("doc.kml", lambda _: "Untitled Polygon"))
    assert_names("b.kmz", field="layer")
    with pytest.warns(UserWarning, match="taken to be its folders: water, forest, crops"):
        assert_names("b.kmz")


def test_gpx_waypoints_beside_a_track():
    places = shapely.get_coordinates(shapely.centroid(plots(DEGREES)))
    pairs = zip(places, COVERS, strict=True)
    marks = "".join(f'<wpt lon="{x}" lat="{y}"><name>{name}</name></wpt>' for (x, y), name in pairs)
    track = "".join(f'<trkpt lon="{x}" lat="{y}"/>' for x, y in places)
    Path("a.gpx").write_text(f'<gpx version="1.1">{marks}<trk><trkseg>{track}</trkseg></trk></gpx>')
    assert_names("a.gpx", 9, field="name")


def test_several_layers():
    save("a.gpkg", plots()[:4], COVERS[:4], layer="west")
    save("a.gpkg", plots(DEGREES)[4:], COVERS[4:], DEGREES, layer="east")
    save("a.gpkg", shapely.boundary(plots()), kind="LineString", layer="fences")
    assert_masks("a.gpkg#west,east")
    assert_masks("a.gpkg#*")
    with pytest.raises(ValueError, match="has the layers west, east: choose one"):
        assert_masks("a.gpkg")
    save("a.gpkg", field="owner", layer="parcels")
    with pytest.warns(UserWarning, match="all of the layers west, east:"):
        assert_names("a.gpkg", field="cover")


def test_a_file_for_each_class():
    files = [
        save(f"{name}.gpkg", plots()[np.equal(COVERS, name)], field=None) for name in set(COVERS)
    ]
    assert_names(files, field="layer")


def test_imperfect_records_are_mended_or_counted():
    features = [
        {"type": "Feature", "properties": {"c": name}, "geometry": shapely.geometry.mapping(plot)}
        for plot, name in zip(plots(DEGREES), COVERS, strict=True)
    ]
    features[4]["geometry"]["coordinates"] = [features[4]["geometry"]["coordinates"][0][:-1]]
    for rings in [], [[[15, 36]]], None:
        geometry = None if rings is None else {"type": "Polygon", "coordinates": rings}
        features.append({"type": "Feature", "properties": {"c": "fen"}, "geometry": geometry})
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    report = assert_names("a.geojson")
    assert report.left_out["shapes_without_place"] == sum(report.left_out.values()) == 3
    assert "record 10, 11, 12" in report.notes[-1]
    with pytest.warns(UserWarning, match="3 of 12 left out"):
        assert_masks("a.geojson")


def test_an_outline_that_crosses_itself_and_leaves_the_scene():
    (x, y), reach = shapely.get_coordinates(shapely.centroid(plots(DEGREES)[4]))[0] + 1e-5, 5
    tie = shapely.Polygon(np.multiply([(-1, -1), (1, 1), (1, -1), (-1, 1)], reach) + (x, y))  # noqa: RUF005
    scene = kx.open_data(write("scene.tif", STRIPES))
    move = pyproj.Transformer.from_crs(CRS, DEGREES, always_xy=True).transform
    lon, lat = move(*np.meshgrid(scene.x, scene.y))
    assert_masks(save("a.gpkg", [tie], ["a"], DEGREES), np.abs(lon - x) > np.abs(lat - y))


COLUMNS = {
    "EWKT": lambda shapes: [f"SRID=32633;{each.wkt}" for each in shapes],
    "hex EWKB": lambda shapes: shapely.to_wkb(shapely.set_srid(shapes, 32633), True, 3, -1, True),
    "GeoJSON": lambda _: shapely.to_geojson(plots(DEGREES)),
}


@pytest.mark.parametrize("form", COLUMNS)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_column_of_geometries_that_state_their_crs(form, delimiter):
    frame = pd.DataFrame({"cover": COVERS, "place": COLUMNS[form](plots())})
    frame.to_csv("a.csv", sep=delimiter, index=False)
    assert_masks("a.csv")
    assert_names("a.csv")
    assert_names(frame)


@pytest.mark.parametrize(("crs", "guess"), [(DEGREES, "longitude"), (CRS, "the map's")])
def test_wkt_has_no_crs(crs, guess):
    detailed = shapely.segmentize(plots(crs), shapely.length(plots(crs)) / 9000)
    cells = [*shapely.to_wkt(detailed, -1), "POLYGON ((1 2", ""]
    pd.DataFrame({"cover": [*COVERS, "a", "b"], "WKT": cells}).to_csv("a.csv", index=False)
    assert assert_names("a.csv", crs=crs).left_out["shapes_without_place"] == 2
    with pytest.warns(UserWarning, match=f"taken to be in {guess}"):
        assert_names("a.csv")


@pytest.mark.parametrize(
    ("crs", "encoding"), [(None, "WKB"), ("EPSG:3035", "WKB"), (CRS, "polygon")]
)
def test_geoparquet(crs, encoding):
    shapes = plots(crs or DEGREES)
    rings = [[[{"x": x, "y": y} for x, y in each.exterior.coords]] for each in shapes]
    column = {"encoding": encoding} | ({"crs": pyproj.CRS(crs).to_json_dict()} if crs else {})
    geo = {"version": "1.1.0", "primary_column": "shape", "columns": {"shape": column}}
    cells = {"shape": shapely.to_wkb(shapes) if encoding == "WKB" else rings, "cover": COVERS}
    pq.write_table(pa.table(cells, metadata={"geo": json.dumps(geo)}), "a.parquet")
    assert_masks("a.parquet")
    assert_names("a.parquet")


def test_rows_without_coordinates_are_left_out_and_counted():
    x, y = shapely.get_coordinates(shapely.centroid(plots(DEGREES))).T
    frame = pd.DataFrame({"lon": [*x, 15, 15], "lat": [*y, "", "north"], "c": [*COVERS, *"ab"]})
    frame.to_csv("a.csv", index=False)
    assert assert_names(frame, 9).left_out["shapes_without_place"] == 2
    assert "no lat in row 10, 11 (a word in line 12)" in assert_names("a.csv", 9).notes[-1]


def test_coordinates_beside_polygons_are_used_with_a_warning():
    x, y = shapely.get_coordinates(shapely.centroid(plots(DEGREES))).T
    frame = pd.DataFrame({"lon": x, "lat": y, "WKT": shapely.to_wkt(plots(DEGREES)), "c": COVERS})
    with pytest.warns(UserWarning, match="To use the polygons in WKT"):
        assert_names(frame, 9, field="c")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_point_that_was_moved_in_one_pair_of_columns_gets_a_warning():
    places = [shapely.get_coordinates(shapely.centroid(plots(crs))) for crs in (DEGREES, CRS)]
    frame = pd.DataFrame(np.hstack(places), columns=["lon", "lat", "x", "y"]).assign(c=COVERS)
    assert_names(frame, 9, field="c")
    assert_names(frame.assign(x=frame.x + 1e5), 9, field="c")  # in another CRS
    frame.assign(x="500025mE").to_csv("words.csv", index=False)
    assert_names("words.csv", 9, field="c")
    frame.loc[3, "x"] += 100
    with pytest.warns(
        UserWarning, match="In row 4 .* x and y are over a pixel .* lon and lat are used"
    ):
        assert_names(frame, 9, field="c")


def test_a_field_of_lists():
    x, y = shapely.get_coordinates(shapely.centroid(plots(DEGREES))).T
    covers = [["water", "ice"]] * 3 + [[each] for each in COVERS[3:]]
    report = assess(pd.DataFrame({"lon": x, "lat": y, "c": covers}))
    assert report.names == {0: "water, ice", 1: "forest", 2: "crops"}
