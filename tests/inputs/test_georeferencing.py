import warnings
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

import kexp_dask as kx
from tests.inputs.scenes import TRUTH, fit, mapped, stripes, write_netcdf
from tests.io.scenes import CRS, TRANSFORM, on_grid, write_tiff

ROWS, COLUMNS = np.arange(30.0), np.arange(36.0)
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
    "standard_parallel": [25.0, 60.0],
    "false_easting": 0.0,
    "false_northing": 0.0,
}
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -89.5,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}
SPHEROID = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}


def on_globe(raster):
    """The longitude and latitude of two corners."""
    to_degrees = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 4326, always_xy=True)
    return to_degrees.transform(*raster.xy([0, 29], [0, 35]))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("y", "x", "units", "mapping"),
    [
        (-120 - ROWS, -778.25 + COLUMNS, "km", LAMBERT),
        (-120e3 + 1e3 * ROWS, 1e3 * COLUMNS, "m", LAMBERT),
        (0.1264 - 0.00028 * ROWS, -0.0349 + 0.00028 * COLUMNS, "rad", GEOSTATIONARY),
    ],
)
def test_coordinates_in_other_units_lie_where_gdal_puts_them(y, x, units, mapping, dtype):
    write_netcdf("a.nc", y.astype(dtype), x.astype(dtype), units, mapping | SPHEROID)
    with rasterio.open("NETCDF:a.nc:v") as given, xr.open_dataset("a.nc") as dataset:
        for X in "a.nc", dataset, kx.open_data("a.nc"):
            assert_allclose(on_globe(mapped(X)), on_globe(given), atol=1e-3)
    kx.write_labels(fit("a.nc").labels_, "map.zarr", n_clusters=3)
    assert_allclose(sorted(mapped("map.zarr", "b.tif").bounds), sorted(mapped("a.nc").bounds))


def test_a_false_easting_in_km():
    write_netcdf("a.nc", -ROWS, 400 + COLUMNS, "km", LAMBERT | {"false_easting": 400.0})
    with pytest.warns(match="false easting"):
        assert_allclose(np.array(on_globe(mapped("a.nc")))[:, 0], [-100, 42.5])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("first", "west"), [(358.55, -1.5), (178.55, 178.5), (200.05, -160)])
def test_longitudes_that_wrap(first, west, dtype):
    x = first + 0.1 * COLUMNS
    x = x % 360 if first > 180 else (x + 180) % 360 - 180
    write_netcdf("a.nc", 50 - 0.1 * ROWS, x.astype(dtype), dims=("lat", "lon"))
    written = mapped("a.nc")
    assert written.crs == "EPSG:4326"
    assert written.transform.almost_equals(Affine(0.1, 0, west, 0, -0.1, 50.05), 1e-4)
    assert_array_equal(written.read(1), TRUTH)


@pytest.mark.parametrize("stale", ["699960 20 0 5000040 -20 0", "0 20 5 0 5 -20", "9 20 0 9 0 -20"])
def test_coordinates_beat_a_stale_geotransform(stale):
    mapping = {"spatial_ref": pyproj.CRS(CRS).to_wkt(), "GeoTransform": stale}
    write_netcdf("a.nc", 4974890 - 20 * ROWS, 733210 + 20 * COLUMNS, "m", mapping)
    assert mapped("a.nc").transform == Affine(20, 0, 733200, 0, -20, 4974900)


def test_a_crs_in_attributes_with_x_before_y_as_in_xee():
    scene = on_grid(stripes()).drop_vars("spatial_ref").rename(x="X", y="Y").drop_encoding()
    native = {"crs": CRS, "crs_transform": [30, 0, 5, 0, -30, 5]}
    bands = {f"B{n}": band.T.assign_attrs(native) for n, band in enumerate(scene)}
    written = mapped(xr.Dataset(bands))
    assert (written.crs, written.transform.almost_equals(TRANSFORM)) == (CRS, True)
    assert_array_equal(written.read(1), TRUTH)


@pytest.mark.parametrize("opener", [kx.open_data, rioxarray.open_rasterio])
@pytest.mark.parametrize("step", [1, 2, -1])
def test_a_window_of_a_rotated_raster(opener, step):
    turned = TRANSFORM @ Affine.rotation(30)
    window = opener(write_tiff("a.tif", stripes(), transform=turned))[:, 20::step, 5:]
    assert_allclose(mapped(window).xy(3, 4), turned @ (9.5, 20.5 + 3 * step), atol=1e-6)
    kx.write_labels(fit(window).labels_, "map.zarr", n_clusters=3)
    again = mapped(kx.open_data("map.zarr")[:, 1:], "again.tif")
    assert_allclose(again.xy(2, 4), turned @ (9.5, 20.5 + 3 * step), atol=1e-6)


