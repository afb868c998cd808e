"""Two variables by month, in degrees and with the south first, from the file to maps."""

import netCDF4
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.cli.conftest import kexp  # noqa: F401
from tests.io.scenes import missing, read_tiff
from tests.test_plot import classes_in

LATITUDES, LONGITUDES = 59.125 + 0.25 * np.arange(8), -10.875 + 0.25 * np.arange(11)
RNG = np.random.default_rng(0)
TRUTH = RNG.integers(0, 3, (4, 8, 11))
IS_GAP = RNG.random((2, *TRUTH.shape)) < 0.1
CLASSES = np.where(IS_GAP.any(axis=0), -1, TRUTH)


@pytest.fixture
def cube(tmp_path):
    axes = {
        "time": ([0, 31, 59, 90], "days since 1999-01-01"),
        "latitude": (LATITUDES, "degrees_north"),
        "longitude": (LONGITUDES, "degrees_east"),
    }
    with netCDF4.Dataset(tmp_path / "cube.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", (name,)).units = units
            file[name][:] = values
        values = 10 + 20 * TRUTH + np.random.default_rng(1).normal(size=IS_GAP.shape)
        for name, layer in zip(("pr", "tas"), np.ma.array(values, mask=IS_GAP), strict=True):
            file.createVariable(name, "f4", tuple(axes), fill_value=1e20)[:] = layer
    return tmp_path / "cube.nc"


def test_it_opens_with_its_dates_and_its_gaps(cube):
    array = kx.open_data(cube)
    assert_array_equal(missing(array), CLASSES < 0)
    assert_array_equal(array["time"], np.arange("1999-01", "1999-05", dtype="M8[M]"))
    assert array.rio.crs == "EPSG:4326"


def test_the_command_writes_a_map_for_each_month_north_up(kexp, cube):  # noqa: F811
    kexp("fit", cube, "-k", 3, "-o", "map.tif")
    assert_array_equal(read_tiff("map.tif"), CLASSES[:, ::-1])
    with rasterio.open("map.tif") as file:
        assert file.crs == "EPSG:4326"
        assert file.xy(0, 10) == (LONGITUDES[10], LATITUDES[-1])


def test_a_plot_has_degrees_in_their_true_proportion(cube):
    left, right = kx.plot.class_map(kx.fit(cube, 3, random_state=0), cube, time=2).axes
    assert_array_equal(classes_in(right), CLASSES[2])
    assert (left.get_xlabel(), left.get_ylabel()) == ("longitude (°)", "latitude (°)")
    assert left.get_aspect() == pytest.approx(2, rel=0.01)  # 1 / cos 60°
