"""Names that an analyst gives, and the merged map that carries them."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from kexp_dask.metrics import assess
from tests.assessment.ground import plots, rasterised, write_map, write_shapes
from tests.products.deliveries import CORNER

AWKWARD = ["森林", "<b>&amp;</b>", "=1+1", 'say "x", y', "007", "NA"]


def test_clusters_of_one_name_merge_and_unnamed_ones_stay_apart():
    path, clusters = write_map()
    report = assess(path, names={0: "water", 1: "forest", 2: "water", 3: "forest", 4: "forest"})
    report.write("named.tif")
    assert report.accuracy is None
    assert report.n_reference == 0
    assert list(report.classes.index) == [
        "forest",
        "water",
        "unnamed cluster 5",
        "unnamed cluster 6",
    ]
    expected = np.full(256, 255)
    expected[:7] = 1, 0, 1, 0, 0, 2, 3
    with rasterio.open("named.tif") as file:
        np.testing.assert_array_equal(file.read(1), expected[clusters])
        assert (file.nodata, file.transform) == (255, CORNER)
        colors = [f"#{bytes(file.colormap(1)[value][:3]).hex()}" for value in range(4)]
    assert colors == list(report.classes.color)
    assert len(set(colors)) == 4


@pytest.mark.parametrize(
    "text",
    [
        "cluster,name\n0,forêt\n1,\n2,lac\n",
        "id,class\n0,forêt\n2,lac\n",
        "0,forêt\n2,lac\n",
        "\ufeffName;Cluster;Colour\r\nforêt;0;#00aa00\r\n lac ;2;\r\n",
        "class\tlabel\n0\tfore\u0302t\n2\tlac\n",
    ],
)
def test_a_table_of_names(text):
    Path("names.csv").write_bytes(text.encode())
    report = assess(write_map()[0], names="names.csv")
    assert report.names == {0: "forêt", 2: "lac"}
    assert (report.classes.color["forêt"] == "#00aa00") == ("Colour" in text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cluster,name\n0,a\n0,b\n", "calls cluster 0 both 'a' and 'b'"),
        ("cluster,name\n0,a\n-1,b\n", "'b' needs a cluster's number"),
        ("cluster,name,color\n0,a,green\n", "must be like #1b7837"),
        ("cluster,name,color\n0,a,#000000\n1,a,#ffffff\n", "two colours"),
        ("cluster,count,label\n0,12,a\n", "needs a column called name"),
        ("name\nforest\nwater\n", "needs the columns cluster and name"),
    ],
)
def test_a_bad_table_of_names(text, message):
    Path("names.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        assess(write_map()[0], names="names.csv")


def test_a_name_for_a_cluster_that_is_not_there_is_pointed_out():
    with pytest.warns(UserWarning, match="no cluster 7"):
        assert list(assess(write_map()[0], names={0: "a", 7: "b"}).classes.index[:1]) == ["a"]


def test_given_names_overrule_the_majority_and_are_scored_as_given():
    path, clusters = write_map()
    discs, covers = plots()
    names = dict(enumerate(["water", "field", "forest", "forest", "water", "lake"]))
    report = assess(path, write_shapes("p.gpkg", discs, covers), field="cover", names=names)
    groups = rasterised(discs)
    used = (groups >= 0) & (clusters != 255)
    hits = np.take(list(names.values()), clusters[used]) == np.take(covers, groups[used])
    assert report.accuracy == report.held_out_accuracy == pytest.approx(hits.mean())
    assert "nothing is held out" in report.notes[-2]
    assert "no class lake" in report.notes[-1]


def test_awkward_names_come_back_from_every_output():
    path, _ = write_map()
    report = assess(path, names=AWKWARD)
    report.write_clusters("names.csv")
    with Path("names.csv").open(encoding="utf-8-sig") as file:
        assert [row["name"] for row in csv.DictReader(file)][1:3] == [AWKWARD[1], "'=1+1"]
    assert assess(path, names="names.csv").names == report.names == dict(enumerate(AWKWARD))

    legend = dict(enumerate(report.classes.index[:-1]))  # the last stays unnamed
    for name, cog in (("named.tif", False), ("cog.tif", True), ("named.zarr", False)):
        report.write(name, cog=cog)
        assert assess(name).names == legend
    assert xr.open_dataarray("named.zarr", engine="zarr").class_names == list(report.classes.index)
    Path("named.tif.aux.xml").unlink()
    assert assess("named.tif").names[0] == legend[0]


def test_a_named_raster_is_a_reference_with_names():
    path, _ = write_map()
    assess(path, names=list("aabbccd")).write("named.tif")
    report = assess(path, "named.tif")
    assert report.names == dict(enumerate("aabbccd"))
    assert report.accuracy == 1


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's commands")
def test_gdalinfo_shows_the_legend():
    report = assess(write_map()[0], names=AWKWARD)
    report.write("named.tif")
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", "named.tif"]))
    (band,) = info["bands"]
    assert band["categories"] == list(report.classes.index)
    assert [row["f"][1] for row in (band | info)["rat"]["row"]] == band["categories"]
    assert f"#{bytes(band['colorTable']['entries'][0][:3]).hex()}" == report.classes.color.iloc[0]
