import weakref

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from kexp_dask.extremes import ExtremesKMeans, ExtremesKMedoids, make_scenario, tail_features
from kexp_dask.io import write_labels
from tests.extremes.reference import assert_features

Y = make_scenario("C", 400, random_state=0)[0]
DATES = pd.date_range("2001-01-01", periods=400)
FRAME = pd.DataFrame(Y.T, DATES, [f"s{number}" for number in range(30)])
CUBE = xr.DataArray(
    Y.T.reshape(400, 5, 6),
    {"time": DATES, "lat": np.arange(50.0, 45, -1), "lon": np.arange(6.0)},
    name="rain",
)


def flat(features):
    return features.stack(series=["lat", "lon"]).transpose("series", ...)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1],
        FRAME.sample(frac=1, random_state=0),
        FRAME[::-1].reset_index(),
        FRAME.set_axis(DATES.strftime("%d/%m/%Y"))[::-1],
        FRAME.tz_localize("UTC").astype("Float64"),
        FRAME.to_period("D"),
        dd.from_pandas(FRAME, 3),
    ],
)
def test_a_frame_has_a_series_in_each_column_in_any_time_order(frame):
    features = tail_features(frame)
    assert_features(features, Y)
    assert features["series"].values.tolist() == list(FRAME)
    assert list(features["time"].values[[0, 50, -1]]) == list(DATES[[0, 199, -1]])


@pytest.mark.parametrize(
    "cube",
    [
        CUBE,
        CUBE[::-1].chunk(time=70),
        CUBE.transpose("lat", "time", "lon").chunk(lat=2, time=150),
        CUBE.rename(time="valid_time").to_dataset(),
        CUBE.convert_calendar("noleap")[::-1],
    ],
)
def test_cubes(cube):
    assert_features(flat(tail_features(cube)), Y)


def test_paths_and_zarr_arrays(tmp_path):
    FRAME[::-1].to_csv(tmp_path / "table.csv", index_label="date")
    assert_features(tail_features(tmp_path / "table.csv"), Y)
    array = zarr.create_array(tmp_path / "bare.zarr", data=Y, chunks=(7, 90))
    assert_features(tail_features(array), Y)
    assert_features(tail_features(tmp_path / "bare.zarr"), Y)


def test_masks():
    is_gap = np.random.default_rng(0).random(Y.shape) < 0.2
    masked, expected = np.ma.array(Y, mask=is_gap), np.where(is_gap, np.nan, Y)
    assert_features(tail_features(masked), expected)
    assert_features(tail_features(da.from_array(masked, (9, 70), asarray=False)), expected)
    cube = CUBE.assign_coords(valid_mask=(CUBE.dims, ~is_gap.T.reshape(CUBE.shape)))
    assert_features(flat(tail_features(cube.chunk(time=70))), expected)


@pytest.mark.parametrize("name", ["cube.zarr", "cube.nc"])
def test_a_packed_cube_gives_a_georeferenced_map(tmp_path, name):
    rasterio = pytest.importorskip("rasterio")
    cube, path = CUBE.clip(-100, 100).where(CUBE.lat + CUBE.lon > 46)[::-1], tmp_path / name
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": 32767}
    cube.encoding = packing
    cube.to_netcdf(path) if name.endswith("nc") else cube.chunk(time=50).to_zarr(
        path, zarr_format=2
    )
    decoded = xr.load_dataarray(path).values[::-1].reshape(400, 30).T

    with pytest.warns(UserWarning, match="1 of 30 series"):
        model = ExtremesKMedoids(3, n_init=3, random_state=0).fit(path)
    assert_features(flat(model.features_), decoded)
    np.testing.assert_allclose(model.medoids_, decoded[model.medoid_indices_])
    np.testing.assert_array_equal(model.medoids_["lon"], model.medoid_indices_ % 6)
    write_labels(model.labels_, tmp_path / "map.tif", n_clusters=3)
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.crs.to_epsg() == 4326
        assert raster.xy(1, 2) == (2, 49)
        np.testing.assert_array_equal(raster.read(1).astype(np.int8), model.labels_)


def test_the_bands_of_a_raster_are_steps_of_time(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    stored = CUBE.values[:40].clip(0, 200).astype("uint8")
    scales, offsets = np.linspace(1, 2, 40), np.arange(40.0)
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(30, -30), "nodata": 0}
    with rasterio.open(tmp_path / "y.tif", "w", "GTiff", 6, 5, 40, dtype="uint8", **profile) as out:
        out.write(stored)
        out.scales, out.offsets = scales, offsets
    expected = np.where(stored, stored, np.nan).reshape(40, 30).T * scales + offsets
    features = tail_features(tmp_path / "y.tif").rename(y="lat", x="lon")
    assert_features(flat(features), expected)


def chunked_by_time(read):
    chunks = ((30,), (40,) * 10)
    return da.map_blocks(
        lambda block_id=None: read(Y[:, 40 * block_id[1] :][:, :40].copy()),
        chunks=chunks,
        meta=np.empty((0, 0)),
    )


def test_a_fit_reads_each_chunk_once_and_holds_one_at_a_time():
    chunks, n_alive = [], []

    def read(chunk):
        n_alive.append(sum(each() is not None for each in chunks))
        chunks.append(weakref.ref(chunk))
        return chunk

    model = ExtremesKMeans(3, n_init=3, cache=False).fit(chunked_by_time(read))
    assert model.labels_.compute().shape == (30,)
    assert_features(model.features_, Y)
    assert n_alive == [0] * 10


def test_a_failed_read_is_tried_again():
    failures = [OSError("busy")]

    def read(chunk):
        if failures:
            raise failures.pop()
        return chunk

    assert_features(tail_features(chunked_by_time(read)), Y)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (CUBE.values, "Set time_dim"),
        (xr.Dataset({"a": CUBE, "b": CUBE}), "select one of a, b"),
        (CUBE.expand_dims(band=["a", "b"]), "several variables or bands"),
        (pd.concat([FRAME, FRAME[:1]]), "repeated time, 2001-01-01"),
        (FRAME.assign(note="x"), "unlike note"),
        (Y.astype(complex), "real numbers"),
        (Y[:0], "empty"),
    ],
)
def test_bad_input(bad, message):
    with pytest.raises(ValueError, match=message):
        tail_features(bad)
