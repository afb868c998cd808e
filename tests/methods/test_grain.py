"""A band of few values does not capture the clusters."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import kexp_dask as kx

pytestmark = pytest.mark.parametrize("method", ["oriented", "scaled"])


def share_in_clusters_of_one_value(labels, band):
    counts = contingency_matrix(labels.ravel(), band.ravel())
    return counts[counts.max(axis=1) > 0.99 * counts.sum(axis=1)].sum() / labels.size


@pytest.mark.parametrize("scale", ["log", "standard"])
def test_rounding_a_band_that_tells_nothing_loses_no_cover(method, scale):
    rng, truth = np.random.default_rng(0), np.arange(12_000) % 4
    spectra = np.array([[44, 63, 54, 45], [54, 70, 64, 44], [57, 73, 64, 48], [54, 69, 68, 50]])
    optical, thermal = spectra[truth] + rng.normal(0, 2, (12_000, 4)), rng.normal(137, 0.6, 12_000)
    fine, rounded = (
        kx.fit(np.column_stack([optical, last]), 8, method, scale=scale, random_state=0).labels_
        for last in (thermal, np.rint(thermal))
    )
    right = [contingency_matrix(each, truth).max(axis=1).sum() / 12_000 for each in (fine, rounded)]
    assert right[1] > right[0] - 0.05
    assert share_in_clusters_of_one_value(rounded, np.rint(thermal).astype(int)) < 0.2


def test_the_thermal_band_of_landsat_5(method, data_dir):
    image = np.load(data_dir / "scenes" / "landsat5.npz")["image"]
    labels = kx.fit_map(image, 12, method, smooth=0, random_state=0).labels_
    assert share_in_clusters_of_one_value(labels, image[..., 5].astype(int)) < 0.02


def test_a_few_repeated_rows_are_classes_however_rare(method):
    codes = np.repeat([0, 1, 2, 3], [3000, 60, 900, 40])
    labels = kx.fit(codes[:, None], 4, method, random_state=0).labels_
    assert adjusted_rand_score(codes, labels) == 1


def test_a_flag_still_parts_two_classes(method):
    rng = np.random.default_rng(0)
    flag = rng.random(2000) < 0.3
    X = np.column_stack([flag, rng.normal(flag, 1)])
    labels = kx.fit(X, 2, method, scale="standard", random_state=0).labels_
    assert adjusted_rand_score(flag, labels) > 0.9
