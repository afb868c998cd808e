import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform

import kexp_dask as kx
from kexp_dask.inputs.scenes import joining
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.io.scenes import on_grid
from tests.products.deliveries import (
    CLEAR,
    CORNER,
    CRS,
    decoded,
    item_of,
    landsat,
    save_json,
    write,
)

DATES = ["2020-07-03", "2020-06-01", "2020-06-17", "2020-08-04"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(joining, "_LEAST_SIDE", 16)
    monkeypatch.setattr(joining, "_CHUNK_BYTES", 16 * 16 * 6 * 4)


@pytest.fixture
def cloudy():
    """Four folders, and their reflectances with NaN under the clouds."""
    clouds = np.random.default_rng(0).random((4, *TRUTH.shape)) < 0.5
    made = [landsat("LC08", d, CLEAR + 8 * clouds[n], n) for n, d in enumerate(DATES)]
    values = np.array([stored * 2.75e-5 - 0.2 for _, stored in made])
    return [name for name, _ in made], np.where(clouds[:, None], np.nan, values)


def test_mosaic_median_and_stack_equal_numpy(cloudy):
    names, dates = cloudy
    warnings.filterwarnings("ignore", "All-NaN")
    first = np.take_along_axis(dates, np.isfinite(dates).argmax(axis=0)[None], 0)[0]
    expected = {"mosaic": first, "median": np.nanmedian(dates, axis=0)}
    expected["stack"] = np.concatenate(dates[np.argsort(DATES)])
    items = save_json("items.json", {"features": list(map(item_of, names))})
    for join, values in expected.items():
        for X in names, items:
            scene = kx.open_data(X, join=join)
            assert_allclose(decoded(scene), values, atol=1e-7)
    assert scene["band"].values[[0, 1, 6]].tolist() == [
        *("blue:2020-06-01", "green:2020-06-01", "blue:2020-06-17")
    ]
    assert float(scene["cloud_share"]) == pytest.approx(np.isnan(dates).mean())
    with pytest.raises(ValueError, match=r"4 scenes.*--join"):
        kx.open_data(items)


def test_a_model_repeats_its_join_and_each_block_is_read_once(cloudy, reads):
    model = fit(kx.open_data(cloudy[0], join="median"), cache=False, sample_size=50)
    labels = model.labels_.compute()
    assert len(reads) == len(set(reads)) == 4 * 7 * 6
    assert_array_equal(model.predict(cloudy[0]), labels)


def test_tiles_of_one_pass_are_one_date_whatever_their_sensor_calls_its_bands():
    west, stored = landsat("LC08")
    east, _ = landsat("LE07", transform=CORNER @ Affine.translation(30, -4))
    scene = kx.open_data([west, east], join="stack")
    assert (scene.shape, scene.rio.transform()) == ((6, 34, 66), CORNER @ Affine.translation(0, -4))
    assert_allclose(scene[:, 4:, :36], stored * 2.75e-5 - 0.2, atol=1e-7)
    assert_allclose(scene[:, :30, 36:], stored[..., 6:] * 2.75e-5 - 0.2, atol=1e-7)
    assert scene[:, :4, :30].isnull().all()


def test_a_mosaic_across_utm_zones_is_what_gdal_warps():
    near_edge = Affine(30, 0, 769_000, 0, -30, 4_000_000)
    (x,), (y,) = transform(CRS, "EPSG:32634", [769_900], [4_000_000])
    write("west.tif", stripes(), near_edge)
    write("east.tif", stripes() + 7, Affine(30, 0, x, 0, -30, y), "EPSG:32634")
    scene = kx.open_data(["west.tif", "east.tif"], join="mosaic")
    grid = {"crs": CRS, "transform": scene.rio.transform(), "nodata": 0, "tolerance": 1e-6}
    grid |= {"width": scene.sizes["x"], "height": scene.sizes["y"]}
    west, east = (WarpedVRT(rasterio.open(f), **grid).read() for f in ("west.tif", "east.tif"))
    assert np.count_nonzero(east[0]) == pytest.approx(TRUTH.size, rel=0.01)
    assert np.mean(scene.fillna(0) == np.where(west, west, east)) > 0.999


def test_band_files_of_several_scenes_are_told_apart_by_their_codes():
    values = stripes(2)
    files = [
        write(f"{day}_B{n}.tif", values[n] + shift)
        for day, shift in (("may", 0), ("june", 10))
        for n in (0, 1)
    ]
    assert_array_equal(kx.open_data(files, join="median"), values + 5)
    names = kx.open_data(files, join="stack")["band"].values.tolist()
    assert names == ["B0:may", "B1:may", "B0:june", "B1:june"]
    with pytest.raises(ValueError, match="has the bands 1, 2, 3"):
        kx.open_data([write("a.tif", values), write("b.tif", stripes(3))], join="mosaic")


def test_loose_bands_on_different_grids():
    fine, coarse = stripes(1)[0], stripes(2)[1, ::2, ::2]
    files = [write("B04.tif", fine), write("B11.tif", coarse[:, :-1], CORNER @ Affine.scale(2))]
    with pytest.raises(ValueError, match=r"not on the grid.*--resolution"):
        kx.open_data(files)
    finest = decoded(kx.open_data(files, resolution="finest"))
    assert_array_equal(finest[1, :, :-2], coarse.repeat(2, 0).repeat(2, 1)[:, :-2])
    assert np.isnan(finest[:, :, -2:]).all()
    means = fine.reshape(15, 2, 18, 2).mean(axis=(1, 3))
    assert_allclose(decoded(kx.open_data(files, resolution="coarsest"))[0], means[:, :-1], atol=0.5)
    assert fit(kx.open_data(files, resolution="finest")).predict(files).shape == TRUTH.shape
    for wrong in 0, -5, "fine", True, 1e-9:
        with pytest.raises(ValueError, match="resolution"):
            kx.open_data(files, resolution=wrong)


def test_netcdf_files_along_time_with_a_scale_of_their_own():
    cube = on_grid(stripes(5, "f4"), ("time", "y", "x")).rename("ndvi")
    cube = cube.assign_coords(time=pd.date_range("2020", periods=5, freq="MS"))
    cube[1, :3] = np.nan
    parts = {"b.nc": cube[2:4], "a.nc": cube[:2], "c.nc": cube[4]}
    for scale, (name, part) in zip([0.1, 0.2, 0.25], parts.items(), strict=True):
        encoding = {"ndvi": {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}}
        part.to_netcdf(name, encoding=encoding)
    scene = kx.open_data(list(parts))
    assert_array_equal(scene["time"], cube["time"])
    assert_allclose(decoded(scene)[0], cube, atol=0.13)
    assert fit(list(parts), feature_dim="time").n_features_in_ == 5
    assert_allclose(kx.open_data(list(parts), join="median")[0], cube.median("time"), atol=0.13)
    assert kx.open_data(list(parts), join="stack")["band"][4] == "ndvi:2020-05-01"

    cube[:1].to_netcdf("again.nc")
    cube.assign_coords(x=cube.x + 10).to_netcdf("moved.nc")
    xr.Dataset({"evi": cube}).to_netcdf("other.nc")
    for name, reason in ("again", "more than one"), ("moved", "x differs"), ("other", "has evi"):
        with pytest.raises(ValueError, match=reason):
            kx.open_data(["a.nc", f"{name}.nc"])
