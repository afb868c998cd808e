"""Several masks, exclusions, and the cut to what they leave."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import CORNER, TRUTH, landsat, write

ROWS, COLUMNS = np.indices(TRUTH.shape)
SOUTH, EAST, POND = ROWS >= 9, COLUMNS >= 4, (COLUMNS > 30) | ((ROWS == 12) & (COLUMNS == 12))


def test_every_mask_and_exclusion_applies():
    scene = kx.open_data(
        landsat()[0],
        mask=[write("south.tif", SOUTH.astype("u1")), EAST],
        exclude=[write("pond.tif", POND.astype("u1")), ROWS == 20],
    )
    assert_array_equal(scene.valid_mask, SOUTH & EAST & ~POND & (ROWS != 20))


def test_nested_lists_are_one_mask():
    assert_array_equal(kx.open_data(landsat()[0], mask=EAST.tolist()).valid_mask, EAST)


@pytest.mark.parametrize("turn", [0, 20])
@pytest.mark.parametrize("is_object", [False, True])
def test_a_cropped_map_lies_where_its_pixels_did(turn, is_object):
    place = CORNER @ Affine.rotation(turn)
    name, counts = landsat(transform=place)
    given = kx.open_data(name) if is_object else name
    scene = kx.open_data(given, mask=[SOUTH, EAST], exclude=POND, crop=True)
    assert_array_equal(scene, counts[:, 9:, 4:31])
    kx.write_labels(kx.fit(scene, 3).labels_, "map.tif", n_clusters=3)
    with rasterio.open("map.tif") as file:
        assert file.transform.almost_equals(place @ Affine.translation(4, 9))
        assert_array_equal(file.read_masks(1) == 0, POND[9:, 4:31])
    assert scene.rio.transform().almost_equals(place @ Affine.translation(4, 9))


def test_an_array_without_a_place_is_cropped_too():
    cube = xr.DataArray(counts := landsat()[1], dims=("band", "y", "x"))
    assert_array_equal(kx.open_data(cube, exclude=~SOUTH, crop=True), counts[:, 9:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": True}, "crop needs mask or exclude"),
        ({"mask": [EAST, ~EAST]}, "leave no pixel"),
        ({"exclude": ROWS >= 0}, "leave no pixel"),
        ({"resolution": 0.002}, "resolution=0.002 would cut each pixel into 225,000,000"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kx.open_data(landsat()[0], **options)


def test_an_exclusion_that_lies_elsewhere_is_named():
    far = write("far.tif", POND.astype("u1"), CORNER @ Affine.translation(900, 0))
    with pytest.warns(match="far.tif excludes nothing"):
        assert kx.open_data(landsat()[0], exclude=far).valid_mask.all()


def test_the_command_takes_several_masks_and_keeps_them_from_its_outputs(kexp):
    masks = {"south.tif": SOUTH, "east.tif": EAST, "pond.tif": POND}
    south, east, pond = (write(name, area.astype("u1")) for name, area in masks.items())
    words = "fit", landsat()[0], "-k3", "--mask", south, "--mask", east, "--exclude", pond, "--crop"
    kexp(*words, "-o", "map.tif")
    with rasterio.open("map.tif") as file:
        assert_array_equal(file.read_masks(1) == 0, POND[9:, 4:31])
    assert "input" in kexp.error(*words, "-o", pond, "--overwrite")
