"""kexp assess"""

from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pyogrio
import pytest
from affine import Affine

from kexp_dask.metrics import assess
from tests.assessment.ground import plots, write_map, write_shapes
from tests.products.deliveries import write


@pytest.fixture
def arguments(kexp):
    return (
        "assess",
        write_map()[0],
        "--reference",
        write_shapes("p.gpkg", *plots()),
        "--field",
        "cover",
    )


def test_the_report_is_the_library_s(kexp, arguments):
    report = assess("classes.tif", "p.gpkg", field="cover")
    found = kexp.json(*arguments, "-o", "named.tif", "--plot", "report.png")
    for key in ("n_reference", "accuracy", "held_out_accuracy", "ari"):
        assert found[key] == getattr(report, key)
    assert found["confusion"]["counts"] == report.confusion.to_numpy().tolist()
    assert [each["area_km2"] for each in found["classes"]] == report.classes.area_km2.tolist()
    assert found["clusters"][6]["name"] is None
    assert found["outputs"] == {"output": "named.tif", "plot": "report.png"}
    printed = kexp(*arguments).out
    assert printed.startswith(f"Held-out accuracy    {report.held_out_accuracy:.1%}")
    assert f"{report.classes.users_accuracy['forest']:.1%}" in printed


def test_a_map_with_names_of_its_own_is_not_said_to_be_held_out(kexp, arguments):
    accuracy = kexp.json(*arguments, "-o", "named.tif")["accuracy"]
    printed = kexp("assess", "named.tif", *arguments[2:]).out
    assert printed.startswith(f"Overall accuracy     {accuracy:.1%}; too high if this reference")
    assert "held-out" not in printed.lower()
    assert kexp.json("assess", "named.tif", *arguments[2:])["quote"] == "accuracy"


def test_the_table_can_be_corrected_and_given_back(kexp, arguments):
    kexp(*arguments, "--table", "names.csv")
    table = Path("names.csv")
    table.write_text(table.read_text().replace("\n6,,", "\n6,quarry,"))
    found = kexp.json("assess", "classes.tif", "--names", table)
    assert [each["name"] for each in found["classes"]] == ["field", "forest", "quarry", "water"]
    assert found["accuracy"] is None


def test_names_stay_text_in_a_plot_and_a_terminal(kexp):
    names = ["森林", "$x^2$", "_hidden", "<b>&", "[red]лес", "a\x1b[2Jb"]
    reference = write_shapes("p.gpkg", plots()[0], names * 4)
    Path("names.csv").write_text("".join(f"{k},{name}\n" for k, name in enumerate(names)))
    options = "--field", "cover", "--names", "names.csv", "--plot", "report.svg"
    printed = kexp("assess", write_map()[0], "--reference", reference, *options).out
    drawn = list(ElementTree.parse("report.svg").getroot().itertext())
    assert "\x1b" not in printed
    for name in names[:-1]:
        assert name in printed
        assert name in drawn
        assert any(text.startswith(f"{name}: ") for text in drawn)


def test_mistakes_leave_nothing_behind(kexp, arguments):
    assert "fields are: cover, plot" in kexp.error(*arguments[:-1], "type", "-o", "named.tif")
    assert "nothing to name" in kexp.error("assess", "classes.tif")
    kexp("assess", "classes.tif", "--table", "blank.csv")
    assert "gives no cluster a name" in kexp.error("assess", "classes.tif", "--names", "blank.csv")
    kexp.error(*arguments, "-o", "classes.tif", "--overwrite")
    kexp.error(*arguments, "-o", "named.tif", "--table", "names.doc")
    kexp.error(*arguments, "-o", "named.shp", "--table", "names.csv")


