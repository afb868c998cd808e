"""Each way in which a GeoTIFF marks its gaps or its units, from the file to the map."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.image import mse, repaint
from tests.cli.conftest import kexp  # noqa: F401
from tests.inputs.scenes import TRUTH, stripes
from tests.io.scenes import CRS, TRANSFORM, missing, read_tiff, write_tiff

IS_GAP = np.add(*np.indices(TRUTH.shape)) < 9
COLOURS = stripes(3, "u1", low=60, step=50, noise=4)
GAINS, OFFSETS = (0.5, 0.25, 0.5), (-10.0, 0.0, 3.0)


def with_nodata(path):
    return write_tiff(path, COLOURS * ~IS_GAP, nodata=0, photometric="rgb")


def with_alpha(path):
    alpha = np.where(IS_GAP, 0, 255).astype("u1")
    return write_tiff(path, np.stack([*COLOURS, alpha]), photometric="rgb", alpha="yes")


def with_scales(path):
    values = np.where(IS_GAP, -9999, COLOURS.astype("i2"))
    return write_tiff(path, values, metadata={"scales": GAINS, "offsets": OFFSETS}, nodata=-9999)


@pytest.fixture(params=[with_nodata, with_alpha, with_scales])
def path(request, tmp_path):
    return request.param(tmp_path / "a.tif")


def test_it_reads_as_rasterio_reads_it_also_after_a_trip_through_zarr(path, tmp_path):
    scene = kx.open_data(path).load()
    with rasterio.open(path) as file:
        assert_array_equal(scene.values, file.read([1, 2, 3]), strict=True)
        assert_array_equal(scene.coords.get("scale_factor", 1), file.scales[:3])
        assert_array_equal(scene.coords.get("add_offset", 0), file.offsets[:3])
    assert_array_equal(missing(scene), IS_GAP)
    scene.to_dataset(name="scene").to_zarr(tmp_path / "a.zarr", zarr_format=2)
    xr.testing.assert_equal(kx.open_data(tmp_path / "a.zarr"), scene)


def test_the_map_keeps_the_grid_and_the_gaps(kexp, path):  # noqa: F811
    assert kexp.json("fit", path, "-k", 3, "-o", "map.tif")["n_skipped"] == IS_GAP.sum()
    assert_array_equal(read_tiff("map.tif")[0], np.where(IS_GAP, -1, TRUTH))
    with rasterio.open("map.tif") as file:
        assert (file.crs, file.transform) == (CRS, TRANSFORM)


def test_the_error_of_a_repainted_file_is_the_variance_within_the_classes(path):
    with rasterio.open(path) as file:
        values = np.moveaxis(COLOURS, 0, -1) * np.array(file.scales[:3]) + file.offsets[:3]
    members = [values[~IS_GAP & (k == TRUTH)] for k in range(3)]
    expected = np.mean(np.concatenate([each - each.mean(axis=0) for each in members]) ** 2)
    whole = repaint(kx.fit(path, 3, tau=0.5, random_state=0), path)
    assert whole.rio.crs == CRS
    assert float(mse(path, whole)) == pytest.approx(expected, rel=1e-5)


def test_the_command_labels_the_cube_of_an_npz_file(kexp):  # noqa: F811
    np.savez("a.npz", image=np.moveaxis(COLOURS, 0, -1), truth=TRUTH)
    kexp("fit", "a.npz", "-k", 3, "-o", "map.npy")
    assert_array_equal(np.load("map.npy"), TRUTH)