def test_a_window_that_rioxarray_cuts_is_moved_once():
    warnings.filterwarnings("ignore", "Transform that is non-rectilinear")
    turned = TRANSFORM @ Affine.rotation(30)
    scene = kx.open_data(write_tiff("a.tif", stripes(), transform=turned))
    window = scene.rio.isel_window(rasterio.windows.Window(5, 20, 31, 10))
    assert mapped(window).transform.almost_equals(turned @ Affine.translation(5, 20))


def test_rpcs_and_control_points_follow_a_window():
    one, nothing = [1.0] + [0.0] * 19, [0.0] * 17
    centres = {"lat_off": 50, "long_off": 8, "line_off": 15, "samp_off": 18, "height_off": 0}
    scales = {
        "lat_scale": 1,
        "long_scale": 1,
        "line_scale": 15,
        "samp_scale": 18,
        "height_scale": 9,
    }
    terms = {"line_num_coeff": [0, 0, -1, *nothing], "samp_num_coeff": [0, 1, 0, *nothing]}
    rpcs = RPC(**centres, **scales, **terms, line_den_coeff=one, samp_den_coeff=one)
    write_tiff("rpc.tif", stripes(), crs=None, transform=None, rpcs=rpcs)
    gcps = [GroundControlPoint(r, c, 10 * c + r, -10 * r) for r, c in [(0, 0), (0, 36), (30, 0)]]
    write_tiff("gcp.tif", stripes(), transform=None, gcps=gcps)

    found = mapped(kx.open_data("rpc.tif")[:, 10::2, 5:]).rpcs
    assert_allclose(RPCTransformer(found).xy(3, 4), RPCTransformer(rpcs).xy(16, 9), atol=1e-6)
    found, crs = mapped(kx.open_data("gcp.tif")[:, 10::2, 5:]).gcps
    assert_allclose(GCPTransformer(found).xy(3, 4), GCPTransformer(gcps).xy(16, 9))
    assert crs == CRS


@pytest.mark.parametrize("cog", [False, True])
def test_a_crs_that_geotiff_keys_cannot_hold_goes_beside_the_map(cog):
    pole = {"grid_north_pole_latitude": 37.5, "grid_north_pole_longitude": 177.5}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    write_netcdf("a.nc", -ROWS, COLUMNS, mapping=pole, dims=("rlat", "rlon"))
    with pytest.warns(match=r"map\.tif\.aux\.xml: keep"):
        written = mapped("a.nc", cog=cog)
    assert_allclose(np.array(on_globe(written))[:, 0], [-2.5, 52.5], atol=1e-6)
    assert mapped(on_grid(stripes())).crs == CRS
    assert not Path("map.tif.aux.xml").exists()


def test_2d_coordinates_are_warned_of_before_the_fit_and_kept_in_zarr(kexp):
    row, column = np.indices(TRUTH.shape)
    where = {"lat": (("j", "i"), 40 + row + 0.1 * column), "lon": (("j", "i"), column**1.1)}
    xr.Dataset({"v": (("j", "i"), stripes(1)[0])}, where).to_netcdf("a.nc")
    said = kexp("fit", "a.nc", "-k", 3, "-o", "a.tif", "--verbose").err
    assert said.index("lat and lon. Write .zarr") < said.index("sampling")
    assert not kexp("fit", "a.nc", "-k", 3, "-o", "a.zarr").err
    assert_array_equal(xr.open_zarr("a.zarr")["labels"]["lon"], where["lon"][1])


def test_a_crs_that_was_left_behind_is_pointed_out():
    on_grid(stripes()).to_dataset(name="v").to_netcdf("a.nc")
    with xr.open_dataset("a.nc") as dataset:
        assert mapped(dataset).crs == CRS
        with pytest.warns(match="decode_coords='all'"):
            mapped(dataset["v"].drop_vars("spatial_ref", errors="ignore")[:, ::2])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_group_over_http(server, zarr_format):
    scene = on_grid(stripes()).to_dataset(name="v")
    scene.to_zarr("a.zarr", zarr_format=zarr_format, consolidated=False)
    scene.to_zarr("b.zarr", zarr_format=zarr_format, consolidated=True)
    with pytest.raises(ValueError, match="name them with variables"):
        kx.open_data(f"{server.url}/a.zarr")
    for name, options in ("a.zarr/v", {}), ("a.zarr", {"variables": "v"}), ("b.zarr", {}):
        written = mapped(kx.open_data(f"{server.url}/{name}", **options))
        assert (written.crs, written.transform) == (CRS, TRANSFORM)


def test_rioxarray_can_reproject_what_was_in_km():
    write_netcdf("a.nc", -ROWS, COLUMNS, "km", LAMBERT)
    west, _, _, north = kx.open_data("a.nc").rio.transform_bounds(4326)
    assert_allclose([west, north], [-100.006, 42.505], atol=1e-3)
    assert kx.open_data("a.nc").rio.resolution() == (1000, -1000)


def test_a_window_without_coordinates_is_pointed_out():
    scene = rioxarray.open_rasterio(write_tiff("a.tif", stripes()), parse_coordinates=False)
    with pytest.warns(match="if it was cut"):
        mapped(scene[:, 5:])
