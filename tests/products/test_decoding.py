"""open_data(decode=True), and what becomes of masks and scales without it."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import CLEAR, TRUTH, landsat, write

IS_CLOUD = np.arange(30)[:, None] + 0 * TRUTH < 7


def cloudy():
    name, counts = landsat(quality=np.where(IS_CLOUD, 0b1000, CLEAR))
    return name, np.where(IS_CLOUD, np.nan, counts * 2.75e-5 - 0.2)


def fit(X, n_clusters=3, **params):
    return kx.fit(X, n_clusters, random_state=0, **params)


def embeddings(shape):
    vectors = np.random.default_rng(0).normal(size=(64, *shape))
    vectors /= np.linalg.norm(vectors, axis=0)
    stored = np.rint(np.sign(vectors) * np.sqrt(np.abs(vectors)) * 127.5).astype("i1")
    return stored, np.sign(stored) * (stored / 127.5) ** 2


def test_a_product_is_decoded_to_reflectance_with_nan_for_clouds():
    name, expected = cloudy()
    scene = kx.open_data(name, decode=True)
    assert scene.dtype == np.float32
    assert not {"valid_mask", "scale_factor", "add_offset", "nodata"} & scene.coords.keys()
    assert_allclose(scene, expected, atol=1e-7)
    assert_array_equal(fit(scene).labels_, fit(name).labels_)
    assert_array_equal(kx.open_data(kx.open_data(name), decode=True), scene)


def test_masks_and_undeclared_gaps_are_nan_too():
    values = np.stack([TRUTH, TRUTH + 5]).astype("i4")
    scene = kx.open_data(write("a.tif", values), decode=True, nodata=0, exclude=IS_CLOUD)
    assert scene.dtype == np.float32
    assert_array_equal(scene, np.where(IS_CLOUD | (values == 0), np.nan, values))


def test_bare_numbers_and_tables_are_decoded():
    stored, vectors = embeddings((9,))
    np.save("a.npy", stored.T)
    assert_allclose(kx.open_data("a.npy", decode=True), vectors.T, atol=1e-7)
    pd.DataFrame({"a": [1, None]}).to_parquet("a.parquet")
    assert kx.open_data("a.parquet", decode=True).compute()["a"].dtype == np.float32


def saved(scene):
    scene.rio.to_raster("saved.tif")
    return "saved.tif"


def as_zarr(scene):
    scene.drop_vars("valid_mask", errors="ignore").to_dataset(name="v").to_zarr(
        "saved.zarr", zarr_format=2
    )
    return "saved.zarr"


STEPS = [
    saved,
    as_zarr,
    lambda scene: rioxarray.open_rasterio(saved(scene)),
    lambda scene: scene.rio.reproject(scene.rio.crs),
    lambda scene: scene.reset_coords(drop=True).to_dataset("band"),
]


@pytest.mark.parametrize("step", STEPS)
def test_clouds_that_come_back_get_a_warning_unless_they_are_nan(step):
    name, _ = cloudy()
    with pytest.warns(match="lost the mask.*decode=True"):
        fit(step(kx.open_data(name)), scale="standard")


@pytest.mark.parametrize("step", STEPS)
def test_decoded_clouds_never_come_back(step):
    assert fit(step(kx.open_data(cloudy()[0], decode=True))).n_skipped_ == IS_CLOUD.sum()


def test_a_coarser_pixel_with_any_cloud_stays_out():
    with pytest.warns(match="has a scale_factor"):
        labels = fit(kx.open_data(cloudy()[0]).coarsen(y=3, x=3).mean()).labels_
    assert_array_equal(labels < 0, IS_CLOUD.reshape(10, 3, 12, 3).any(axis=(1, 3)))


@pytest.mark.parametrize("formula", [lambda a, b: (a - b) / (a + b), lambda a, b: 9.0 * a / b])
def test_an_index_of_counts_never_takes_their_scale(formula):
    scene = kx.open_data(landsat()[0]).drop_vars(["wavelength", "band_description"])
    with xr.set_options(keep_attrs=True):
        index = formula(scene.sel(band="nir"), scene.sel(band="red")).expand_dims(band=["mine"])
        both = xr.concat([scene.sel(band=["red"]), index], "band", coords="all")
    with pytest.warns(match="looks computed"):
        centre = fit(both, 1, tau=0.5, scale="standard").cluster_centers_[0]
    assert_allclose(centre, [scene.sel(band="red").mean() * 2.75e-5 - 0.2, index.mean()])


@pytest.mark.parametrize("join", [None, "median"])
def test_embeddings_are_decoded_before_they_are_averaged(join):
    stored, vectors = embeddings((8, 8))
    paths = [write(f"a_{year}.tif", stored, nodata=-128) for year in (2020, 2021)]
    found = kx.open_data(paths if join else paths[0], resolution=120, join=join)
    assert_allclose(found, vectors.reshape(64, 2, 4, 2, 4).mean(axis=(2, 4)), atol=1e-6)


@pytest.mark.parametrize("chunks", [10, 15, 30])
def test_whether_values_are_embeddings_does_not_hang_on_the_chunks(chunks):
    stored, vectors = (np.moveaxis(each, 0, -1) for each in embeddings((30, 30)))
    stored[3:] = -128
    model = fit(da.from_array(stored, (chunks, chunks, 64)), 1, tau=0.5)
    assert_allclose(model.cluster_centers_[0], vectors[:3].mean(axis=(0, 1)), atol=1e-6)


def test_a_model_never_guesses_again():
    stored, vectors = (each.T for each in embeddings((50,)))
    model = fit(stored)
    assert_allclose(model.transform(stored[:5] // 2), model.transform(halved(stored[:5])), 1e-5)
    assert_array_equal(model.predict(vectors), model.labels_)
    model = fit((stored > 0).astype("i1"))
    assert_allclose(model.transform(stored), model.transform(stored.astype("f4")))


def halved(stored):
    return np.sign(stored // 2) * (stored // 2 / 127.5) ** 2


@pytest.mark.parametrize("given", [pd.DataFrame({"a": [1]}), np.ones((3, 2))])
def test_open_data_says_what_it_was_given(given):
    with pytest.raises(ValueError, match=f"was given a {type(given).__name__}"):
        kx.open_data(given)
