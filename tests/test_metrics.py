from fractions import Fraction
from math import comb

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import entropy
from sklearn import metrics as sk

import kexp_dask as kx
from kexp_dask import metrics
from kexp_dask.io import open_data


def reference_nvi(truth, labels):
    joint = entropy(sk.cluster.contingency_matrix(truth, labels).ravel())
    return 1 - sk.mutual_info_score(truth, labels) / joint


AGREEMENT = {
    metrics.rand: sk.rand_score,
    metrics.adjusted_rand: sk.adjusted_rand_score,
    metrics.normalized_variation_of_information: reference_nvi,
}
SEPARATION = {
    metrics.davies_bouldin: sk.davies_bouldin_score,
    metrics.calinski_harabasz: sk.calinski_harabasz_score,
    metrics.silhouette: sk.silhouette_score,
}


def some_form(array, rng):
    """The array as it is, or as Dask with uneven chunks, some of them empty."""
    if rng.random() < 0.3:
        return array
    cuts = [np.sort(rng.integers(0, size + 1, rng.integers(3))) for size in array.shape]
    chunks = [np.diff([0, *at, size]).tolist() for at, size in zip(cuts, array.shape, strict=True)]
    return da.from_array(array, tuple(map(tuple, chunks)), asarray=False)


def clustered(seed):
    rng = np.random.default_rng(seed)
    shape = [(200,), (14, 15), (5, 6, 7)][seed % 3]
    labels = rng.choice([-1, 0, 2, 7, 300], shape)
    return rng, rng.gamma(2, 20, (*shape, 3)) + labels[..., None] % 5 * 30, labels


@pytest.mark.parametrize("seed", range(9))
def test_agreement_equals_scikit_learn(seed):
    rng, _, labels = clustered(seed)
    truth = np.where(rng.random(labels.shape) < 0.5, labels, rng.integers(-1, 3, labels.shape))
    kept = (truth >= 0) & (labels >= 0)
    pair = some_form(truth, rng), some_form(labels, rng)
    table = metrics.contingency(*pair)
    assert table.equals(pd.crosstab(truth[kept], labels[kept]))
    for score, reference in AGREEMENT.items():
        assert score(*pair) == score(table) == pytest.approx(reference(truth[kept], labels[kept]))


