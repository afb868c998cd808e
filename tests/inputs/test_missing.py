import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import fit, mapped, stripes
from tests.io.scenes import TRANSFORM, write_tiff

SMALL = stripes(1, "i1", low=20, step=30, noise=2)[0]


def write(dtype, last_rows=None, form="NETCDF4", options=None, **attrs):
    """A variable whose last five rows were never written, unless they are given."""
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("y", 30)
        file.createDimension("x", 36)
        variable = file.createVariable("v", dtype, ("y", "x"), **options or {})
        variable[:25] = SMALL[:25]
        if last_rows is not None:
            variable[25:] = np.resize(last_rows, (5, 36))
        variable.setncatts(attrs)


def assert_missing_as_in_netcdf4(n_missing):
    with netCDF4.Dataset("a.nc") as file:
        expected = np.ma.getmaskarray(file["v"][:])
        assert fit(file["v"], 1).n_skipped_ == expected.any(axis=1).sum()
    assert expected.sum() == n_missing
    with xr.open_dataset("a.nc") as decoded, xr.open_dataset("a.nc", decode_cf=False) as raw:
        for X in "a.nc", kx.open_data("a.nc"), decoded, decoded["v"], raw:
            model = fit(X, 1)
            assert model.n_skipped_ == n_missing
            assert_array_equal(model.labels_ < 0, expected)


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_default_fills(dtype):
    write(dtype)
    assert_missing_as_in_netcdf4(180)


@pytest.mark.parametrize("scale", [np.float32(0.01), 0.3])
def test_default_fill_of_packed_values(scale):
    write("i2", form="NETCDF3_CLASSIC", scale_factor=scale, add_offset=type(scale)(273.15))
    assert_missing_as_in_netcdf4(180)


@pytest.mark.parametrize("dtype", ["i1", "u1"])
def test_bytes_have_no_default_fill(dtype):
    warnings.filterwarnings("ignore", "About .* hold")
    write(dtype)
    with rasterio.open("a.nc") as file:
        assert fit("a.nc").n_skipped_ == np.sum(file.read_masks() == 0) == 0


@pytest.mark.parametrize(
    ("dtype", "attrs", "n_missing"),
    [
        ("i2", {"valid_range": np.int16([0, 100])}, 72),
        ("i2", {"valid_max": np.int16(100), "missing_value": np.int16(0)}, 72),
        ("i2", {"valid_range": np.float32([0, 100]), "scale_factor": 1e-4}, 72),
        ("f4", {"valid_min": np.float32(0)}, 36),
        ("i2", {"valid_range": np.int16([0, 100]), "scale_factor": 0.1, "add_offset": 5.0}, 72),
        ("i2", {"valid_range": np.int16([0, 100]), "scale_factor": np.float32(-0.1)}, 72),
    ],
)
def test_valid_range(dtype, attrs, n_missing):
    warnings.filterwarnings("ignore", "About .* hold")
    write(dtype, [-1, 0, 100, 101, 50], **attrs)
    assert_missing_as_in_netcdf4(n_missing)


def test_the_valid_range_outlasts_a_nodata_parameter():
    write("i2", [101, 7], options={"fill_value": 7}, valid_max=np.int16(100))
    assert fit("a.nc", 1, nodata=7).n_skipped_ == 180


def test_a_valid_range_in_other_units_is_not_applied():
    write("f4", 50, valid_range=np.float32([0, 100]))
    with xr.open_dataset("a.nc") as dataset, pytest.warns(match="other units. It is ignored"):
        assert fit((dataset["v"] + 273).assign_attrs(dataset["v"].attrs)).n_skipped_ == 0


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("marker", [-3.40282e38, -3.4028235e38, -3.4e38])
def test_a_rounded_float32_marker(dtype, marker):
    values = stripes(dtype=dtype)
    values[:, :10] = np.finfo("f4").min
    assert fit(write_tiff("a.tif", values, nodata=marker)).n_skipped_ == 360
    assert fit(write_tiff("b.tif", values), nodata=marker).n_skipped_ == 360


def test_a_sidecar_counts_in_the_map_as_in_the_fit():
    write_tiff("a.tif", stripes() * (np.arange(30) >= 10)[:, None].astype("u2"))
    notes = '<PAMDataset><Metadata><MDI key="NODATA_VALUES">0 0 0 0</MDI></Metadata></PAMDataset>'
    Path("a.tif.aux.xml").write_text(notes)
    with rasterio.open("a.tif") as given:
        assert_array_equal(mapped("a.tif").read_masks(1), given.dataset_mask())
        assert not given.dataset_mask().all()


@pytest.mark.parametrize(("dtype", "nodata"), [("i2", -9999), ("u2", 65535), ("f4", -9999.9)])
def test_what_rioxarray_clips_or_pads_is_missing(dtype, nodata):
    write_tiff("a.tif", stripes(dtype=dtype), nodata=nodata)
    ring = [TRANSFORM @ corner for corner in [(0, 0), (36, 0), (18, 30), (0, 0)]]
    for change in (
        lambda scene: scene.rio.clip([{"type": "Polygon", "coordinates": [ring]}]),
        lambda scene: scene.rio.reproject("EPSG:32632"),
    ):
        expected = change(rioxarray.open_rasterio("a.tif", masked=True)).isnull().any("band")
        assert expected.any()
        assert_array_equal(fit(change(kx.open_data("a.tif"))).labels_ < 0, expected)


def test_one_bands_nodata_is_data_in_another():
    first, second = stripes(2)
    first[0], second[1] = 500, 500
    files = [write_tiff("B1.tif", first[None], nodata=500), write_tiff("B2.tif", second[None])]
    scene = kx.open_data(files)
    assert_array_equal(fit(scene.rio.write_nodata(scene.rio.nodata)).labels_ < 0, first == 500)


def test_a_range_of_counts_cannot_be_applied_once_they_are_decoded_and_changed():
    write("i2", 50, valid_range=np.int16([0, 100]), scale_factor=0.013)
    with xr.open_dataset("a.nc") as dataset, pytest.warns(match="decoded from. It is ignored"):
        fit(dataset["v"].astype("f4"))


def test_a_range_in_physical_units_on_packed_integers_is_ignored_aloud():
    write("i2", 50, valid_range=np.float32([150, 350]), scale_factor=0.1, add_offset=250.0)
    with pytest.warns(match="other units"):
        assert fit("a.nc").n_skipped_ == 0
