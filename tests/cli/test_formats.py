"""Real and damaged files, from the command's input to its output."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from tests.io.scenes import CRS, TRANSFORM, cut_short, on_grid, read_tiff, write_tiff

QUICK = ("-k", 4, "--n-init", 1, "--sample-size", 2000, "--tol", 0.01)


@pytest.mark.parametrize(
    "pattern",
    [
        "RGB.byte.tif",
        "RGBA.byte.tif",
        "L7_ETMs.tif",
        "cog_scale.tif",
        "landsat5_bands/*.[tT][iI][fF]",
    ],
)
def test_a_public_raster_keeps_its_grid_and_its_gaps(kexp, data_dir, pattern):
    files = sorted(data_dir.glob(pattern))
    kexp("fit", *files, *QUICK, "-o", "map.tif")
    missing = False
    for file in files:
        with rasterio.open(file) as source, rasterio.open("map.tif") as ours:
            assert (ours.shape, ours.transform, ours.crs) == (
                source.shape,
                source.transform,
                source.crs,
            )
            missing = missing | (source.read_masks() == 0).any(axis=0)
    (classes,) = read_tiff("map.tif")
    np.testing.assert_array_equal(classes < 0, missing)
    assert set(classes[~missing]) == {0, 1, 2, 3}


def test_the_public_cube_gives_a_map_for_each_month(kexp, data_dir):
    kexp("fit", data_dir / "bcsd_obs_1999.nc", *QUICK, "-o", "map.tif")
    with xr.open_dataset(data_dir / "bcsd_obs_1999.nc") as cube, rasterio.open("map.tif") as ours:
        cube = cube.sortby("latitude", ascending=False)
        np.testing.assert_array_equal(
            read_tiff("map.tif") < 0, cube.pr.isnull() | cube.tas.isnull()
        )
        assert ours.crs == "EPSG:4326"
        assert ours.xy(32, 80) == (cube.longitude[80], cube.latitude[32])


@pytest.mark.parametrize("name", ["salinas_a.npz", "landsat5_labelled.npz"])
def test_a_public_array_is_labelled_everywhere(kexp, data_dir, name):
    kexp("fit", data_dir / name, *QUICK, "-o", "map.npy")
    with np.load(data_dir / name) as arrays:
        assert np.load("map.npy").shape == arrays["truth"].shape
    assert np.unique(np.load("map.npy")).tolist() == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_one_scene_in_five_formats_gives_one_map(kexp, pixels, scene):
    dataset = on_grid(pixels).assign_attrs(nodata=0).to_dataset(name="scene")
    dataset.to_zarr("v2.zarr", zarr_format=2, encoding={"scene": {"chunks": (1, 30, 40)}})
    shards = {"chunks": (4, 16, 16), "shards": (4, 32, 64)}
    dataset.to_zarr("v3.zarr", zarr_format=3, encoding={"scene": shards})
    dataset.to_netcdf("scene.nc")
    per_band = [write_tiff(f"B{n}.tif", band[None], nodata=0) for n, band in enumerate(pixels)]

    maps = []
    for files in ([scene], per_band, ["v2.zarr"], ["v3.zarr"], ["scene.nc"]):
        # More classes than stripes, so that borders run through the noise.
        kexp("fit", *files, "-k", 7, "--sample-size", 1000, "-o", "map.tif", "--overwrite")
        maps.append(read_tiff("map.tif"))
        with rasterio.open("map.tif") as ours:
            assert (ours.crs, ours.transform) == (CRS, TRANSFORM)
    for other in maps[1:]:
        np.testing.assert_array_equal(other, maps[0])


def truncated_geotiff(pixels):
    cut_short(path := write_tiff(Path("cut.tif"), pixels))
    return path


def corrupt_zarr(pixels):
    on_grid(pixels, chunks=(4, 35, 45)).to_dataset(name="scene").to_zarr("bad.zarr", zarr_format=2)
    Path("bad.zarr/scene/0.1.1").write_bytes(b"not a chunk of anything at all")
    return "bad.zarr"


@pytest.mark.parametrize("make", [truncated_geotiff, corrupt_zarr])
def test_a_damaged_input_is_named_and_leaves_no_output(kexp, scene, pixels, make, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # The pauses between retries
    damaged = str(make(pixels))
    assert damaged in kexp.error("fit", damaged, "-o", "map.tif", "--model", "m.json")
    kexp("fit", scene, "-k", 3, "--model", "m.json")
    for output in ("map.tif", "map.zarr"):
        assert damaged in kexp.error("predict", "m.json", damaged, "-o", output)


@pytest.mark.parametrize("name", ["x.tif", "x.nc", "x.csv", "x.npy", "x.parquet", "x.json", "x"])
def test_a_missing_or_empty_file_is_named(kexp, name):
    for _ in ("missing", "empty"):
        assert name in kexp.error("fit", name, "-o", "map.npy")
        assert name in kexp.error("info", name)
        Path(name).touch()
