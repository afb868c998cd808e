import json

import numpy as np
import pytest

import kexp_dask as kx
from kexp_dask.datasets.landscape import COVERS, make_landscape
from kexp_dask.estimators.validation import seed_from

SHAPE = (300, 400)


def test_the_product_and_the_reference_describe_one_landscape(tmp_path):
    product, reference = kx.datasets.make_delivery(tmp_path, SHAPE, random_state=1)
    land = make_landscape(SHAPE, np.random.default_rng(seed_from(1)))

    scene = kx.open_data(product).compute()
    assert scene.shape == (10, *SHAPE)
    red = scene.sel(band="red")
    np.testing.assert_allclose(
        red * red.scale_factor + red.add_offset, land.reflectance[2], atol=2e-4
    )
    assert not scene.valid_mask.values[land.is_cloud | land.is_shadow].any()
    assert 0.7 < scene.valid_mask.mean() < 0.95

    truth = scene.valid_mask.copy(data=land.cover).drop_vars("valid_mask")
    assert kx.metrics.assess(truth, reference, names=COVERS).accuracy == 1
    features = json.loads(reference.read_text())["features"]
    assert {each["properties"]["land_cover"] for each in features} == set(COVERS)

    with pytest.raises(FileExistsError):
        kx.datasets.make_delivery(tmp_path, SHAPE)


@pytest.mark.parametrize("shape", [(201, 200), (100, 200), (200,)])
def test_a_shape_must_be_even_and_have_room(tmp_path, shape):
    with pytest.raises(ValueError, match="shape"):
        kx.datasets.make_delivery(tmp_path, shape)
