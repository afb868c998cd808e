"""What a join costs as its scenes and dates grow in number."""

import shutil
import warnings
from collections import Counter

import cloudpickle
import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import footprint
from kexp_dask.inputs.scenes import joining
from kexp_dask.io.spill import piles
from tests.products.deliveries import CORNER, write

LAYOUTS = {
    "tiles": {"tiled": True, "blockxsize": 32, "blockysize": 32},
    "strips": {"blockysize": 7},
}


def test_a_task_of_a_mosaic_carries_only_the_scenes_that_it_meets():
    values = np.ones((1, 16, 16), "uint16")
    places = [CORNER @ Affine.translation(1024 * (n % 5), 1024 * (n // 5)) for n in range(25)]
    paths = [write(f"s_{n:02}.tif", values * (n + 1), at) for n, at in enumerate(places)]
    mosaic = kx.open_data(paths, join="mosaic").data
    for n in (0, 7, 24):
        task = cloudpickle.dumps(mosaic.dask[mosaic.name, 0, n // 5, n % 5])
        assert [path for path in paths if str(path).encode() in task] == [paths[n]]
        assert np.nanmax(mosaic.blocks[0, n // 5, n % 5].compute()) == n + 1


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (("EPSG:32634", 1e3, 1e5, 7.2e6), ("EPSG:32633", 1e4, 0, 8e6)),
        (("EPSG:4326", 1, -100, 89), ("EPSG:3413", 1e5, -1.5e7, 1.5e7)),
        (("EPSG:3413", 1e4, -5e5, 5e5), ("EPSG:4326", 1.2, -180, 90)),
        (("EPSG:32660", 4e3, 6e5, 5e6), ("EPSG:4326", 1.2, -180, 90)),
    ],
)
def test_no_pixel_of_a_scene_lies_outside_its_footprint(source, target):
    source, target = (
        Grid((side, side), crs, Affine(size, 0, x, 0, -size, y))
        for side, (crs, size, x, y) in ((100, source), (300, target))
    )
    x, y = source.to_crs_of(target, *source.transform @ np.mgrid[0.5:100, 0.5:100].reshape(2, -1))
    places = (~target.transform @ (x, y))[::-1]
    window = footprint(source, target)
    for side, place in zip(window, places, strict=True):
        assert side.start <= max(place.min(), 0) <= min(place.max(), 300) <= side.stop
    assert window != (slice(0, 300),) * 2


def dated(layout):
    rng = np.random.default_rng(0)
    values = rng.integers(1, 999, (9, 2, 70, 90), "uint16") * (rng.random((9, 1, 70, 90)) > 0.3)
    paths = [
        write(f"s_{n}.tif", each, nodata=0, **LAYOUTS[layout]) for n, each in enumerate(values)
    ]
    gappy = np.where(values, values, np.nan)
    with warnings.catch_warnings(action="ignore"):
        return paths, {"median": np.nanmedian(gappy, axis=0), "stack": np.concatenate(gappy)}


@pytest.fixture
def little_memory(monkeypatch):
    """Room for one date of a tile, but not for nine."""
    monkeypatch.setattr(joining, "_CHUNK_BYTES", 32 * 32 * 2 * 4)
    monkeypatch.setattr(joining, "_STRIP_BYTES", 32 * 32 * 2 * 4)
    monkeypatch.setattr(piles, "MOST_BYTES_IN_MEMORY", 0)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("join", ["median", "stack"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_stored_block_of_many_dates_is_decoded_once(reads, layout, join):
    paths, expected = dated(layout)
    joined = kx.open_data(paths, join=join)
    reads.clear()
    assert_array_equal(joined, expected[join])
    assert np.prod(joined.data.chunksize) <= 32 * 32 * 2
    height, width = LAYOUTS[layout]["blockysize"], LAYOUTS[layout].get("blockxsize", 90)
    decoded = Counter(
        (path, row, column)
        for path, (top, bottom), (left, right) in reads
        for row in range(top // height, -(-bottom // height))
        for column in range(left // width, -(-right // width))
    )
    assert set(decoded.values()) == {1}


@pytest.mark.usefixtures("little_memory")
def test_many_dates_without_room_on_the_disk(monkeypatch):
    paths, expected = dated("tiles")
    full = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    with pytest.warns(UserWarning, match="decoded many times over. Point TMPDIR"):
        assert_array_equal(kx.open_data(paths, join="median"), expected["median"])
    assert_array_equal(kx.open_data(paths, join="stack"), expected["stack"])


@pytest.mark.parametrize("join", ["mosaic", "median"])
def test_only_the_covered_part_of_a_block_is_made_and_kept(tmp_path, join):
    rng = np.random.default_rng(0)
    corners = (0, 0), (1020, 1030), (1030, 1040), (1025, 1100)  # some lie across blocks
    dates, paths = np.full((4, 2, 1050, 1130), np.nan, "f4"), []
    for n, (y, x) in enumerate(corners):
        values = rng.integers(1, 999, (2, 20, 30), "uint16") * (rng.random((20, 30)) > 0.3)
        paths.append(write(f"s_{n}.tif", values, CORNER @ Affine.translation(x, y), nodata=0))
        dates[n, :, y : y + 20, x : x + 30] = np.where(values, values, np.nan)
    expected, is_met = dates[0].copy(), ~np.isnan(dates).all(0)
    for date in dates:
        np.copyto(expected, date, where=np.isnan(expected))
    if join == "median":
        expected[is_met] = np.nanmedian(dates[:, is_met], axis=0)
    joined = kx.open_data(paths, join=join, scratch=tmp_path / "kept")
    for _ in "made", "kept":
        assert_array_equal(joined, expected)
    kept = [file.stat().st_size for file in tmp_path.glob("kept/*/*.npy")]
    assert 0 < sum(kept) < expected.nbytes / 4
