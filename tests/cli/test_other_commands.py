"""info, select and extremes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

from kexp_dask.extremes import ExtremesKMeans, ExtremesKMedoids, VaRKMeans, make_scenario
from tests.io.scenes import CRS, TRANSFORM, on_grid, read_tiff


def test_info_of_a_raster(kexp, scene):
    facts = kexp.json("info", scene, "--bands", "2,3")
    assert (facts["shape"], facts["dtype"], facts["nodata"]) == ([2, 70, 90], "uint16", [0, 0])
    assert (facts["crs"], facts["pixel_size"]) == (CRS, [TRANSFORM.a, TRANSFORM.e])
    assert "4 × 70 × 90" in kexp("info", scene).out


def test_info_of_a_table(kexp, table):
    expected = {"kind": "table", "rows": 6, "rows_with_gaps": 1, "features": ["u", "v"]}
    assert kexp.json("info", table) == expected


def test_info_of_a_model_repeats_its_fit_whatever_its_name(kexp, table):
    fitted = kexp.json("fit", table, "-k", 2, "--method", "quantiles", "--model", "saved")
    facts = kexp.json("info", "saved")
    assert (facts["estimator"], facts["parameters"]["variant"]) == ("KQuantiles", "VS")
    assert facts.items() >= {k: v for k, v in fitted.items() if k != "outputs"}.items()
    assert "θ" in kexp("info", "saved").out


def test_select_finds_the_three_stripes(kexp, scene):
    options = ("select", scene, "-k", "1..4", "--sample-size", 500)
    result = kexp.json(*options, "--plot", "k.svg")
    assert result["recommended"] == 3
    assert [row["n_clusters"] for row in result["scores"]] == [1, 2, 3, 4]
    assert "<svg" in Path("k.svg").read_text()
    assert "Recommended: -k 3" in kexp(*options).out


@pytest.mark.parametrize(("options", "message"), [("-k 9..2", "rising range"), ("--m 2", "fuzzy")])
def test_what_select_refuses(kexp, scene, options, message):
    assert message in kexp.error("select", scene, *options.split())


@pytest.fixture
def series():
    return np.asarray(make_scenario("C", random_state=0)[0])[:, :800]


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("--alpha 0.7", ExtremesKMeans(alpha=0.7)),
        ("--method medoids --dissimilarity max", ExtremesKMedoids(dissimilarity="max")),
        ("--method var --level 0.99 --n-exceedances 40", VaRKMeans(level=0.99, n_exceedances=40)),
    ],
)
def test_a_table_of_prices_gives_a_table_of_series(kexp, series, options, model):
    prices = pd.DataFrame(np.exp(-np.cumsum(np.log1p(np.abs(series)), axis=1) / 100).T)
    prices = prices.add_prefix("stock ").set_axis(pd.date_range("2020-01-01", periods=800))
    prices[::-1].to_csv("prices.csv", index_label="date", date_format="%d/%m/%Y")
    expected = model.set_params(n_clusters=3, losses=True, n_init=5, random_state=0).fit(prices)

    shared = ("-k", 3, "--losses", "--n-init", 5, "-o", "fit.csv", "--model", "m.json")
    summary = kexp.json("extremes", "prices.csv", *shared, *options.split())
    written = pd.read_csv("fit.csv")
    assert written["series"].tolist() == list(prices)
    assert written["cluster"].tolist() == expected.labels_.tolist()
    assert summary["classes"][0]["members"] == list(prices.columns[expected.labels_ == 0])
    np.testing.assert_allclose([each["gamma"] for each in summary["classes"]], expected.gamma_)

    assert "class 0: stock" in kexp("predict", "m.json", "prices.csv", "-o", "again.csv").out
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), written)
    assert type(model).__name__ in kexp("info", "m.json").out


@pytest.mark.filterwarnings("ignore:1 of 30 series")
def test_a_cube_gives_a_georeferenced_map(kexp, series):
    series[0] = np.nan
    cube = on_grid(series.T.reshape(-1, 5, 6), dims=("time", "y", "x"))
    cube.to_dataset(name="rain").assign(heat=-cube).to_netcdf("cube.nc")
    expected = ExtremesKMeans(3, n_init=5, random_state=0).fit(cube).labels_

    outputs = ("-o", "map.tif", "--model", "m.json", "--plot", "p.png")
    result = kexp("extremes", "cube.nc", "--variables", "rain", "-k", 3, "--n-init", 5, *outputs)
    assert "1 of 30 series" in result.err
    kexp("predict", "m.json", "cube.nc", "-o", "again.tif")
    for path in ("map.tif", "again.tif"):
        np.testing.assert_array_equal(read_tiff(path)[0], expected)
        with rasterio.open(path) as dataset:
            assert (dataset.crs, dataset.transform) == (CRS, TRANSFORM)


def test_what_extremes_refuses(kexp):
    Path("t.csv").write_text("date,u\n01/02/2024,1\n02/03/2024,2\n")
    assert "--dayfirst" in kexp.error("extremes", "t.csv")
    assert "t.csv has 2 time steps" in kexp.error("extremes", "t.csv", "--dayfirst")
    assert "belongs to --method var" in kexp.error("extremes", "t.csv", "--level", 0.9)
