from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from kexp_dask.engine import predictor
from tests.io.scenes import on_grid, read_tiff, write_tiff


@pytest.mark.parametrize("output", [None, "a.tif", "a.zarr", "a.png", "a.npy"])
def test_new_data_is_counted_while_it_is_labelled_once(
    kexp, scene, pixels, truth, output, monkeypatch
):
    kexp("fit", scene, "-k", 3, "--model", "m.json")
    write_tiff("next.tif", pixels[:, :, :45], nodata=0)
    labelled, apply = [], predictor.Predictor._apply
    monkeypatch.setattr(
        predictor.Predictor, "_apply", lambda *a: labelled.append(a[-1].n_rows) or apply(*a)
    )

    summary = kexp.json("predict", "m.json", "next.tif", *(("-o", output) if output else ()))
    counts = [summary["n_skipped"], *(each["count"] for each in summary["classes"])]
    assert counts == np.bincount(truth[:, :45].ravel() + 1, minlength=4).tolist()
    assert sum(labelled) == truth[:, :45].size


@pytest.mark.parametrize("bands", ["4,2", "1..3"])
def test_the_bands_chosen_at_the_fit_are_picked_again(kexp, scene, truth, bands):
    kexp("fit", scene, "-k", 3, "--bands", bands, "--model", "m.json")
    kexp("predict", "m.json", scene, "-o", "map.tif")
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)


def test_a_model_of_a_whole_file_refuses_a_file_with_more_bands(kexp, scene, pixels, truth):
    kexp("fit", write_tiff("last.tif", pixels[1:], nodata=0), "-k", 3, "--model", "m.json")
    assert "are 1, 2, 3, but those of" in kexp.error("predict", "m.json", scene)
    assert "missing: 1" in kexp.error("predict", "m.json", scene, "--bands", "2..4")
    kexp("predict", "m.json", scene, "--bands", "2..4", "--by-position", "-o", "map.tif")
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)


def test_the_variables_chosen_at_the_fit_are_picked_again(kexp, pixels, truth):
    cube = on_grid(pixels).assign_coords(band=list("abcd")).to_dataset("band")
    cube.assign(other=("time", [1.0, 2.0])).to_netcdf("cube.nc")
    kexp("fit", "cube.nc", "-k", 3, "--variables", "c,a", "--nodata", 0, "--model", "m.json")
    kexp("predict", "m.json", "cube.nc", "-o", "map.npy")
    np.testing.assert_array_equal(np.load("map.npy"), truth)


def test_nodata_may_be_given_anew(kexp, scene, pixels, truth):
    kexp("fit", scene, "-k", 3, "--model", "m.json")
    write_tiff("next.tif", np.where(truth < 0, 9999, pixels).astype("uint16"))
    kexp("predict", "m.json", "next.tif", "--nodata", 9999, "-o", "map.tif")
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ("u,v\n", "extra,V,u\n7,1,100\n7,100,1\n"),
        ("u,v\n", "100,1\n1,100\n"),
        ("", "p,q\n100,1\n1,100\n"),
    ],
)
def test_columns_match_by_name_or_else_by_position(kexp, fitted, new):
    Path("old.csv").write_text(f"{fitted}1,90\n2,91\n95,1\n96,2\n")
    Path("new.csv").write_text(new)
    kexp("fit", "old.csv", "-k", 2, "--model", "m.json")
    summary = kexp.json("predict", "m.json", "new.csv", "-o", "out.csv")
    assert pd.read_csv("out.csv")["cluster"].tolist() == [1, 0]
    assert summary["n_labelled"] == 2


def test_what_predict_refuses(kexp, table):
    kexp("fit", table, "-k", 2, "--model", "m.json")
    Path("new.csv").write_text("u,w\n1,2\n3,4\n")
    assert "missing: v" in kexp.error("predict", "m.json", "new.csv")
    assert "--time-dim does not apply" in kexp.error("predict", "m.json", table, "--time-dim", 0)
    assert "the input m.json" in kexp.error(
        "predict", "m.json", table, "-o", "m.json", "--overwrite"
    )
    assert "is no model file" in kexp.error("predict", table, "m.json")


def described(path, pixels, descriptions):
    return write_tiff(path, pixels, nodata=0, metadata={"descriptions": tuple(descriptions)})


@pytest.mark.parametrize("new", ["new.tif", "new.zarr"])
@pytest.mark.parametrize(
    ("at_fit", "at_predict"),
    [((), ()), (("--bands", "a,b"), ()), (("--bands", "1,2"), ("--bands", "b,a"))],
)
def test_described_bands_are_found_in_another_order(kexp, pixels, truth, new, at_fit, at_predict):
    # Every other band falls where its neighbours rise, so a mix-up swaps two classes.
    pixels = np.where(truth < 0, 0, pixels % 1000).astype("uint16")
    pixels[1::2] = np.where(truth < 0, 0, 900 - pixels[1::2])
    old = described("old.tif", pixels, "abcd")
    kexp("fit", old, "-k", 3, "--model", "m.json", "-o", "old.npy", *at_fit)
    described("new.tif", pixels[::-1], "DCBA")
    cube = on_grid(pixels[::-1]).assign_attrs(long_name=list("DCBA"), nodata=0)
    cube.to_dataset(name="scene").to_zarr("new.zarr", consolidated=False)
    kexp("predict", "m.json", new, "-o", "map.npy", *at_predict)
    np.testing.assert_array_equal(np.load("map.npy"), np.load("old.npy"))
    assert adjusted_rand_score(truth.ravel(), np.load("map.npy").ravel()) == 1


def test_bands_with_other_descriptions_are_matched_by_number(kexp, scene, pixels, truth):
    kexp("fit", described("old.tif", pixels, "abcd"), "-k", 3, "--model", "m.json")
    result = kexp("predict", "m.json", described("new.tif", pixels, "wxyz"), "-o", "map.npy")
    assert "matched by number" in result.err
    np.testing.assert_array_equal(np.load("map.npy"), truth)
    assert not kexp("predict", "m.json", scene).err


def test_replacing_the_nodata_of_a_file_is_announced(kexp, scene):
    notice = "own nodata value, 0, is read as data"
    assert notice in kexp("fit", scene, "-k", 3, "--nodata", 9, "--model", "m.json").err
    assert notice in kexp("predict", "m.json", scene).err
    assert not kexp("predict", "m.json", scene, "--nodata", 0).err
