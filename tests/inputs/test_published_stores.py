"""Stores whose makers keep some facts beside an array: EOPF's Sentinel Zarr, and TESSERA."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kexp_dask as kx
from tests.products.deliveries import decoded

COORDS = {"y": 3999995.0 - 10 * np.arange(6), "x": 500005.0 + 10 * np.arange(8)}
GROUP = "measurements/reflectance/r10m"
ENCODING = {"scale_factor": 1e-4, "add_offset": -0.1, "fill_value": 0}
COUNTS = 100 * np.arange(48, dtype="u2").reshape(6, 8)


def eopf(root, attrs, values=COUNTS):
    bands = xr.Dataset(dict.fromkeys(("b02", "b03"), (("y", "x"), values, attrs)), COORDS)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=root), GROUP: bands})
    tree.to_zarr("a.zarr", zarr_format=2)


@pytest.mark.parametrize(
    "root",
    [
        {"other_metadata": {"horizontal_CRS_code": "EPSG:32633"}},
        {"stac_discovery": {"properties": {"proj:epsg": 32633}}},
        {"proj:code": "EPSG:32633"},
    ],
)
def test_the_crs_of_a_root_holds_however_its_arrays_are_named(root, server):
    eopf(root, {})
    scenes = [kx.open_data("a.zarr", variables=["b02", "b03"])]
    for store in "a.zarr", f"{server.url}/a.zarr":
        scenes += [kx.open_data(f"{store}/{GROUP}/b02")]
    scenes += [kx.open_data(f"a.zarr/{GROUP}")]
    assert [scene.rio.crs for scene in scenes] == ["EPSG:32633"] * 4


def test_an_arrays_own_crs_comes_first():
    eopf({"proj:code": "EPSG:32633"}, {"proj:epsg": 32634})
    assert kx.open_data(f"a.zarr/{GROUP}").rio.crs == "EPSG:32634"


@pytest.mark.parametrize("attrs", [ENCODING, {"_eopf_attrs": ENCODING}])
def test_eopf_counts_are_decoded(attrs):
    eopf({"stac_discovery": {"properties": {"proj:epsg": 32633}}}, attrs)
    expected = np.where(COUNTS, COUNTS * 1e-4 - 0.1, np.nan)
    assert_allclose(decoded(kx.open_data(f"a.zarr/{GROUP}")), [expected] * 2, atol=1e-12)


def test_eopf_floats_are_not_decoded_again():
    eopf({"proj:code": "EPSG:32633"}, {"_eopf_attrs": ENCODING}, COUNTS / 1e4)
    assert_allclose(decoded(kx.open_data(f"a.zarr/{GROUP}"))[0], COUNTS / 1e4)


STORED = np.random.default_rng(0).integers(-127, 128, (6, 8, 128)).astype("i1")
SCALES = np.random.default_rng(1).uniform(0.02, 0.1, (6, 8)).astype("f4")
TILE = "grid_0.15_52.05"


@pytest.mark.parametrize("scales", [SCALES, SCALES[..., None], SCALES[..., None] + 0 * STORED])
def test_a_tessera_tile_is_scaled(scales):
    np.save(f"{TILE}.npy", STORED)
    np.save(f"{TILE}_scales.npy", scales)
    assert_allclose(kx.open_data(f"{TILE}.npy"), STORED * SCALES[..., None])


def test_scales_that_are_absent_or_do_not_fit_are_named():
    np.save(f"{TILE}.npy", STORED)
    with pytest.warns(match=f"{TILE}_scales.npy, are not beside it"):
        kx.open_data(f"{TILE}.npy")
    np.save(f"{TILE}_scales.npy", SCALES[1:])
    with pytest.warns(match="does not fit"):
        assert kx.open_data(f"{TILE}.npy").dtype == np.int8


def test_a_tessera_store_is_scaled_and_has_gaps_where_it_has_no_scale():
    scales = SCALES.copy()
    scales[0, :2] = np.nan, np.inf
    stored = np.moveaxis(STORED, -1, 0)
    arrays = {"embeddings": (("band", "y", "x"), stored), "scales": (("y", "x"), scales)}
    xr.Dataset(arrays, COORDS, {"proj:code": "EPSG:32633"}).to_zarr("a.zarr", zarr_format=3)
    for X in "a.zarr", "a.zarr/embeddings", xr.open_zarr("a.zarr"):
        expected = stored * np.where(np.isfinite(scales), scales, np.nan)
        assert_allclose(kx.open_data(X), expected)


def test_other_int8_arrays_are_left_alone():
    np.savez("a.npz", image=STORED, scales=SCALES)
    assert_allclose(kx.open_data("a.npz"), STORED)


def test_predict_scales_a_tile_too():
    np.save("a.npy", STORED)
    np.save("a_scales.npy", SCALES)
    scaled = kx.fit("a.npy", 3, random_state=0)
    assert_allclose(scaled.predict("a.npy"), scaled.predict(STORED * SCALES[..., None]))
