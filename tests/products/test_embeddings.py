"""AlphaEarth's int8 embeddings, quantised here from vectors of length 1."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import write

VECTORS = np.random.default_rng(0).normal(np.linspace(-1, 1, 64), 1, (20, 30, 64))
VECTORS /= np.linalg.norm(VECTORS, axis=-1, keepdims=True)
STORED = np.rint(127.5 * np.sign(VECTORS) * np.sqrt(np.abs(VECTORS))).astype("i1")
DECODED = np.sign(STORED) * (STORED / 127.5) ** 2
STORED[:3], DECODED[:3] = -128, np.nan


def bare():
    return write("a.tif", np.moveaxis(STORED, -1, 0), nodata=-128)


def named():
    with rasterio.open(bare(), "r+") as file:
        file.descriptions = [f"A{n:02}" for n in range(64)]
    return "a.tif"


@pytest.mark.parametrize(
    "make",
    [named, bare, STORED.copy, lambda: kx.open_data(named())],
    ids=["named", "bare", "array", "opened"],
)
def test_embeddings_are_decoded_by_their_names_or_by_their_lengths(make):
    model = kx.fit(make(), 1, tau=0.5)
    assert_allclose(model.cluster_centers_[0], DECODED[3:].mean(axis=(0, 1)), atol=1e-6)
    assert_allclose(model.cluster_centers_[0], VECTORS[3:].mean(axis=(0, 1)), atol=1e-3)
    assert model.n_skipped_ == 3 * 30


def test_one_band_is_decoded_by_its_name():
    assert_allclose(kx.open_data(named(), bands=["A07"])[0], DECODED[..., 7], atol=1e-7)


def test_other_int8_values_are_left_alone():
    halved = STORED[3:] // 2
    centre = kx.fit(halved, 1, tau=0.5).cluster_centers_[0]
    assert_allclose(centre, halved.mean(axis=(0, 1)), atol=1e-4)


def test_a_model_of_the_integers_is_given_the_integers():
    model = kx.fit(STORED[3:].astype("i2"), 4, random_state=0)
    assert_array_equal(model.predict(STORED[3:]), model.labels_)
