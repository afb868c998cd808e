import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from sklearn.datasets import load_sample_image

import kexp_dask as kx
from kexp_dask.datasets.landscape import COVERS

EXAMPLES = Path(__file__).parents[1] / "examples"
CHECKED_ONE_BY_ONE = {"demo.py", "geotiff.py", "photograph.py", "xarray_cube.py"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run an example in an empty folder, and return what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def read_picture(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("RGB"))


def test_demo_replaces_its_earlier_outputs(run):
    Path("out").mkdir()
    for name in ("places.csv", "landcover.tif", "model.json", "report.png"):
        Path("out", name).write_text("stale")
    printed = run("demo.py", "out")

    with rasterio.open("out/landcover.tif") as file:
        classes = file.read(1, masked=True).compressed()
        assert np.array_equal(kx.load("out/model.json").counts_, np.bincount(classes))
        assert file.crs.to_epsg() == 32633
        assert set(COVERS) <= set(file.tags(1).values())
    ours, forest = map(float, re.findall(r": ([\d.]+)%", printed))
    assert ours > max(93, forest + 5)
    assert all(
        read_picture(f"out/{name}.png").std() > 0 for name in ("places", "landcover", "report")
    )


@pytest.mark.parametrize("name", [None, "RGB.byte.tif"])
def test_geotiff(run, request, name):
    given = [request.getfixturevalue("data_dir") / name] if name else []
    run("geotiff.py", *given)
    with (
        rasterio.open(given[0] if given else "geotiff_scene.tif") as scene,
        rasterio.open("geotiff_classes.tif") as classes,
    ):
        assert (classes.crs, classes.transform) == (scene.crs, scene.transform)
        assert np.array_equal(classes.read_masks(1), scene.read_masks().min(axis=0))
        assert np.unique(classes.read(1, masked=True).compressed()).tolist() == [0, 1, 2, 3, 4]
    assert read_picture("geotiff_classes.png").std() > 0


@pytest.mark.parametrize(("name", "n_dates"), [(None, 3), ("bcsd_obs_1999.nc", 12)])
def test_xarray_cube(run, request, name, n_dates):
    printed = run("xarray_cube.py", *[request.getfixturevalue("data_dir") / name] if name else [])
    labels = xr.open_zarr("cube_labels.zarr").labels.compute()
    assert labels.sizes["time"] == n_dates
    last = labels.isel(time=-1).values
    shares = np.bincount(last[last >= 0], minlength=4) / np.sum(last >= 0)
    row = printed.splitlines()[-2].split()
    assert list(map(float, row[-4:])) == pytest.approx(shares, abs=1e-3)
    assert read_picture("cube_last_date.png").std() > 0


@pytest.mark.parametrize("is_given", [False, True])
def test_photograph(run, is_given):
    original = load_sample_image("flower.jpg")[::4, ::4] if is_given else None
    if is_given:
        Image.fromarray(original).save("given.png")
    else:
        original = load_sample_image("china.jpg")
    printed = run("photograph.py", *["given.png"] * is_given)

    repainted, alone = map(read_picture, ["photograph_repainted.png", "photograph_class_1.png"])
    assert len(np.unique(repainted @ [1, 256, 65536])) == 4
    error = np.mean((original.astype(float) - repainted) ** 2)
    assert float(re.search(r"MSE ([\d.]+),", printed)[1]) == pytest.approx(error, rel=0.02)
    shown = alone.any(axis=-1)
    assert np.array_equal(alone[shown], original[shown])
    assert len(np.unique(repainted[shown], axis=0)) == 1


def test_every_other_example_runs_and_writes_a_picture(run):
    for script in sorted(EXAMPLES.glob("*.py")):
        if script.name not in CHECKED_ONE_BY_ONE:
            before = set(Path().glob("*.png"))
            assert run(script.name)
            assert set(Path().glob("*.png")) > before
