import numpy as np
import pytest
from scipy.stats import skew

from kexp_dask.datasets import make_scene


def test_values_do_not_depend_on_the_chunks():
    whole, pieces = (make_scene((300, 410), chunks=side, random_state=0) for side in (1024, 97))
    for one, other in zip(whole, pieces, strict=True):
        np.testing.assert_array_equal(one, other)


def test_classes_are_skewed_patches_beside_nodata():
    scene, truth = (
        a.values for a in make_scene((700, 600), 4, 3, nodata_fraction=0.2, random_state=1)
    )
    np.testing.assert_array_equal((scene == 0).any(axis=0), truth == -1)
    assert np.mean(truth == -1) == pytest.approx(0.2, abs=0.005)
    assert np.mean(truth[1:] == truth[:-1]) > 0.98
    for k in range(3):
        assert np.all(np.abs(skew(scene[:, truth == k], axis=1)) > 0.9)


@pytest.mark.parametrize("bad", [{"shape": 5}, {"n_bands": 0}, {"nodata_fraction": 0.7}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_scene(**bad)