@pytest.mark.parametrize("seed", range(9))
def test_separation_equals_scikit_learn(seed):
    rng, X, labels = clustered(seed)
    X = X.astype([np.uint16, np.float32, np.float64][seed // 3])
    X[rng.random(X.shape) < 0.02] = 999
    X = np.ma.masked_array(X, rng.random(X.shape) < 0.02)
    kept = (labels >= 0) & (X.filled(999) != 999).all(axis=-1)
    for score, reference in SEPARATION.items():
        found = score(some_form(X, rng), some_form(labels, rng), nodata=999, feature_dim=-1)
        assert found == pytest.approx(reference(X.data[kept].astype(float), labels[kept]))


@pytest.mark.parametrize("score", SEPARATION)
def test_separation_is_accurate_far_from_the_origin(score):
    _, X, labels = clustered(0)
    assert score(X + 1e10, labels) == pytest.approx(score(X, labels), rel=1e-6)


def test_pairs_are_counted_exactly_for_trillions_of_rows():
    cells = [[3 * 10**12, 10**12 + 1], [7, 5 * 10**12]]
    table = pd.DataFrame(cells)
    groups = np.ravel(cells), table.sum(axis=0), table.sum(axis=1), [np.sum(cells)]
    both, first, second, pairs = (sum(comb(int(n), 2) for n in sizes) for sizes in groups)
    chance = Fraction(first * second, pairs)
    expected = (both - chance) / (Fraction(first + second, 2) - chance)
    assert metrics.adjusted_rand(table) == float(expected)
    assert metrics.rand(table) == float(1 - Fraction(first + second - 2 * both, pairs))


def test_millions_of_lazy_labels():
    rows = da.arange(6_000_000, chunks=2_500_000)
    truth, labels = (rows % 2).astype(np.uint8), (rows % 3).astype(np.uint8)
    assert (metrics.contingency(truth, labels) == 10**6).all(axis=None)
    # Of the n − 1 other rows, n/6 − 1 share both labels and n/3 share neither.
    assert metrics.rand(truth, labels) == (3_000_000 - 1) / (6_000_000 - 1)


def test_matching_is_one_to_one_and_not_greedy():
    assert metrics.matched_accuracy(pd.DataFrame([[5, 4], [4, 0]])) == 8 / 13
    assert metrics.matched_accuracy([0, 0, 0, 0], [0, 0, 1, 2]) == 0.5


@pytest.mark.parametrize(
    ("truth", "labels"), [([0], [4]), ([0, 0, 0], [1, 1, 1]), ([0, 1, 2], [2, 0, 1])]
)
def test_trivial_partitions_agree(truth, labels):
    assert [score(truth, labels) for score in AGREEMENT] == [1, 1, 0]


@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
@pytest.mark.parametrize(
    "truth",
    [
        ["a", "a", None, "b", "b"],
        pd.Series(["a", "a", None, "b", "b"], dtype="category"),
        pd.Series([3, 3, None, 4, 4], dtype="Int64"),
        dd.from_pandas(pd.Series(["a", "a", None, "b", "b"]), npartitions=2),
        np.array([3, 3, np.nan, 4, 4]),
        xr.DataArray([3, 3, 9, 4, 4], {"valid_mask": ("x", np.arange(5) != 2)}, "x"),
        np.ma.masked_equal([3, 3, 9, 4, 4], 9),
        xr.DataArray(np.uint8([3, 3, 255, 4, 4]), attrs={"_FillValue": 255}).chunk(2),
    ],
)
def test_kinds_of_labels_and_of_missing_ones(truth):
    assert metrics.contingency(truth, [0, 0, 0, 1, 1]).to_numpy().tolist() == [[2, 0], [0, 2]]
    assert metrics.davies_bouldin([[0], [2], [99], [10], [12]], truth) == pytest.approx(0.2)


def test_dask_frames_of_unknown_length():
    _, X, labels = clustered(0)
    frame = dd.from_pandas(pd.DataFrame(X).assign(label=labels), npartitions=3)
    frame = frame[frame.label > 0]
    found = metrics.calinski_harabasz(frame.drop(columns="label"), frame.label)
    assert found == pytest.approx(sk.calinski_harabasz_score(X[labels > 0], labels[labels > 0]))


def test_xarray_is_matched_by_dimension_and_honours_its_metadata():
    scene, truth = kx.datasets.make_scene((40, 40), 3, 3, chunks=16, random_state=0)
    model = kx.FuzzyKExpectiles(3, random_state=0).fit(scene)
    labels, shares = model.labels_.compute(), model.predict_proba(scene).compute()
    kept = truth.to_numpy() >= 0
    X, plain = scene.to_numpy()[:, kept].T, labels.to_numpy()[kept]
    assert metrics.rand(truth, labels.T) == sk.rand_score(truth.to_numpy()[kept], plain)
    assert metrics.davies_bouldin(scene, labels.T.clip(0)) == pytest.approx(
        sk.davies_bouldin_score(X, plain)
    )
    assert metrics.fuzzy_silhouette(scene, shares.T) == pytest.approx(
        metrics.fuzzy_silhouette(X, shares.to_numpy()[kept])
    )
    with pytest.raises(ValueError, match="does not lie on the rows"):
        metrics.rand(truth, labels.assign_coords(x=labels.x + 1))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_class_map_from_a_geotiff(tmp_path):
    pytest.importorskip("rioxarray")
    scene, truth = kx.datasets.make_scene((40, 40), random_state=0)
    labels = truth.copy(data=np.where(truth < 0, 255, np.eye(40)).astype(np.uint8))
    labels.rio.write_nodata(255).rio.to_raster(tmp_path / "classes.tif")
    stored = open_data(tmp_path / "classes.tif")
    assert metrics.contingency(stored, labels).to_numpy().sum() == (truth >= 0).sum()
    assert metrics.davies_bouldin(scene, stored) == pytest.approx(
        metrics.davies_bouldin(scene, np.eye(40))
    )


def test_the_silhouette_sample_is_uniform_and_ignores_chunks():
    X, y = kx.datasets.make_durso("beta_6", 3000, random_state=0)
    found = metrics.silhouette(X, y, sample_size=1000)
    assert 0 < abs(found - sk.silhouette_score(X, y)) < 0.03
    assert metrics.silhouette(da.from_array(X, 700), y, sample_size=1000) == found


@pytest.mark.parametrize(("alpha", "metric"), [(1, "euclidean"), (0, "l1"), (2, "sqeuclidean")])
def test_fuzzy_silhouette_weights_each_width(alpha, metric):
    rng, X, _ = clustered(0)
    shares = rng.dirichlet([1, 1, 1], len(X))
    widths = sk.silhouette_samples(X[1:], shares[1:].argmax(axis=1), metric=metric)
    weights = np.diff(np.sort(shares[1:]))[:, -1] ** alpha
    shares[0] = np.nan
    found = metrics.fuzzy_silhouette(X, da.from_array(shares, (50, 2)), alpha=alpha, metric=metric)
    assert found == pytest.approx(widths @ weights / weights.sum())


def test_fuzzy_rand_follows_its_definition():
    rng = np.random.default_rng(0)
    P, Q = rng.dirichlet([0.2] * 3, 90), rng.dirichlet([0.2] * 4, 90)
    R = P.T @ Q
    discordant = (R.sum(0) @ R.sum(0) + R.sum(1) @ R.sum(1)) / 2 - (R**2).sum()
    assert metrics.fuzzy_rand(P, da.from_array(Q, 40)) == pytest.approx(
        1 - discordant / comb(90, 2)
    )

    truth, labels = P.argmax(axis=1) - 1, Q.argmax(axis=1)
    expected = sk.rand_score(truth[truth >= 0], labels[truth >= 0])
    assert metrics.fuzzy_rand(truth, np.eye(4)[labels]) == pytest.approx(expected)


def test_clusters_without_spread():
    X, labels = [[0], [0], [5], [5]], [0, 0, 1, 1]
    assert [score(X, labels) for score in SEPARATION] == [0, np.inf, 1]


@pytest.mark.parametrize(
    ("score", "arguments", "message"),
    [
        (metrics.rand, ([0, 1], [0, 1, 1]), "labels must cover the same rows"),
        (metrics.rand, ([0, -1], [-1, 1]), "No row is left"),
        (metrics.rand, ([], []), "No row is left"),
        (metrics.rand, ([0, 1], [0.5, 1]), "labels must hold classes"),
        (metrics.rand, ("a.tif", [0, 1]), "truth must be an array"),
        (metrics.rand, (np.eye(2, dtype=int),), "two arrays of labels"),
        (metrics.rand, (np.arange(10**5), np.arange(10**5)), "above the limit"),
        (metrics.davies_bouldin, ([[0], [1]], [0, 1, 1]), "labels must cover the same rows"),
        (metrics.davies_bouldin, ([[0], [1]], [0, -1]), "at least 2 clusters"),
        (metrics.davies_bouldin, ([[0], [np.nan]], [-1, 0]), "No row is left"),
        (metrics.silhouette, ([[0], [1]], [0, 0]), "at least 2 clusters"),
        (metrics.silhouette, ([[0], [1]], [-1, -1]), "No row is left"),
        (metrics.fuzzy_silhouette, ([[0], [1]], [0, 1]), "per row and cluster"),
        (metrics.fuzzy_silhouette, ([[0], [1]], [[0, 3], [3, 0]]), "sum to 1"),
        (metrics.fuzzy_rand, ([[2, -1], [0, 1]], np.eye(2)), "truth must hold memberships"),
    ],
)
def test_bad_input(score, arguments, message):
    with pytest.raises(ValueError, match=message):
        score(*arguments)
