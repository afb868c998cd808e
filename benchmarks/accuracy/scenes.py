"""Land-cover maps of ten labelled scenes: every pixel is fitted, and the labelled ones scored."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import correlate
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import kexp_dask as kx
from benchmarks.accuracy.common import data_file, table

SCENES = {
    "Potsdam": "aerial_potsdam",
    "AIRSAR": "airsar_san_francisco",
    "Jasper": "jasper_ridge",
    "Carolina": "l7_north_carolina",
    "Landsat 5": "landsat5",
    "MODIS": "modis_mato_grosso",
    "S1 flood": "s1_flood_spain",
    "S2 flood": "s2_flood_spain",
    "Leipzig": "s2_leipzig",
    "Salinas": "salinas_a",
}
SEEDS, WINDOW = 3, 5
# The peers are fitted to this many random pixels, and then label all.
PEER_ROWS = 50_000
OURS = "**`kexp map`**"
VARIANTS: dict[str, dict[str, Any]] = {
    "with `--quick`": {"quick": True},
    "with `--smooth 0`": {"smooth": 0},
    "with `--tau adaptive`": {"tau": "adaptive"},
    "with `--scale standard`": {"scale": "standard"},
    "with `--method scaled`": {"method": "scaled"},
    "with `--method expectiles`": {"method": "expectiles"},
}


def report() -> str:
    ari, accuracy, doubt = (defaultdict(lambda: np.zeros(len(SCENES))) for _ in range(3))
    for column, name in enumerate(SCENES.values()):
        image, truth = read_scene(name)
        known = truth >= 0
        n_classes = len(np.unique(truth[known]))
        for seed in range(SEEDS):
            for method, labels in _maps(image, n_classes, seed):
                ari[method][column] += adjusted_rand_score(truth[known], labels[known]) / SEEDS
            for method, labels in _maps(image, 3 * n_classes, seed):
                accuracy[method][column] += _is_right(truth[known], labels[known]).mean() / SEEDS
            for measure, value in _doubt(image, truth, 3 * n_classes, seed).items():
                doubt[measure][column] += value / SEEDS
    captions = (
        f"**ARI at the true K**, the mean of {SEEDS} seeds.",
        "**Accuracy at three times that K**, with each cluster named after its majority.",
        "**Confidence** of those `kexp map` labels. An AUC of 0.5 is chance.",
    )
    return "\n\n".join(map(scene_table, captions, (ari, accuracy, doubt)))


def read_scene(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The image, and its classes with -1 where the pixel is unlabelled or missing."""
    with np.load(data_file(f"scenes/{name}.npz")) as scene:
        image = scene["image"]
        return image, np.where(np.isfinite(image).all(axis=-1), scene["labels"].astype(int), -1)


def _maps(image: np.ndarray, k: int, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    for name, params in ({OURS: {}} | VARIANTS).items():
        yield name, kx.fit_map(image, k, random_state=seed, **params).labels_
    yield "`kexp fit`", kx.fit(image, k, random_state=seed).labels_

    valid = np.isfinite(image).all(axis=-1)
    pixels = image[valid].astype(float)
    chosen = np.random.default_rng(seed).permutation(len(pixels))[:PEER_ROWS]
    for name, model, rows in (
        ("k-means", KMeans(k, n_init=10, random_state=seed), pixels),
        ("standardised k-means", KMeans(k, n_init=10, random_state=seed), scale(pixels)),
        ("Gaussian mixture", GaussianMixture(k, random_state=seed), pixels),
    ):
        labels = np.full(valid.shape, -1)
        labels[valid] = model.fit(rows[chosen]).predict(rows)
        yield name, labels
        yield f"{name}, filtered", majority_filter(labels, k)


def majority_filter(labels: np.ndarray, k: int) -> np.ndarray:
    """The commonest label in each window; in a tie, the pixel's own."""
    stencil = np.full((WINDOW, WINDOW), 2, np.uint8)
    stencil[WINDOW // 2, WINDOW // 2] = 3
    votes = [correlate((labels == c).view(np.uint8), stencil, mode="constant") for c in range(k)]
    return np.where(labels < 0, -1, np.argmax(votes, axis=0))


def _is_right(truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    names = np.unique(truth)[contingency_matrix(truth, labels).argmax(axis=0)]
    return names[np.unique(labels, return_inverse=True)[1]] == truth


def _doubt(image: np.ndarray, truth: np.ndarray, k: int, seed: int) -> dict[str, float]:
    model, known = kx.fit_map(image, k, random_state=seed), truth >= 0
    confidence = model.predict_confidence(image)[known]
    wrong = ~_is_right(truth[known], model.labels_[known])
    fifths = np.array_split(wrong[np.argsort(confidence, kind="stable")], 5)
    return {
        "wrong, of the least sure fifth": fifths[0].mean(),
        "wrong, of the surest fifth": fifths[-1].mean(),
        "AUC for finding wrong pixels": roc_auc_score(wrong, -confidence)
        if wrong.any()
        else np.nan,
    }


def scene_table(caption: str, scores: dict[str, np.ndarray]) -> str:
    rows = {
        name: [*(f"{x:.2f}" if x == x else "" for x in row), f"{np.nanmean(row):.3f}"]
        for name, row in scores.items()
    }
    return table(caption, ["", *SCENES, "mean"], rows)
