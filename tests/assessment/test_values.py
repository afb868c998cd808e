"""A class keeps its value and its colour from one map to the next."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

from kexp_dask.io.storage import atomic
from kexp_dask.metrics import assess
from tests.assessment.ground import clusters_and_truth, plots, write_map, write_shapes
from tests.products.deliveries import write

pytestmark = pytest.mark.filterwarnings("ignore:The map has no cluster")
CLUSTERS = np.repeat(np.arange(5), 20).reshape(10, 10)


def legend(report):
    return report.classes[["value", "color"]].to_dict("index")


@pytest.mark.parametrize("absent", range(5))
def test_an_absent_class_keeps_its_place(absent):
    names = pd.DataFrame({"cluster": range(5), "name": ["teff", None, "lupin", "oats", None]})
    first = assess(CLUSTERS, names=names)
    second = assess(np.where(absent == CLUSTERS, -1, CLUSTERS), names=names)
    assert legend(second) == legend(first)
    is_same = absent != CLUSTERS
    np.testing.assert_array_equal(second.merged().values[is_same], first.merged().values[is_same])
    assert sorted(second.classes["count"]) == [0, 20, 20, 20, 20]


@pytest.mark.parametrize("name", ["m.tif", "m.zarr"])
@pytest.mark.parametrize("greatest", [80, 255, 65534 - 3])
def test_given_values_and_colours_last_through_a_second_assessment(name, greatest):
    Path("n.csv").write_text(
        f"cluster,name,value,color\n0,teff,{greatest},#aa11cc\n1,lupin,10,\n2,teff,,\n3,oats,,\n"
    )
    report = assess(CLUSTERS, names="n.csv")
    expected = np.take([greatest, 10, greatest, greatest + 1, greatest + 2], CLUSTERS)
    report.write(name)
    if name == "m.tif":
        with rasterio.open(name) as file:
            np.testing.assert_array_equal(file.read(1, masked=True).filled(0), expected)
            assert file.colormap(1)[greatest] == (0xAA, 0x11, 0xCC, 255)
    report.write_clusters("t.csv")
    assert legend(assess(CLUSTERS, names="t.csv")) == legend(report)
    again = assess(name)
    np.testing.assert_array_equal(again.merged(), expected)
    assert list(legend(again).values()) == list(legend(report).values())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,a,1\n1,a,2", "two values"),
        ("0,a,1\n1,b,1", "both have the value 1"),
        ("0,a,1.5", "whole number"),
        ("0,a,70000", "from 0 to 65534"),
    ],
)
def test_bad_values(rows, message):
    Path("n.csv").write_text(f"cluster,name,value\n{rows}\n")
    with pytest.raises(ValueError, match=message):
        assess(CLUSTERS, names="n.csv").merged()


def test_a_value_with_no_name_is_not_dropped_in_silence():
    names = pd.DataFrame({"cluster": [0, 1], "name": ["teff", None], "value": [10, 40]})
    with pytest.warns(UserWarning, match="the value 40 is not used"):
        assert assess(CLUSTERS, names=names).classes.value["teff"] == 10


def test_a_reference_s_own_numbers():
    path, _ = write_map()
    discs, covers = plots()
    codes = {"field": 211, "forest": 311, "water": 512}
    write("r.tif", np.take(list(codes.values()), clusters_and_truth()[1]).astype("u2"))
    write_shapes("codes.gpkg", discs, [codes[each] for each in covers])
    for reference, field in ("r.tif", None), ("codes.gpkg", "cover"):
        report = assess(path, reference, field=field, keep_codes=True)
        assert report.classes.value[:3].to_dict() == {str(n): n for n in codes.values()}
        assert assess(path, reference, field=field).classes.value.iloc[0] == 0

    table = pd.DataFrame({"cluster": None, "name": list(codes), "value": codes.values()})
    words = write_shapes("words.gpkg", discs, covers)
    assess(path, words, field="cover", names=table).write("named.tif")
    assert assess(path, "named.tif", keep_codes=True).classes.value[:3].to_dict() == codes
    with pytest.raises(ValueError, match="classes are numbers"):
        assess(path, words, field="cover", keep_codes=True)


@pytest.mark.parametrize("failing", ["m.tif.aux.xml", "m.tif"])
def test_a_map_and_its_legend_are_replaced_together_or_not_at_all(failing, monkeypatch, tmp_path):
    def rename(staged, target, real=atomic._rename):
        if target.name == failing:
            raise OSError("No space left on device")
        real(staged, target)

    def fail_to_write():
        before = {file: file.read_bytes() for file in tmp_path.iterdir()}
        with monkeypatch.context() as patch:
            patch.setattr(atomic, "_rename", rename)
            with pytest.raises(OSError, match="No space"):
                assess(CLUSTERS, names=list("vwxyz")).write("m.tif")
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before

    fail_to_write()
    assess(CLUSTERS, names=list("edcba")).write("m.tif")
    fail_to_write()
