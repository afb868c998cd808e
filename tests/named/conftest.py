import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tests.cli.conftest import kexp  # noqa: F401

SPECTRA = np.array([[500, 600, 700, 400], [600, 750, 600, 900], [620, 660, 900, 550]])


def countryside(shape=(90, 110), noise=50, seed=0):
    """Three covers in patches, too noisy for a pixel alone to tell; and their map."""
    rng = np.random.default_rng(seed)
    truth = gaussian_filter(rng.normal(size=(3, *shape)), (0, 9, 9)).argmax(axis=0)
    return (SPECTRA[truth] + rng.normal(0, noise, (*shape, 4))).astype(np.float32), truth


def some_of(truth, per_class=8, seed=0):
    rng, known = np.random.default_rng(seed), np.full(truth.shape, -1)
    for value in np.unique(truth[truth >= 0]):
        known.flat[rng.choice(np.flatnonzero(truth == value), per_class, replace=False)] = value
    return known


@pytest.fixture
def image():
    return countryside()[0]


@pytest.fixture
def truth():
    return countryside()[1]


@pytest.fixture
def known(truth):
    return some_of(truth)
