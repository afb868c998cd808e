import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.io.scenes import on_grid, write_tiff

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("dtype", "fill", "bands"),
    [("u2", 0, 4), ("i2", -9999, 4), ("f4", -9999, 1), ("i2", -32768, 1), ("f4", -3.4028235e38, 4)],
)
def test_undeclared_fill_gets_its_share_and_the_value_that_works(dtype, fill, bands):
    values = stripes(dtype=dtype)
    values[:bands, :9] = fill
    with pytest.warns(UserWarning, match=r"nodata|variance") as caught:
        fit(on_grid(values), 1)
    assert "About 30% of the pixels" in str(caught[0].message)
    advised = float(str(caught[0].message).rpartition("nodata=")[2].rstrip("."))
    assert fit(on_grid(values), nodata=advised).n_skipped_ == 9 * 36


def test_real_fill_is_found_and_real_scenes_are_otherwise_silent(data_dir):
    with pytest.warns(match="About 3.% of the pixels"):
        fit(kx.open_data(data_dir / "RGB.byte.tif").drop_vars("nodata").drop_attrs(deep=False))
    for name in "RGB.byte.tif", "RGBA.byte.tif", "L7_ETMs.tif", "salinas_a.npz":
        fit(data_dir / name)


def test_dark_areas_saturated_cloud_and_dry_days_are_not_fill():
    scene = stripes()
    scene[:, :9] = RNG.normal(0, 5, (4, 9, 36)).clip(0)
    scene[:, 9:12], scene[:, 20:] = 0, 65535
    fit(on_grid(scene))
    photograph = np.moveaxis(stripes(3, "u1", low=60, step=50, noise=4), 0, -1)
    photograph[:10], photograph[20:] = 0, 255
    fit(photograph)
    fit(on_grid(RNG.exponential(5, (1, 30, 36)) * (RNG.random((30, 36)) < 0.3)))


def test_an_empty_band_is_named_and_left_out(kexp):
    values = stripes(5, "i2")
    values[[1, 4]] = -32768
    write_tiff("a.tif", values, nodata=-32768)
    assert "no value at all in bands 2, 5" in kexp("fit", "a.tif", "-k", 3, "--model", "m.json").err
    assert "bands 2, 5" in kexp("select", "a.tif", "-k", "2,3").err
    assert_array_equal(kx.load("m.json").predict("a.tif"), TRUTH)
    with pytest.raises(ValueError, match="no value at all in bands 2, 5"):
        fit(values, feature_dim=0, nodata=-32768)
    with pytest.warns(match="only -32768 in bands 2, 5"):
        fit(on_grid(values))


def test_a_feature_that_decides_the_loss_is_named():
    scene = on_grid(stripes(dtype="f4") / 1e4).assign_coords(band=["a", "b", "height", "d"])
    scene[2] = RNG.uniform(0, 900, TRUTH.shape)
    with pytest.warns(match="band height.*scale='standard'"):
        fit(scene)
    fit(scene, scale="standard")
    # Classes that differ in one feature alone are no fault of the units.
    fit(RNG.normal(0, 1, (600, 3)) + np.outer(np.arange(600) % 3, [100, 0, 0]))


@pytest.mark.parametrize("change", [lambda x: x * 1e-4, lambda x: x // 16, lambda x: x * 100.0])
def test_other_units_are_pointed_out_as_the_labels_are_computed(change):
    fit(on_grid(stripes())).save("m.json")
    model = kx.load("m.json")
    labels = model.predict(on_grid(change(stripes()), chunks=(4, 10, 36)))
    with pytest.warns(match="fit none"), pytest.warns(match="far outside"):
        labels.compute()
    with pytest.warns(match="fit none"):  # Any other warning is an error.
        model.predict(on_grid(stripes() * 1.3, chunks=(4, 5, 6))).compute()


def test_warnings_cost_no_pass():
    reads = []
    scene = stripes()
    scene[:, :9] = 0
    lazy = da.from_array(scene, (4, 10, 36)).map_blocks(lambda b: reads.append(1) or b, meta=scene)
    with pytest.warns(match="nodata=0"):
        model = fit(on_grid(lazy), cache=False)
    assert len(reads) == 3 * (1 + model.n_iter_)
    model.predict(on_grid(lazy)).compute()
    assert len(reads) == 3 * (2 + model.n_iter_)


def test_a_collar_of_zeros_among_negative_values():
    decibels = stripes(2, "f4", low=-22, step=6, noise=1)
    decibels[:, :9] = 0
    with pytest.warns(match="About 30% .* nodata=0"):
        fit(on_grid(decibels))
