"""What the classes of a reference are called, and several references together."""

import sys
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from affine import Affine

import kexp_dask as kx
from tests.products.deliveries import CORNER, write
from tests.shapes.farm import (
    COVERS,
    DEGREES,
    INSIDE,
    NAMES,
    STRIPES,
    assert_names,
    assess,
    plots,
    save,
)


def with_table(path, values, columns, rows):
    """`columns` are each a name, and GDAL's codes for its type and its use."""
    fields = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{kind}</Type><Usage>{use}</Usage>'
        "</FieldDefn>"
        for n, (name, kind, use) in enumerate(columns)
    )
    cells = ("".join(f"<F>{cell}</F>" for cell in row) for row in rows)
    body = "".join(f'<Row index="{n}">{row}</Row>' for n, row in enumerate(cells))
    write(path, values)
    Path(f"{path}.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable>'
        f"{fields}{body}</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    return path


def by_row(path, values, names):
    return with_table(path, values, [("Class_Names", 2, 0)], [[name] for name in names])


def shapefile(names, encoding, stated=None, field="cover"):
    save("a.shp", covers=np.repeat(names, 3), encoding=encoding, field=field)
    Path("a.cpg").write_text(stated) if stated else Path("a.cpg").unlink()
    return "a.shp"


@pytest.mark.parametrize("language", [0, 0x57])
def test_utf8_needs_no_cpg(language):
    names = ["água", "森林", "crops"]
    shapefile(names, "UTF-8", field="espèce")
    table = bytearray(Path("a.dbf").read_bytes())
    table[29] = language
    Path("a.dbf").write_bytes(table)
    assert list(assess("a.shp", field="espèce").names.values()) == names


@pytest.mark.parametrize(
    ("names", "encoding", "stated"),
    [
        (["eau", "forêt", "blé"], "cp1252", None),
        (["eau", "bois", "café"], "cp1252", None),
        (["eau", "forêt", "blé"], "cp1252", "UTF-8"),
        (["водоём и болото", "хвойный лес", "пашня и сады"], "cp1251", None),
    ],
)
def test_any_other_encoding_is_a_guess(names, encoding, stated):
    with pytest.warns(UserWarning, match=rf"read as {encoding}.*\.cpg"):
        assert list(assess(shapefile(names, encoding, stated)).names.values()) == names
    assert list(assess(shapefile(names, encoding, encoding.upper())).names.values()) == names


@pytest.mark.parametrize(
    "twin", ["open\u00a0water", "open  water", "open\u200b water", "openwater"]
)
def test_names_that_differ_in_white_space_are_one(twin):
    report = assess(save("a.gpkg", covers=[twin, "open water", "open water", *COVERS[3:]]))
    assert (report.names[0], report.accuracy) == ("open water", 1)


def test_gdals_attribute_table():
    columns = [("Count", 0, 1), ("Code", 0, 5), ("Cover", 2, 2), ("Level", 2, 0)]
    rows = [
        (300, 11 + 30 * value, name, "wet" if value == 0 else "dry")
        for value, name in NAMES.items()
    ]
    path = with_table("a.tif", 11 + 30 * STRIPES, columns, rows)
    assert_names(path, 900)
    assert assess(path, field="level").names == {0: "wet", 1: "dry", 2: "dry"}
    ranges = [(10 * value, 10 * value + 10, name) for value, name in NAMES.items()]
    columns = [("From", 0, 3), ("To", 0, 4), ("Name", 2, 2)]
    assert_names(with_table("b.tif", 10 * STRIPES + np.eye(30, dtype="u1"), columns, ranges), 900)


def test_arcgis_attribute_table(server):
    cells = [np.array([5, 6, 7]), np.full(3, 300.0), np.array(list(NAMES.values()), object)]
    pyogrio.raw.write(
        "a.tif.vat.dbf", None, cells, ["VALUE", "COUNT", "LULC"], driver="ESRI Shapefile"
    )
    assert_names(write("a.tif", STRIPES + 5), 900)
    assert_names(f"{server.url}/a.tif", 900)


def test_unclassified_is_no_class():
    painted = np.where(INSIDE, STRIPES + 1, 0).astype("u1")
    assert_names(by_row("a.tif", painted, ["Unclassified", *NAMES.values()]))
    report = assert_names(save("a.gpkg", covers=["unclassified", *COVERS[1:]]), 96)
    assert report.left_out["shapes_without_class"] == 1


def test_class_1_is_no_name():
    clusters = STRIPES + 1
    clusters[:10] = 0
    path = by_row("a.tif", clusters, ["Unclassified", "Class 1", "Class 2", "Class 3"])
    report = kx.metrics.assess(path, save("a.gpkg"))
    assert report.names == {value + 1: name for value, name in NAMES.items()}
    assert (report.accuracy, report.left_out["unmapped_pixels"]) == (1, 36)
    assert assess(path).names == {0: "1", 1: "2", 2: "3"}


def test_several_files_score_as_one():
    x, y = shapely.get_coordinates(shapely.centroid(plots(DEGREES)[6:])).T
    points = pd.DataFrame({"lon": x, "lat": y, "kind": COVERS[6:], "by": "us"})
    files = [save("a.shp", plots()[:2], COVERS[:2]), save("b.gpkg", plots()[2:6], COVERS[2:6])]
    report = assert_names([*files, points], 75, field=[None, "cover", "kind"])
    assert (report.held_out_by, report.held_out_accuracy) == ("points and polygons", 1)
    with pytest.raises(ValueError, match="one for each of the 2 references"):
        assess(files, field=["a", "b", "c"])
    far = save("far.gpkg", [shapely.box(0, 0, 9, 9)], ["sea"])
    with pytest.warns(UserWarning, match=r"^far\.gpkg lies wholly outside"):
        assert assert_names([save("c.gpkg"), far]).left_out["shapes_outside"] == 1


def test_rasters_and_shapes_meet_by_their_names():
    north = by_row("north.tif", 2 - STRIPES[:10], ["crops", "forest", "water"])
    shapes = save("a.gpkg", covers=["forest", *COVERS[1:]])
    report = assert_names([north, shapes], 300 - 12 + 6 * 12, field="cover")
    assert report.left_out["disputed_pixels"] == 12
    assert report.held_out_by == "polygons and blocks"


def test_the_tiles_of_a_raster():
    south = write("s.tif", STRIPES[15:], CORNER @ Affine.translation(0, 15))
    report = assess([write("n.tif", STRIPES[:20]), south])
    assert (report.n_reference, report.accuracy) == (900, 1)


def test_threads_raise_no_false_warning():
    labels = kx.open_data(write("map.tif", STRIPES)).chunk(2)
    reference, interval = save("a.gpkg"), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with warnings.catch_warnings(record=True) as told, dask.config.set(num_workers=4):
            warnings.simplefilter("always", UserWarning)
            kx.metrics.assess(labels, reference)
    finally:
        sys.setswitchinterval(interval)
    assert not [each for each in told if "transform" in str(each.message)]