def test_several_references_score_as_one(kexp, arguments):
    shapes, covers = plots()
    write_shapes("a.gpkg", shapes[:9], covers[:9])
    write_shapes("b.shp", shapes[9:], covers[9:])
    both = "assess", "classes.tif", "--reference", "a.gpkg", "--reference", "b.shp"
    expected = kexp.json(*arguments)
    assert kexp.json(*both, "--field", "cover") == expected
    assert kexp.json(*both, *["--field", "cover"] * 2, "--crs", "", "--crs", "") == expected
    assert "each of the 2 references" in kexp.error(*both, *["--field", "cover"] * 3)
    assert "b.shp" in kexp.error(*both, "--table", "b.shp", "--overwrite")


def test_a_sample_is_drawn_labelled_and_reported(kexp, arguments):
    Path("names.csv").write_text("".join(f"{k},{name}\n" for k, name in enumerate("aabbccc")))
    kexp("assess", "classes.tif", "--names", "names.csv", "-o", "named.tif")
    drawn = kexp.json("sample", "named.tif", "-n", "a=30,b=40", "-o", "p.csv")
    assert [each["n_points"] for each in drawn["strata"]] == [30, 40, 50]
    assert "exists" in kexp.error("sample", "named.tif", "-o", "p.csv")
    assert "--margin must be between" in kexp.error(
        "sample", "named.tif", "--margin", 5, "-o", "q.csv"
    )
    assert "points, without" in kexp("sample", "named.tif", "--margin", "5%", "-o", "q.gpkg").out

    points = pd.read_csv("p.csv")
    points.assign(cover=[*map("abc".__getitem__, points.column // 40)]).to_csv("p.csv")
    scoring = "assess", "named.tif", "--reference", "p.csv"
    report, found = assess("named.tif", "p.csv"), kexp.json(*scoring, "--plot", "report.svg")
    assert found["weighted_accuracy_margin"] == report.weighted_accuracy_margin > 0
    for key in "estimated_area_km2", "estimated_area_margin_km2":
        assert [each[key] for each in found["classes"]] == list(report.classes[key])
    interval = f"{report.weighted_accuracy:.1%} ± {report.weighted_accuracy_margin:.1%}"
    assert interval in Path("report.svg").read_text("utf-8")
    assert kexp(*scoring).out.startswith(f"Weighted accuracy    {interval}")


def test_polygons_and_zones_describe_the_same_map(kexp, arguments):
    options = "--min-area", "0.5ha", "--zones", "p.gpkg", "--zone-field", "cover"
    found = kexp.json(*arguments, *options, "-o", "named.gpkg", "--zone-table", "zones.csv")
    assert pd.read_csv("zones.csv")["count"].tolist() == [each["count"] for each in found["zones"]]
    assert sum(each["count"] for each in found["zones"]) == found["n_reference"]
    areas = pyogrio.raw.read("named.gpkg", columns=["class", "area_km2"])[3]
    expected = {each["name"]: each["area_km2"] for each in found["classes"]}
    assert pd.Series(areas[1]).groupby(areas[0]).sum().to_dict() == pytest.approx(expected)
    assert "Mapped km² in each zone" in kexp(*arguments, *options).out
    assert "--zone-table needs --zones" in kexp.error(*arguments, "--zone-table", "z.csv")
    assert "--min-area needs a number and its unit" in kexp.error(*arguments, "--min-area", 5)


def test_every_command_gives_the_same_areas_in_degrees(kexp, pixels):
    write(
        "scene.tif", pixels.transpose(0, 2, 1)[:, :, 10:], Affine(1, 0, 0, 0, -1, 90), "EPSG:4326"
    )
    fitted = kexp.json("fit", "scene.tif", "-k", 3, "-o", "c.tif", "--model", "m.json")
    expected = assess("c.tif", names=list("abc")).clusters
    for found in fitted, kexp.json("predict", "m.json", "scene.tif"):
        for key in "area_km2", "share":
            assert [each[key] for each in found["classes"]] == pytest.approx(list(expected[key]))
    # A sixth of a hemisphere of WGS 84, which has 510,065,622 km² in all.
    assert kexp.json("info", "scene.tif")["area_km2"] == pytest.approx(510_065_622 / 12)
    assert expected.area_km2.sum() == pytest.approx(510_065_622 / 12)
