import resource
import signal
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from distributed import Client
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint

from kexp_dask.io import check_format, open_data, write_bands, write_labels
from kexp_dask.io.write.palette import class_colors
from tests.io.scenes import (
    CRS,
    TRANSFORM,
    on_grid,
    random_labels,
    random_scene,
    read_tiff,
    write_tiff,
)

NAMES = ["a.tif", "a.zarr", "a.npy", "a.png"]


def read_back(path):
    if path.suffix == ".zarr":
        return xr.open_zarr(path)["labels"].values
    if path.suffix == ".png":
        with Image.open(path) as image:
            return np.array(image).view(np.int8)
    return np.load(path) if path.suffix == ".npy" else read_tiff(path)[0]


@pytest.mark.parametrize(("k", "dtype"), [(5, "uint8"), (255, "uint8"), (256, "uint16")])
def test_class_geotiff(tmp_path, k, dtype):
    labels = random_labels(k)
    write_labels(labels.transpose("x", "y"), path := tmp_path / "a.tif", n_clusters=k)
    assert_array_equal(read_tiff(path)[0], labels)
    with rasterio.open(path) as dataset:
        assert (dataset.crs, dataset.transform, dataset.dtypes) == (CRS, TRANSFORM, (dtype,))
        assert dataset.profile["tiled"]
        assert dataset.compression
        table = dataset.colormap(1)
        assert_array_equal([table[i][:3] for i in range(k)], class_colors(k))
    assert list(tmp_path.iterdir()) == [path]


def test_cog_overviews_invent_no_class(tmp_path):
    labels = random_labels(2, (600, 1100)).clip(0) * 4
    write_labels(labels, path := tmp_path / "a.tif", n_clusters=5, cog=True)
    assert_array_equal(read_tiff(path)[0], labels)
    with rasterio.open(path) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    with rasterio.open(path, overview_level=0) as overview:
        assert np.unique(overview.read()).tolist() == [0, 4]


def test_time_becomes_bands(tmp_path):
    labels = random_labels(5, (4, 150, 300), ("time", "y", "x"), (3, 70, 200))
    labels["time"] = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]")
    write_labels(labels, path := tmp_path / "a.tif", n_clusters=5)
    assert_array_equal(read_tiff(path), labels)
    with rasterio.open(path) as dataset:
        assert dataset.descriptions[3] == "time 2020-01-04"


def test_grid_follows_a_cut_and_is_north_up(tmp_path):
    labels = random_labels()[10:50:2, 30:90:2]
    write_labels(labels[::-1], path := tmp_path / "a.tif", n_clusters=5)
    assert_array_equal(read_tiff(path)[0], labels)
    with rasterio.open(path) as dataset:
        assert dataset.xy(3, 4) == pytest.approx((labels.x.values[4], labels.y.values[3]), abs=1e-6)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    "grid",
    [
        {"transform": TRANSFORM @ Affine.rotation(20)},
        {"transform": TRANSFORM @ Affine.scale(1, -1)},
        {"transform": None, "crs": None},
        {"crs": None},
        {"transform": None, "gcps": [GroundControlPoint(i, i * i, i, -i, 0) for i in range(3)]},
    ],
)
def test_unusual_grids_are_kept(tmp_path, grid):
    source = write_tiff(tmp_path / "in.tif", random_scene(high=5), **grid)
    write_labels(open_data(source).isel(band=0, drop=True), tmp_path / "a.tif", n_clusters=5)
    with rasterio.open(source) as given, rasterio.open(tmp_path / "a.tif") as written:
        assert (written.crs, written.transform) == (given.crs, given.transform)
        assert repr(written.gcps) == repr(given.gcps)
        assert_array_equal(written.read(1), given.read(1))


def test_zarr_reopens_with_its_crs(tmp_path):
    labels = random_labels(chunks=((70, 100, 130), (200, 330)))
    labels.coords["height"] = (("y", "x"), labels.data * 0.5)
    write_labels(labels, tmp_path / "a.zarr", n_clusters=5)
    reopened = xr.open_zarr(tmp_path / "a.zarr")["labels"]
    xr.testing.assert_equal(reopened, labels)
    assert reopened.dtype == np.int32
    assert reopened.rio.crs == CRS


