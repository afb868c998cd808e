"""Maps of the ten labelled scenes with 30% of their values removed."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import adjusted_rand_score

import kexp_dask as kx
from benchmarks.accuracy.scenes import SCENES, SEEDS, read_scene, scene_table

_SHARE = 0.3
_DATES, _CLOUD_SIDE = 3, 8


def report() -> str:
    ari: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(SCENES)))
    for column, name in enumerate(SCENES.values()):
        image, truth = read_scene(name)
        n_classes = len(np.unique(truth[truth >= 0]))
        for seed in range(SEEDS):
            for case, values in _cases(image.astype(np.float32), np.random.default_rng(seed)):
                model = kx.fit_map(values, n_classes, missing="partial", random_state=seed)
                known = (truth >= 0) & (model.labels_ >= 0)
                ari[case][column] += adjusted_rand_score(truth[known], model.labels_[known]) / SEEDS
    return scene_table(f"**ARI at the true K**, the mean of {SEEDS} seeds.", ari)


def _cases(image: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    yield "whole", image
    height, width, n_bands = image.shape
    rows, columns = np.arange(height) // _CLOUD_SIDE, np.arange(width) // _CLOUD_SIDE
    dates = np.arange(n_bands) * _DATES // n_bands
    clouds = (rng.random((height, width, _DATES)) < _SHARE)[np.ix_(rows, columns, dates)]
    for kind, gaps in ("scattered", rng.random(image.shape) < _SHARE), ("clouds", clouds):
        gappy = np.where(gaps, np.nan, image)
        yield kind, gappy
        can_fill = np.isnan(gappy) & ~np.isnan(gappy).all(axis=-1, keepdims=True)
        yield f"{kind}, filled with means", np.where(can_fill, np.nanmean(gappy, (0, 1)), gappy)
