import pickle
import shutil

import dask.array as da
import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from kexp_dask.io import lazy, open_data
from tests.io.scenes import CRS, TRANSFORM, cut_short, missing, on_grid, random_scene

VALUES = random_scene(dtype="int16")
SAVERS = {
    "v2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "v3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
    "hdf5.nc": lambda data, path: data.to_netcdf(path),
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 20_000)


def save(data, path):
    SAVERS[path.name](data, path)
    return path


@pytest.mark.parametrize("name", SAVERS)
def test_array_with_bands(tmp_path, name):
    scene = on_grid(VALUES).assign_attrs(_FillValue=np.int16(7), scale_factor=0.5, add_offset=3.0)
    path = save(scene.to_dataset(name="scene"), tmp_path / name)
    array = pickle.loads(pickle.dumps(open_data(path)))
    assert_array_equal(array.values, VALUES, strict=True)
    assert array.chunks[0] == (3,)
    assert array["band"].values.tolist() == [1, 2, 3]
    assert_array_equal([array["scale_factor"], array["add_offset"]], [[0.5] * 3, [3] * 3])
    assert_array_equal(missing(array), (VALUES == 7).any(axis=0))
    assert array.rio.crs == CRS
    assert array.rio.transform().almost_equals(TRANSFORM)
    assert_array_equal(open_data(path, bands=[3, 1]), VALUES[[2, 0]])


@pytest.mark.parametrize("name", SAVERS)
def test_variables_as_features(tmp_path, name):
    time = np.array(["2020-01-01", "2020-02-01", "2020-03-01"], "M8[ns]")
    cube = on_grid(VALUES, ("time", "y", "x")).assign_coords(time=time)
    other = (cube + 1).astype("float32").transpose("x", "time", "y")
    other.attrs = {"_FillValue": np.float32(5), "scale_factor": 2.0}
    path = save(xr.Dataset({"B2": cube, "B10": other}), tmp_path / name)
    array = open_data(path, variables=["B2", "B10"])
    assert array.dims == ("band", "time", "y", "x")
    assert_array_equal(array, [VALUES, VALUES + 1])
    assert_array_equal(array["time"], time)
    unwritten = netCDF4.default_fillvals["i2"] if name.endswith(".nc") else np.nan
    assert_array_equal([array["nodata"], array["scale_factor"]], [[unwritten, 5], [1, 2]])
    assert sorted(open_data(path)["band"].values) == ["B10", "B2"]
    assert open_data(path, variables=["B2"]).shape == (1, *VALUES.shape)
    with pytest.raises(ValueError, match=r"no variable B3.*B2 \(time: 3, y: 70, x: 90\)"):
        open_data(path, variables=["B3"])


@pytest.mark.parametrize("name", SAVERS)
def test_bands_split_into_variables_keep_their_nodata(tmp_path, name):
    scene = on_grid(VALUES).assign_coords(band=["a", "b", "c"]).assign_attrs(_FillValue=0)
    array = open_data(save(scene.to_dataset("band"), tmp_path / name), bands=["a", "b", "c"])
    assert_array_equal(missing(array), (VALUES == 0).any(axis=0))


def test_group_of_unlike_arrays_lists_them_and_opens_each(tmp_path):
    scene = on_grid(VALUES).assign_coords(band=["red", "green", "blue"])
    cube = on_grid(VALUES, ("time", "y", "x")).assign_attrs(nodata=3)
    path = save(xr.Dataset({"scene": scene, "cube": cube}), tmp_path / "v2.zarr")
    with pytest.raises(ValueError, match=r"together.*cube \(time.*scene \(band"):
        open_data(path)
    array = open_data(path / "scene", bands=["blue"])
    assert_array_equal(array, VALUES[2:])
    assert_array_equal(array["x"], scene["x"])
    assert array.rio.crs == CRS
    assert open_data(path / "cube").dims == ("time", "y", "x")
    assert open_data(path / "cube").attrs == {"nodata": 3}


def test_opened_raster_survives_a_trip_through_zarr(data_dir, tmp_path):
    for name in ("RGBA.byte.tif", "cog_scale.tif"):
        scene = open_data(data_dir / name).load()
        scene.to_dataset(name="scene").to_zarr(tmp_path / "a.zarr", mode="w", zarr_format=2)
        xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), scene)


