import warnings

import numpy as np
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

import kexp_dask as kx
from tests.inputs.scenes import fit, stripes
from tests.io.scenes import write_tiff

COUNTS = stripes() * (np.arange(30) >= 5)[:, None].astype("u2")
MEANS = COUNTS[:, 5:].mean(axis=(1, 2))


@pytest.fixture(params=[kx.open_data, rioxarray.open_rasterio], autouse=True)
def opener(request):
    with xr.set_options(keep_attrs=True):
        yield request.param


def packed(opener, scales=(1e-4,) * 4, offsets=(-0.1,) * 4, **metadata):
    metadata |= {"scales": scales, "offsets": offsets}
    return opener(write_tiff("a.tif", COUNTS, nodata=0, metadata=metadata))


def centre(X):
    return fit(X, 1, tau=0.5, scale="standard").cluster_centers_[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda scene: scene,
        lambda scene: scene.astype("float32"),
        lambda scene: scene.where(scene > 0),
        lambda scene: scene * 1e-4 - 0.1,
        lambda scene: (scene.astype("float32") - 1000) / 10000,
        lambda scene: (scene.where(scene > 0) * 1e-4 - 0.1).load(),
        lambda scene: scene.copy(data=scene.values * 1e-4 - 0.1),
        lambda scene: scene.to_dataset("band") * 1e-4 - 0.1,
    ],
)
def test_the_scale_is_applied_once(opener, change):
    scene = packed(opener)
    if opener is kx.open_data:  # Splitting leaves what is along band behind.
        scene = scene.drop_vars(["nodata", "scale_factor", "add_offset"])
        scene = scene.drop_attrs(deep=False)
        scene = scene.assign_attrs(scale_factor=1e-4, add_offset=-0.1, nodata=np.uint16(0))
    assert_allclose(centre(change(scene)), MEANS * 1e-4 - 0.1, rtol=1e-5)


def test_scales_in_coordinates_are_applied_once_too():
    scene = packed(kx.open_data)
    for X in scene * 1e-4 - 0.1, scene.to_dataset("band"):
        assert_allclose(centre(X), MEANS * 1e-4 - 0.1, rtol=1e-6)


def test_scales_that_cannot_be_tied_to_renamed_bands_are_stated():
    warnings.filterwarnings("ignore", "Scales differ")
    scene = packed(rioxarray.open_rasterio, (1, 2, 3, 4)).assign_coords(band=list("wxyz"))
    with pytest.warns(match="They are given 1.0, 2.0, 3.0, 4.0"):
        centre(scene[::-1])


def test_an_index_keeps_neither_the_scale_nor_a_marker_of_zero(opener):
    scene = packed(opener).astype(float)
    red, nir = scene[0].drop_vars("band"), scene[0].drop_vars("band").roll(x=7)
    index = (nir - red) / (nir + red)
    assert (index == 0).any()
    with pytest.warns(match="looks computed"):
        assert_allclose(centre(index), index.mean(), rtol=1e-9)


def test_averaged_counts_are_scaled_with_a_warning(opener):
    scene = packed(opener)[:, 6:].coarsen(x=3).mean()
    with pytest.warns(match="is applied, though"):
        assert_allclose(centre(scene), scene.mean(["y", "x"]) * 1e-4 - 0.1)


@pytest.mark.parametrize("bands", [[2, 1, 4, 3], [4, 2], [3]])
def test_each_band_keeps_its_own_scale(opener, bands):
    warnings.filterwarnings("ignore", "The bands of X have been reordered")
    warnings.filterwarnings("ignore", "(Scales|Offsets) differ")
    scales, offsets = np.array([0.01, 1, 2, 3]), np.array([0, 273, 0, -5])
    scene = packed(opener, scales, offsets, descriptions=tuple("abcd"))
    expected = (MEANS * scales + offsets)[np.subtract(bands, 1)]
    assert_allclose(centre(scene.sel(band=bands)), expected)
    named = scene.assign_coords(band=list("abcd")).sel(band=["_abcd"[n] for n in bands])
    assert_allclose(centre(named), expected)
