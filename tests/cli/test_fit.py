import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from PIL import Image

import kexp_dask as kx
from kexp_dask.workflow import destinations
from tests.io.scenes import TRANSFORM, read_tiff, write_tiff


def test_a_scene_gives_a_map_a_model_a_plot_and_a_summary(kexp, scene, pixels, truth):
    outputs = ("-o", "map.tif", "--cog", "--model", "m.json", "--plot", "p.png")
    summary = kexp.json("fit", scene, "-k", 3, *outputs)

    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)
    np.testing.assert_array_equal(kx.load("m.json").predict(scene), truth)
    with rasterio.open("map.tif") as dataset, Image.open("p.png") as picture:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert picture.format == "PNG"
    assert summary["n_skipped"] == 150
    for number, each in enumerate(summary["classes"]):
        members = pixels[:, truth == number]
        assert each["count"] == members.shape[1]
        assert each["share"] == pytest.approx(members.shape[1] / np.sum(truth >= 0))
        assert each["area_km2"] == pytest.approx(members.shape[1] * TRANSFORM.a**2 / 1e6)
        np.testing.assert_allclose(each["center"], np.median(members, axis=1), atol=1)


def test_the_table_of_classes(kexp, scene, pixels, truth):
    result = kexp("fit", scene, "-k", 3, "--tau", 0.5, "--bands", 2)
    lines = [line.split() for line in result.out.splitlines()]
    assert result.err == ""
    assert lines[1] == ["class", "pixels", "share", "km²", "band", "2"]
    mean = f"{pixels[1, truth == 0].mean():.0f}"
    assert lines[3:5] == [["0", "1,250", "20.3%", "0.1275", "centre", mean], ["τ", "0.50"]]


@pytest.mark.parametrize(
    ("options", "parameters"),
    [
        (
            "--tau 0.3,0.4,0.5,0.6 --scale standard",
            {"tau": [0.3, 0.4, 0.5, 0.6], "scale": "standard"},
        ),
        ("--tau 0.3;0.5;0.7 --no-cache", {"tau": [[0.3], [0.5], [0.7]], "cache": False}),
        ("--method scaled --n-init 2 --tol 0.01", {"method": "scaled", "n_init": 2, "tol": 0.01}),
        ("--method fuzzy --m 2 --tau 0.4", {"method": "fuzzy", "m": 2, "tau": 0.4}),
        ("--method quantiles --variant cu", {"method": "quantiles", "variant": "CU"}),
        (
            "--method linex --a -1 --weighting power --beta 3",
            {"method": "linex", "a": -1, "weighting": "power", "beta": 3},
        ),
        ("--method linex --a 0 --scale none", {"method": "linex", "a": 0, "scale": None}),
        (
            "--sample-size 500 --max-iter 50 --nodata 105",
            {"sample_size": 500, "max_iter": 50, "nodata": 105},
        ),
    ],
)
def test_options_give_the_librarys_fit(kexp, scene, options, parameters):
    printed = kexp("fit", scene, "-k", 3, "--seed", 7, "--model", "m.json", *options.split())
    ours, expected = kx.load("m.json"), kx.fit(scene, 3, random_state=7, **parameters)
    assert ours.get_params() == expected.get_params()
    np.testing.assert_array_equal(ours.cluster_centers_, expected.cluster_centers_)
    assert f"{expected.counts_[2]:,}" in printed.out


def test_memberships_of_a_scene_and_of_a_table(kexp, scene, truth, table):
    kexp("fit", scene, "-k", 3, "--method", "fuzzy", "--memberships", "shares.tif")
    with rasterio.open("shares.tif") as dataset:
        shares = dataset.read()
    np.testing.assert_array_equal(np.where(np.isnan(shares[0]), -1, shares.argmax(0)), truth)

    kexp("fit", table, "-k", 2, "--method", "fuzzy", "--memberships", "shares.parquet")
    assert pd.read_parquet("shares.parquet")["membership_1"].round().tolist()[:5] == [0, 0, 0, 1, 1]


def test_a_table_gains_a_column_and_its_notice_is_one_line(kexp, table):
    result = kexp("fit", table, "-k", 2, "-o", "out.csv", "--json")
    assert pd.read_csv("out.csv")["cluster"].tolist() == [0, 0, 0, 1, 1, -1]
    assert json.loads(result.out)["features"] == ["u", "v"]
    (notice,) = result.err.splitlines()
    assert notice.startswith(f"Warning: {table}: left out 'id'")


def test_dates_saved_as_serial_numbers_are_no_feature(kexp):
    Path("t.csv").write_text("date,u\n45292,1\n45293,5\n")
    assert "left out 'date' (dates)" in kexp("fit", "t.csv", "-k", 2).err
    assert kexp.json("info", "t.csv")["features"] == ["u"]
    assert kexp.json("info", "t.csv", "--columns", "date,u")["features"] == ["date", "u"]


def test_text_from_a_file_is_not_markup(kexp):
    Path("t.csv").write_text("[/b],[red]x,:dog:,\x1b[2Jy\n1,2,3,4\n5,6,7,9\n")
    for command in (("fit", "t.csv", "-k", 2), ("info", "t.csv")):
        out = kexp(*command).out
        assert all(name in out for name in ("[/b]", "[red]x", ":dog:"))
        assert "\x1b" not in out


