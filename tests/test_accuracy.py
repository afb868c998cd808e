"""The quick figures of docs/papers.md and docs/accuracy.md, over several seeds."""

from functools import partial

import numpy as np
import pytest

import kexp_dask as kx
from benchmarks.accuracy.__main__ import STUDIES, page_of, with_report
from benchmarks.accuracy.common import k_means, read_pixels, read_table, repeated_ari
from benchmarks.accuracy.durso import WINE_CENTERS, WINE_FEATURES
from benchmarks.accuracy.scenes import read_scene
from kexp_dask.datasets import make_hennig, make_wang
from kexp_dask.metrics import adjusted_rand, matched_accuracy

several_seeds = pytest.mark.parametrize("seed", range(3))
public_data = pytest.mark.usefixtures("data_dir")


@public_data
@several_seeds
def test_wines(seed):
    X, y = read_table("wines.csv", WINE_FEATURES)
    model = kx.FuzzyKExpectiles(3, scale="standard", random_state=seed).fit(X)
    assert matched_accuracy(y, model.labels_) >= 166 / 178
    standardised = (model.cluster_centers_ - X.mean(axis=0)) / X.std(axis=0)
    in_order = standardised[np.argsort(standardised.sum(axis=1))]
    np.testing.assert_allclose(in_order, WINE_CENTERS, atol=0.15)


@public_data
@several_seeds
def test_banknotes(seed):
    X, _ = read_table("banknote.csv", ["Top", "Diagonal"])
    model = kx.FuzzyKExpectiles(2, random_state=seed).fit(X)
    assert model.counts_.tolist() == [101, 99]
    np.testing.assert_allclose(model.cluster_centers_, [[11.15, 139.52], [10.22, 141.61]], atol=0.1)


@public_data
@several_seeds
def test_athletes(seed):
    X, _ = read_table("ais.csv", ["BMI", "Bfat"])
    model = kx.FuzzyKExpectiles(2, random_state=seed).fit(X)
    np.testing.assert_allclose(model.counts_, [127, 75], atol=1)
    np.testing.assert_allclose(model.cluster_centers_, [[22.52, 8.83], [23.03, 19.90]], atol=0.2)


@public_data
@several_seeds
@pytest.mark.parametrize("labelled_only", [True, False])
def test_scaled_expectiles_on_landsat(seed, labelled_only):
    X, y = read_pixels("landsat5_labelled.npz", labelled_only=labelled_only)
    assert adjusted_rand(y, kx.ScaledKExpectiles(4, random_state=seed).fit_predict(X)) >= 0.75


@public_data
@several_seeds
@pytest.mark.parametrize(("name", "least"), [("landsat5", 0.95), ("modis_mato_grosso", 0.85)])
def test_maps_of_labelled_scenes(name, least, seed):
    image, truth = read_scene(name)
    model = kx.fit_map(image, len(np.unique(truth[truth >= 0])), random_state=seed)
    assert adjusted_rand(truth[truth >= 0], model.labels_[truth >= 0]) >= least


def test_quantiles_on_the_lognormal_scenario():
    scores = repeated_ari(kx.KQuantiles(3, n_init=4), partial(make_hennig, "lognormal", 501), 3)
    assert scores.min() >= 0.97


@pytest.mark.parametrize("n_samples", [300, 1500])
def test_adaptive_tau_beats_k_means_on_the_asymmetric_normal(n_samples):
    draw = partial(make_wang, "asymmetric_normal", n_samples, 10)
    gain = repeated_ari(kx.KExpectiles(3), draw, 12) - repeated_ari(k_means(3), draw, 12)
    assert gain.mean() > 0.03


@pytest.mark.parametrize("study", STUDIES)
def test_a_report_replaces_only_its_own_part_of_the_page(study):
    page = page_of(study).read_text("utf-8")
    before, after = with_report(page, study, r"| \1 |").split("\n\n| \\1 |\n\n")
    assert page.startswith(before)
    assert page.endswith(after)
    assert before.endswith(f"begin {study} -->")
    assert after.startswith(f"<!-- end {study}")
