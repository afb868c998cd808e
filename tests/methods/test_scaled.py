import numpy as np
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx


def split_normal(rng, mode, below, above, size):
    is_above = rng.random(size) < above / (below + above)
    return mode + np.abs(rng.normal(size=size)) * np.where(is_above, above, -below)


def test_recovers_split_normals():
    rng = np.random.default_rng(0)
    rows = np.concatenate([split_normal(rng, 0, 1, 3, 30_000), split_normal(rng, 16, 2, 1, 10_000)])
    model = kx.ScaledKExpectiles(2, scale="standard", tol=0, random_state=0).fit(rows[:, None])
    np.testing.assert_allclose(model.cluster_centers_[:, 0], [0, 16], atol=0.1)
    np.testing.assert_allclose(model.scales_[:, 0], [[1, 3], [2, 1]], rtol=0.08)
    np.testing.assert_allclose(model.proportions_, [0.75, 0.25], atol=0.001)
    np.testing.assert_allclose(model.tau_[:, 0], [0.1, 0.8], atol=0.03)


def test_separates_a_tight_class_from_a_broad_one():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(0, 0.2, (1000, 2)), rng.normal(4, 2.5, (1000, 2))])
    truth = np.repeat([0, 1], 1000)
    assert (
        adjusted_rand_score(truth, kx.ScaledKExpectiles(2, random_state=0).fit_predict(rows)) > 0.97
    )
    assert adjusted_rand_score(truth, kx.KExpectiles(2, random_state=0).fit_predict(rows)) < 0.8