@pytest.mark.parametrize("k", [5, 300])
def test_png_shows_class_colors(tmp_path, k):
    labels = random_labels(k)
    write_labels(labels, tmp_path / "a.png", n_clusters=k)
    with Image.open(tmp_path / "a.png") as image:
        pixels = np.array(image.convert("RGBA"))
    known = labels.values >= 0
    assert_array_equal(pixels[..., 3], known * 255)
    assert_array_equal(pixels[known][:, :3], class_colors(k)[labels.values[known]])


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_memberships(tmp_path, name):
    values = np.random.default_rng(0).random((40, 50, 4), dtype=np.float32)
    values[:9] = np.nan
    write_bands(on_grid(values, ("y", "x", "cluster"), (16, 20, 4)), tmp_path / name)
    written = open_data(tmp_path / name)
    assert_array_equal(written.squeeze().transpose("y", "x", ...).values, values, strict=True)
    assert written.rio.crs == CRS


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", NAMES)
def test_each_block_is_computed_once(tmp_path, name):
    labels, calls = random_labels().data, Counter()

    def count(block, block_id=None):
        calls[block_id] += 1
        return block

    write_labels(labels.map_blocks(count, meta=labels), tmp_path / name, n_clusters=5)
    assert list(calls.values()) == [1] * labels.npartitions
    assert_array_equal(read_back(tmp_path / name), labels)


def fail_late(block, block_id=None):
    if block_id == (3, 1):
        raise OSError("the input went away")
    return block


@pytest.mark.parametrize("name", NAMES)
def test_old_output_survives_a_failure_and_yields_to_a_success(tmp_path, name):
    labels, path = random_labels(), tmp_path / name
    write_labels(labels, path, n_clusters=5)
    failing = labels.copy(data=labels.data.map_blocks(fail_late, meta=labels.data))
    with pytest.raises(OSError, match="went away"):
        write_labels(failing, path, n_clusters=5)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(read_back(path), labels)
    write_labels(labels[:9], path, n_clusters=5)
    assert_array_equal(read_back(path), labels[:9])


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.png"])
@pytest.mark.parametrize("short_by", [30, 20_000])
def test_full_disk_leaves_no_output(tmp_path, name, short_by):
    labels, path = random_labels(), tmp_path / name
    write_labels(labels, path, n_clusters=5)
    room = path.stat().st_size - short_by
    path.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=f"Cannot write {path}"):
            write_labels(labels, path, n_clusters=5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list(tmp_path.iterdir())


def test_on_a_cluster(tmp_path):
    labels = random_labels()
    source = write_tiff(tmp_path / "in.tif", labels.values[np.newaxis])
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        lazy = open_data(source).isel(band=0, drop=True).chunk(y=70, x=200).persist()
        for name in NAMES:
            write_labels(lazy, tmp_path / name, n_clusters=5)
        with pytest.raises(OSError, match="went away"):
            write_labels(
                lazy.data.map_blocks(fail_late, meta=lazy.data), tmp_path / "a.tif", n_clusters=5
            )
    for name in NAMES:
        assert_array_equal(read_back(tmp_path / name), labels)


@pytest.mark.parametrize(
    ("name", "like", "options", "reason"),
    [
        ("a.jpg", da.zeros((5, 5, 3)), {}, "must end in one of .tif"),
        ("a.tif", da.zeros((50, 3)), {}, "not an image"),
        ("a.png", da.zeros((2, 5, 5, 3)), {}, "2 maps"),
        ("a.png", da.zeros((5, 5, 3)), {"memberships": True}, "must end in"),
        ("a.zarr", da.zeros((5, 5, 3)), {"cog": True}, "COG"),
        ("a.tif", on_grid(random_scene()).isel(x=[0, 1, 5]), {}, "not evenly spaced"),
    ],
)
def test_formats_that_cannot_hold_the_labels(name, like, options, reason):
    with pytest.raises(ValueError, match=f"{name}.*{reason}"):
        check_format(name, like, **options)
