"""What the table and the JSON call the features, and which of them have a centre."""

from pathlib import Path

import numpy as np
import pytest

import kexp_dask as kx
from tests.inputs.scenes import DATES, described, seasons

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_descriptions_head_the_centres_also_of_a_saved_model(kexp):
    path = described("VV", "NDVI", None, "Slope")
    for shown in kexp("fit", path, "-k", 3, "--model", "m.json").out, kexp("info", "m.json").out:
        assert {"VV", "NDVI", "Slope"} <= set(shown.split())
    assert "band 3" in kexp("predict", "m.json", path).out
    summary = kexp.json("predict", "m.json", path)
    assert summary["features"] == ["1", "2", "3", "4"]
    assert summary["descriptions"] == ["VV", "NDVI", "3", "Slope"]


def test_a_description_that_bands_share_is_not_used(kexp):
    assert kexp.json("fit", described("height", "height"), "-k", 3)["descriptions"] is None


def test_a_model_of_the_last_release_shows_its_descriptions(kexp):
    assert kexp.json("info", FIXTURES / "model-0.2-described.json")["descriptions"] == [
        "nir",
        "red",
    ]


@pytest.mark.parametrize(
    ("pattern", "heading"),
    [
        ("{} at the bottom of the air", "red at the bo…"),
        ("Surface reflectance, {}", "…lectance, red"),
        ("Surface reflectance, {}, after the correction", "1 Surface ref…"),
    ],
)
def test_long_descriptions_stay_distinct(kexp, pattern, heading):
    assert heading in kexp("fit", described(*map(pattern.format, ("red", "nir"))), "-k", 3).out


def test_a_stack_is_headed_by_band_and_date(kexp):
    paths = [described("shortwave", "red", path=f"s_20240{month}01.tif") for month in (5, 6)]
    lines = kexp("fit", *paths, "--join", "stack", "-k", 3).out.splitlines()
    rule = next(n for n, line in enumerate(lines) if line.startswith("─"))
    assert lines[rule - 2].split() == ["shortwave", "red"] * 2
    assert lines[rule - 1].split()[-4:] == ["20240501"] * 2 + ["20240601"] * 2


@pytest.mark.parametrize("method", ["expectiles", "scaled", "oriented", "quantiles", "linex"])
def test_an_empty_date_has_no_numbers(kexp, method):
    cube = seasons(empty=[1])
    cube.to_netcdf("ndvi.nc")
    options = "--feature-dim", "time", "--missing", "partial", "-k", 3, "--method", method
    fitted = kexp.json("fit", "ndvi.nc", *options, "--model", "m.json")
    for summary in fitted, kexp.json("predict", "m.json", "ndvi.nc"), kexp.json("info", "m.json"):
        rows = [
            c[key] for c in summary["classes"] for key in c.keys() & {"center", "tau", "scales"}
        ]
        for row in rows + list(summary["per_feature"].values()):
            is_null = np.isnan(np.array(row, float)).reshape(len(DATES), -1)
            assert (is_null == (np.arange(len(DATES)) == 1)[:, None]).all()
    shown = kexp("info", "m.json").out
    assert shown.split().count("-") == 3 + len(fitted["per_feature"])
    assert "nan" not in shown.split()
    repainted = kx.image.repaint(kx.load("m.json"), cube)
    np.testing.assert_array_equal(np.isnan(repainted), np.isnan(cube))
