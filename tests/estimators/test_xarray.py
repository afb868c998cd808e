import dask.array as da
import numpy as np
import pytest
import rioxarray
import xarray as xr

import kexp_dask as kx

SCENE = kx.datasets.make_scene((150, 140), 3, 3, random_state=0)[0].compute()
SCENE = SCENE.assign_coords(band=["red", "green", "nir"])


def fit(data, **params):
    return kx.fit(data, 3, sample_size=500, random_state=0, **params)


@pytest.fixture(scope="module")
def expected():
    return fit(SCENE.values, feature_dim=0, nodata=0)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda scene: scene,
        lambda scene: scene.chunk(band=1, y=64),
        lambda scene: scene.transpose("y", "band", "x").chunk(x=50),
        lambda scene: scene.where(scene > 0).drop_attrs(deep=False),
        lambda scene: xr.Dataset(
            {band: scene.sel(band=band, drop=True) for band in scene.band.values}
        ),
        lambda scene: scene.to_dataset().chunk(y=70).reset_coords("spatial_ref"),
    ],
)
def test_labels_keep_the_grid_and_crs(arrange, expected):
    data = arrange(SCENE)
    model = fit(data)
    assert model.feature_names_in_.tolist() == ["red", "green", "nir"]
    assert isinstance(model.labels_.data, da.Array) == bool(data.chunks)
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    assert set(model.labels_.coords) == {"y", "x", "spatial_ref"}
    assert model.labels_.rio.crs == SCENE.rio.crs == "EPSG:32633"
    assert model.labels_.rio.transform() == SCENE.rio.transform()


def test_time_is_one_more_dimension_of_rows():
    cube = xr.concat([SCENE, SCENE], "time").rename(band="colour").chunk(time=1)
    model = fit(cube, method="fuzzy", feature_dim="colour")
    assert model.labels_.dims == ("time", "y", "x")
    for result in model.transform(cube), model.predict_proba(cube):
        assert result.sizes == {"time": 2, "y": 150, "x": 140, "cluster": 3}
        assert isinstance(result.data, da.Array)
    with pytest.raises(ValueError, match=r"feature_dim.*time, colour, y, x"):
        fit(cube)


@pytest.mark.parametrize("scale", [None, "minmax"])
def test_scale_and_offset_give_physical_centres_and_no_stale_attributes(scale):
    gains, offsets = np.array([1e-4, 2e-4, -1e-4]), np.array([0, -0.1, 2])
    packed = SCENE.assign_attrs(scale_factor=1e-4, scales=tuple(gains), offsets=tuple(offsets))
    physical = SCENE.where(SCENE > 0) * gains[:, None, None] + offsets[:, None, None]
    model, plain = fit(packed, scale=scale), fit(physical.drop_attrs(deep=False), scale=scale)
    np.testing.assert_allclose(model.cluster_centers_, plain.cluster_centers_, atol=1e-5)
    assert model.labels_.attrs == {}
    assert (
        plain.predict(packed[::-1].assign_attrs(scales=gains[::-1], offsets=offsets[::-1]))
        == plain.labels_
    ).mean() > 0.9999


def test_a_dimension_called_cluster_is_kept():
    scene = SCENE.rename(y="cluster")
    assert fit(scene).transform(scene).dims == ("cluster", "x", "cluster_")


def test_bands_are_matched_by_name(expected):
    model = fit(SCENE)
    np.testing.assert_array_equal(model.predict(SCENE[::-1].chunk(band=1)), expected.labels_)
    with pytest.raises(ValueError, match="missing: nir; not in the model: swir"):
        model.predict(SCENE.assign_coords(band=["red", "green", "swir"]))


def test_weights_broadcast_by_dimension():
    weights = xr.DataArray(np.linspace(0.1, 2, 150), coords={"y": SCENE.y})
    full = np.broadcast_to(weights.values[:, None], (150, 140))
    expected = fit(SCENE, sample_weight=full).cluster_centers_
    np.testing.assert_allclose(
        fit(SCENE.chunk(y=40), sample_weight=weights).cluster_centers_, expected
    )
    with pytest.raises(ValueError, match="sample_weight"):
        fit(SCENE, sample_weight=weights[::-1])


def test_a_file_opened_without_chunks_is_not_loaded(tmp_path):
    SCENE.rio.write_nodata(0).rio.to_raster(tmp_path / "scene.tif")
    with rioxarray.open_rasterio(tmp_path / "scene.tif") as scene:
        model = fit(scene)
        assert isinstance(model.labels_.data, da.Array)
        np.testing.assert_array_equal(model.labels_ < 0, SCENE[0] == 0)


def test_variables_on_different_dimensions_are_listed():
    with pytest.raises(ValueError, match=r"a \(y: 150, x: 140\), b \(y: 150\)"):
        fit(xr.Dataset({"a": SCENE[0].drop_vars("band"), "b": ("y", np.arange(150))}))