def test_climate_cube(data_dir):
    array = open_data(data_dir / "bcsd_obs_1999.nc")
    with xr.open_dataset(data_dir / "bcsd_obs_1999.nc") as expected:
        assert_array_equal(missing(array), expected.to_dataarray().isnull().any("variable"))
        assert_array_equal(array["time"], expected["time"])
    assert array.rio.crs == "EPSG:4326"


def test_unsigned_bytes_with_two_missing_values(tmp_path):
    attrs = {"_Unsigned": "true", "_FillValue": np.int8(-1), "missing_value": np.int8(-2)}
    stored = np.array([[1, -56, -1, -2]], "int8")
    data = xr.Dataset({"a": (("y", "x"), stored, attrs)})
    array = open_data(save(data, tmp_path / "classic.nc"))
    assert array.values[0, 0, :2].tolist() == [1, 200]
    assert missing(array).tolist() == [[False, False, True, True]]


def test_zero_is_data_although_it_is_the_fill_value(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("a", data=VALUES, attributes={"_ARRAY_DIMENSIONS": ["band", "y", "x"]})
    with pytest.warns(UserWarning, match="nodata=0"):
        assert not missing(open_data(tmp_path / "a.zarr")).any()


def test_bare_zarr_is_a_plain_array_in_whole_shards(tmp_path):
    rows = random_scene((9000, 4))
    stored = zarr.create_array(tmp_path / "rows", data=rows, chunks=(100, 1), shards=(700, 2))
    array = open_data(tmp_path / "rows")
    assert isinstance(array, da.Array)
    assert array.chunksize == (2100, 4)
    assert_array_equal(array.compute(), rows, strict=True)
    stored.attrs["nodata"] = 7
    assert_array_equal(missing(open_data(tmp_path / "rows")), (rows == 7).any(axis=1))


@pytest.mark.parametrize("fraction", [0, 0.5])
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"compressors": None},
        {"shards": (3, 40, 90)},
        {"shards": {"shape": (3, 40, 90), "index_location": "start"}},
    ],
)
def test_damaged_chunk_is_never_read_as_fill(tmp_path, layout, fraction):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(3, 20, 90), **layout)
    cut_short(tmp_path / "a.zarr/c/0/1/0", fraction)
    with pytest.raises(OSError, match=r"a\.zarr"):
        open_data(tmp_path / "a.zarr").compute()


def test_vanished_store_is_never_read_as_fill(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES)
    array = open_data(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(OSError, match=r"a\.zarr"):
        array.compute()


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_truncated_netcdf_is_an_error(tmp_path, form):
    on_grid(VALUES).to_netcdf(tmp_path / "a.nc", format=form, engine="netcdf4")
    assert_array_equal(open_data(tmp_path / "a.nc"), VALUES)
    cut_short(tmp_path / "a.nc", 0.99)
    with pytest.raises(OSError, match=r"a\.nc"):
        open_data(tmp_path / "a.nc").compute()


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(9000, 4), (70, 90, 3), (3, 70, 90)])
def test_npy(tmp_path, shape, order, remote):
    values = random_scene(shape)
    path = f"{'memory://' if remote else ''}{tmp_path}/a.npy"
    with fsspec.open(path, "wb") as file:
        np.save(file, np.asarray(values, ">u2", order))
    array = open_data(path)
    assert array.npartitions > 1
    assert len(pickle.dumps(array)) < values.nbytes / 5
    assert_array_equal(array.compute(), values, strict=True)


def test_unusable_npy(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="only real numbers"):
        open_data(path)
    np.save(path, VALUES)
    cut_short(path)
    with pytest.raises(OSError, match=r"a\.npy.*bytes"):
        open_data(path)


def test_npz_gives_its_cube(tmp_path):
    cube = random_scene((20, 30, 4))
    np.savez_compressed(path := tmp_path / "a.npz", truth=cube[..., 0], cube=cube)
    assert_array_equal(open_data(path, bands=[4, 2]), cube[..., [3, 1]])
    with pytest.raises(ValueError, match=r"truth \(20, 30\)"):
        open_data(path, variables=["other"])