def test_features_that_do_not_fit_the_width_are_counted(kexp):
    np.save("wide.npy", np.random.default_rng(0).random((20, 500)))
    assert "more of 500 features do not fit here" in kexp("fit", "wide.npy", "-k", 2).out


def test_running_out_of_passes_warns_in_the_commands_terms(kexp, scene):
    result = kexp("fit", scene, "-k", 9, "--max-iter", 1, "--sample-size", 20, "--tol", 0)
    assert "raise --max-iter or --tol" in result.err
    assert "Not converged after 1 pass" in result.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--m 2", "--m belongs to --method fuzzy, not to expectiles"),
        ("--method linex --tau 0.3", "--tau belongs to --method expectiles or fuzzy"),
        ("--method linex --beta 3", "only with --weighting power"),
        ("--memberships m.tif", "--memberships needs a model of --method fuzzy"),
        ("--tau 1.5", "--tau must lie strictly between 0 and 1"),
        ("--tau high", "--tau takes adaptive, a number"),
        ("--method quantiles --variant XY", "--variant must be one of"),
        ("--nodata 1,2", "--nodata must be a number or one for each of the 4"),
        ("--bands 9", "no single band '9'"),
        ("--columns u", "takes no columns"),
        ("--cog", "--cog needs an output"),
        ("--cog -o a.zarr", "as a COG"),
        ("-o a.csv", "must end in one of .tif"),
        ("--plot a.gif", "a.gif"),
        ("--model=", "--model is empty"),
        ("-o absent/a.tif", "absent/a.tif"),
        ("-o scene.tif/a.tif", "scene.tif/a.tif"),
        ("-o a.png --plot ./a.png", "would write over each other"),
        ("-o a.zarr --model a.zarr/m.json", "would write over each other"),
        ("--model m.json --checkpoint m.json", "would write over each other"),
        ("-o scene.tif --overwrite", "would replace or change the input"),
        ("--model scene.tif --overwrite", "would replace or change the input"),
        ("--checkpoint scene.tif", "would replace or change the input"),
        ("--workers 1 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_mistakes_are_refused_before_any_pass(kexp, scene, monkeypatch, options, message):
    monkeypatch.setattr(
        "kexp_dask.engine.data.blocks.Blocks.reduce", lambda *_: pytest.fail("a pass")
    )
    assert message in kexp.error("fit", scene, *options.split())


def test_errors_about_the_data_name_the_file(kexp, table):
    assert f"{table} has fewer valid rows than clusters" in kexp.error("fit", table, "-k", 6)


def test_an_output_is_replaced_only_when_asked(kexp, scene, truth):
    Path("map.tif").write_text("precious")
    assert "--overwrite" in kexp.error("fit", scene, "-o", "map.tif")
    assert Path("map.tif").read_text() == "precious"
    kexp("fit", scene, "-k", 3, "-o", "map.tif", "--overwrite")
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)


def test_a_fit_that_fails_at_its_labels_keeps_its_model_and_resumes(
    kexp, scene, truth, monkeypatch
):
    def fail(*arguments, **options):
        raise OSError("the disk is full")

    command = ("fit", scene, "-k", 3, "-o", "map.zarr", "--model", "m.json", "--checkpoint", "c")
    with monkeypatch.context() as patch:
        patch.setattr(destinations, "write_map", fail)
        assert kexp.run(*command).code == 1
    ours = Path("m.json").read_bytes()

    kx.fit(scene, 2).save("m.json")
    assert "holds another model" in kexp.error(*command)

    Path("m.json").write_bytes(ours)
    assert "resuming after pass" in kexp(*command, "--verbose").err
    np.testing.assert_array_equal(xr.open_zarr("map.zarr")["labels"], truth)


def test_patterns_are_expanded_where_no_shell_has(kexp, scene, pixels):
    for number, band in enumerate(pixels, 1):
        write_tiff(f"s_B{number}.tif", band[None], nodata=0)
    assert kexp.json("fit", "s_B[2-4].tif", "-k", 3)["features"] == ["B2", "B3", "B4"]
    shutil.copy(scene, "s_B[1].tif")
    assert kexp.json("info", "s_B[1].tif")["shape"][0] == 4


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "kexp_dask", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    return modules | {name.rpartition(".")[0] for name in modules}


def test_help_imports_nothing_heavy():
    modules = imported_by("fit", "--help")
    assert "typer" in modules
    assert not modules & {"numpy", "dask", "numba", "pandas", "sklearn", "xarray", "fsspec"}


def test_a_small_fit_imports_only_what_it_needs(scene, tmp_path):
    modules = imported_by("fit", scene, "-k", 3, "-o", tmp_path / "map.tif")
    assert "rasterio" in modules
    assert not modules & {"distributed", "dask.dataframe", "matplotlib", "zarr", "rich.progress"}


def test_version(kexp):
    assert kexp("--version").out == f"kexp-dask {kx.__version__}\n"


@pytest.mark.parametrize("source", ["inner.vrt", "outer.vrt"])
def test_the_files_behind_a_vrt_are_inputs(kexp, scene, source):
    rasterio.shutil.copy(scene, "inner.vrt", driver="VRT")
    Path("outer.vrt").write_text(Path("inner.vrt").read_text().replace("scene.tif", "inner.vrt"))
    before = scene.read_bytes()
    assert "would replace" in kexp.error("fit", source, "-o", scene, "--overwrite")
    assert scene.read_bytes() == before
