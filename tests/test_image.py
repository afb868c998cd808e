import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import mean_squared_error

import kexp_dask as kx
from kexp_dask.image import isolate, mse, psnr, repaint


@pytest.fixture(scope="module")
def picture():
    pixels = np.random.default_rng(0).integers(1, 256, (20, 30, 3), dtype=np.uint8)
    pixels[:4, :5, 1] = 0
    return pixels


@pytest.fixture(scope="module")
def scene(picture):
    """The picture as (y, band, x), with nodata and a scale for each band."""
    coords = {
        "band": ["r", "g", "b"],
        "x": np.arange(30) * 10.0,
        "scale_factor": ("band", [0.5, 1.0, 2.0]),
    }
    array = xr.DataArray(picture, coords, ("y", "x", "band"), "scene", {"nodata": 0})
    return array.transpose("y", "band", "x")


def painted(model):
    labels = np.asarray(model.labels_)
    return np.where(labels[..., None] < 0, np.nan, model.cluster_centers_[labels])


def no_computing():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed"))


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("lazy", [False, True])
def test_arrays_keep_their_layout(picture, axis, lazy):
    X = np.moveaxis(picture, -1, axis)
    X = da.from_array(X, chunks=(7, 2, 11)) if lazy else X
    model = kx.fit(X, 3, nodata=0, feature_dim=axis, random_state=0)
    with no_computing() if lazy else dask.config.set():
        whole, alone = repaint(model, X), isolate(model, X, 1)
        error, ratio = mse(X, whole), psnr(X, whole)

    assert type(whole) is type(alone) is type(X)
    assert_allclose(np.moveaxis(np.asarray(whole), axis, -1), painted(model), rtol=1e-6)
    members = np.asarray(model.labels_)[..., None] == 1
    assert_array_equal(np.moveaxis(np.asarray(alone), axis, -1), np.where(members, picture, np.nan))
    valid = picture.all(axis=-1)
    expected = mean_squared_error(picture[valid].astype(float), painted(model)[valid])
    assert float(error) == pytest.approx(expected, rel=1e-6)
    assert float(ratio) == pytest.approx(10 * np.log10(255**2 / expected), rel=1e-6)


def test_xarray_keeps_its_order_of_dimensions_and_bands(scene):
    model = kx.fit(scene, 3, random_state=0)
    other = scene.sel(band=["b", "r", "g"]).transpose("x", "y", "band")
    other = other.copy(data=da.from_array(other.values, chunks=8))
    with no_computing():
        whole, alone = repaint(model, other), isolate(model, other, 0)

    assert (whole.dims, whole.name, whole.attrs) == (other.dims, "scene", {})
    assert whole.band.values.tolist() == ["b", "r", "g"]
    assert set(whole.coords) == {"band", "x"}
    assert_allclose(whole.sel(band=scene.band.values).transpose("y", ...), painted(model), 1e-6)
    expected = (other * other.scale_factor).where(model.labels_ == 0)
    assert_array_equal(alone, expected)
    physical = (scene * scene.scale_factor).transpose("y", "x", "band").values
    assert float(mse(scene, whole)) == pytest.approx(np.nanmean((physical - painted(model)) ** 2))


@pytest.mark.parametrize("dim", ["band", None])
def test_a_dataset_stays_a_dataset(scene, dim):
    dataset = scene.drop_vars("scale_factor").to_dataset(dim)
    model = kx.fit(dataset, 2, nodata=0, random_state=0)
    whole = repaint(model, dataset)
    assert list(whole) == list(dataset)
    bands = whole.to_dataarray("band") if dim else whole["scene"]
    assert_allclose(bands.transpose("y", "x", "band"), painted(model), rtol=1e-6)


def test_partitions_of_unknown_length(picture):
    table = pd.DataFrame(picture.reshape(-1, 3), columns=list("rgb"))
    lazy = dd.from_pandas(table, npartitions=3)
    model = kx.fit(table, 2, random_state=0)
    assert_allclose(repaint(model, lazy).compute(), painted(model), rtol=1e-6)
    assert np.isfinite(isolate(model, lazy, 1).compute()).sum() == 3 * model.counts_[1]


@pytest.mark.parametrize("name", ["RGB.byte.tif", "RGBA.byte.tif"])
def test_the_error_of_k_means_is_its_inertia(data_dir, name):
    path = data_dir / name
    model = kx.fit(path, 4, tau=0.5, random_state=0)
    whole = repaint(model, path)
    assert whole.rio.crs.to_epsg() == 32618
    expected = 2 * model.inertia_ / (3 * model.counts_.sum())
    assert float(mse(path, whole)) == pytest.approx(expected, rel=1e-5)


def test_integers_do_not_wrap_around():
    black, white = np.zeros((2, 2), np.uint8), np.full((2, 2), 255, np.uint8)
    assert mse(black, white) == mse(white, black) == 255**2
    assert psnr(black, white) == pytest.approx(0)
    assert psnr(black, black) == np.inf
    assert psnr(black.astype(np.uint16), white) == pytest.approx(20 * np.log10(257))
    assert psnr(black / 255, white / 2550, peak=1) == pytest.approx(20)


def test_masked_and_infinite_values_are_left_out():
    X = np.ma.array([[1.0, 2, np.inf, 9]], mask=[[0, 1, 0, 0]])
    assert mse(X, [[4, 0, 0, np.nan]]) == 9
    assert np.isnan(mse(X, np.full((1, 4), np.nan)))


def test_bad_input(picture, scene):
    model = kx.fit(picture, 2, random_state=0)
    for call, message in [
        (lambda: isolate(model, picture, 2), "from 0 to 1, got 2"),
        (lambda: isolate(model, picture, -1), "cluster"),
        (lambda: repaint(kx.KExpectiles(), picture), "not fitted"),
        (lambda: mse(picture, picture[:1]), "same shape"),
        (lambda: mse(scene, scene.assign_coords(x=scene.x + 5)), "same grid"),
        (lambda: mse(scene, scene.rename(y="row")), "same dimensions"),
        (lambda: psnr(picture / 255, picture / 255), "float64.*peak"),
        (lambda: psnr(scene, scene), "different scales"),
        (lambda: psnr(picture, picture, peak=0), "peak"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
