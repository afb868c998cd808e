"""Named maps of the ten scenes, from a few of their labels and from thousands."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale
from sklearn.svm import SVC

import kexp_dask as kx
from benchmarks.accuracy.common import table
from benchmarks.accuracy.scenes import SCENES, SEEDS, majority_filter, read_scene, scene_table

# A draw's name, and its labels for each class or, if negative, in all.
DRAWS = {"5 a class": 5, "20 a class": 20, "30 places": -30, "100 places": -100}
OURS, SUGGESTED = "**`kexp map --reference`**", "**the same, on as many suggested places**"
FILTERED = "the forest, with a 5 × 5 majority filter"
FIRST_PLACES, FURTHER_PLACES = 20, 10
# Pixels this near to a label are not scored, unless fewer than the second number would remain.
NEAR, LEAST_SCORED = 4, 20
MANY, BLOCKS = 4000, 8


class Scene:
    def __init__(self, name: str) -> None:
        self.image, self.truth = read_scene(name)
        self.valid = np.isfinite(self.image).all(axis=-1)
        self.classes = np.unique(self.truth[self.truth >= 0])

    @cached_property
    def bands(self) -> np.ndarray:
        return scale(self.image[self.valid].astype(float)).astype(np.float32)

    @cached_property
    def with_windows(self) -> np.ndarray:
        """Ten principal components, their 3 × 3 and 9 × 9 means, and the variance in those."""
        planes = np.zeros((*self.valid.shape, min(10, self.bands.shape[1])), np.float32)
        planes[self.valid] = PCA(planes.shape[-1], random_state=0).fit_transform(self.bands)
        parts = [planes]
        for width in 3, 9:
            count = np.maximum(uniform_filter(self.valid * 1.0, width, mode="constant"), 1e-6)
            mean, square = (
                uniform_filter(each, (width, width, 1), mode="constant") / count[..., None]
                for each in (planes, planes**2)
            )
            parts += [mean, (square - mean**2)[..., :3].sum(axis=-1, keepdims=True)]
        return np.dstack(parts)[self.valid]

    def only(self, pixels: np.ndarray) -> np.ndarray:
        known = np.full(self.truth.shape, -1)
        known.flat[pixels] = self.truth.flat[pixels]
        return known

    def drawn(self, count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        pools = [self.truth == each for each in self.classes] if count > 0 else [self.truth >= 0]
        parts = (rng.permutation(np.flatnonzero(pool)) for pool in pools)
        return self.only(np.concatenate([p[: min(abs(count), -(-len(p) // 2))] for p in parts]))

    def suggested(self, count: int, seed: int) -> np.ndarray:
        known, where = None, self.truth >= 0
        pixels = np.empty(0, int)
        while len(pixels) < count:
            n = min(FURTHER_PLACES if len(pixels) else FIRST_PLACES, count - len(pixels))
            places = kx.suggest(self.image, n, known, where=where, random_state=seed)
            pixels = np.append(pixels, places.row * where.shape[1] + places.column)
            known = self.only(pixels)
        return self.only(pixels)

    def scored(self, known: np.ndarray) -> np.ndarray:
        far = (self.truth >= 0) & ~maximum_filter(known >= 0, 2 * NEAR + 1)
        return far if far.sum() >= LEAST_SCORED else (self.truth >= 0) & (known < 0)

    def accuracy(self, labels: np.ndarray, scored: np.ndarray) -> float:
        return float(np.mean(labels[scored] == self.truth[scored]))

    def peer(self, model, rows: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Its classes for the pixels that are wanted."""
        own, labels, wanted = known[self.valid], np.full(known.shape, -1), wanted & self.valid
        model.fit(rows[own >= 0], own[own >= 0])
        labels[wanted] = model.predict(rows[wanted[self.valid]])
        return labels

    def peers(
        self, known: np.ndarray, scored: np.ndarray, seed: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        k, near = self.classes.max() + 1, maximum_filter(scored, 5)
        forest = RandomForestClassifier(100, random_state=seed, n_jobs=-1)
        yield "a random forest on the bands", (plain := self.peer(forest, self.bands, known, near))
        yield FILTERED, majority_filter(plain, k)
        if np.sum(known >= 0) < MANY / 4:
            labels = self.peer(SVC(C=10), self.bands, known, near)
            yield "an SVM, with that filter", majority_filter(labels, k)
        yield (
            "a forest with window means and textures",
            self.peer(forest, self.with_windows, known, scored),
        )


def report() -> str:
    few = {draw: defaultdict(lambda: np.zeros(len(SCENES))) for draw in DRAWS}
    many, doubt = (defaultdict(lambda: np.zeros(len(SCENES))) for _ in range(2))
    for column, name in enumerate(SCENES.values()):
        scene = Scene(name)
        for seed in range(SEEDS):
            clusters = kx.fit_map(scene.image, 3 * len(scene.classes), random_state=seed).labels_
            for draw, count in DRAWS.items():
                for method, accuracy in _of_few(scene, clusters, count, seed):
                    few[draw][method][column] += accuracy / SEEDS
            for method, accuracy in _of_many(scene, seed):
                many[method][column] += accuracy / SEEDS
            for measure, value in _doubt(scene, seed).items():
                doubt[measure][column] += value / SEEDS
    for scores in many.values():
        scores[scores == 0] = np.nan
    means = {
        method: [f"{each[method].mean():.3f}" if method in each else "" for each in few.values()]
        for method in few["30 places"]
    }
    chosen = {f"{m}, {d}": few[d][m] for d in list(DRAWS)[:2] for m in (FILTERED, OURS)}
    chosen[f"{SUGGESTED}, 30"] = few["30 places"][SUGGESTED]
    return "\n\n".join(
        [
            table(f"**Accuracy**, the mean of ten scenes and {SEEDS} draws.", ["", *DRAWS], means),
            scene_table("**By scene.**", chosen),
            scene_table(f"**With up to {MANY:,} labels**, and half of the blocks held out.", many),
            scene_table("**Confidence**, with 5 labels a class. An AUC of 0.5 is chance.", doubt),
        ]
    )


def _ours(scene: Scene, known: np.ndarray, seed: int) -> np.ndarray:
    return kx.fit_map(scene.image, reference=known, random_state=seed).labels_


def _of_few(
    scene: Scene, clusters: np.ndarray, count: int, seed: int
) -> Iterator[tuple[str, float]]:
    known = scene.drawn(count, seed)
    scored, names = scene.scored(known), np.full(clusters.max() + 2, -1)
    for cluster in np.unique(clusters[known >= 0]):
        names[cluster] = np.bincount(known[(known >= 0) & (clusters == cluster)]).argmax()
    yield "`kexp map` at three times K, named by majority", scene.accuracy(names[clusters], scored)
    for method, labels in scene.peers(known, scored, seed):
        yield method, scene.accuracy(labels, scored)
    yield OURS, scene.accuracy(_ours(scene, known, seed), scored)
    if count < 0:
        known = scene.suggested(int(np.sum(known >= 0)), seed)
        yield SUGGESTED, scene.accuracy(_ours(scene, known, seed), scene.scored(known))


def _of_many(scene: Scene, seed: int) -> Iterator[tuple[str, float]]:
    if np.sum(scene.truth >= 0) < MANY / 2:
        return
    rng, (ys, xs) = np.random.default_rng(seed), np.indices(scene.truth.shape)
    blocks = ys * BLOCKS // len(ys) * BLOCKS + xs * BLOCKS // ys.shape[1]
    is_held_out = rng.permutation(BLOCKS**2)[blocks] % 2 == 0
    known = scene.only(rng.permutation(np.flatnonzero((scene.truth >= 0) & ~is_held_out))[:MANY])
    scored = scene.scored(known) & is_held_out
    for method, labels in (*scene.peers(known, scored, seed), (OURS, _ours(scene, known, seed))):
        yield method, scene.accuracy(labels, scored)


def _doubt(scene: Scene, seed: int) -> dict[str, float]:
    known = scene.drawn(5, seed)
    model, scored = kx.fit_map(scene.image, reference=known, random_state=seed), scene.scored(known)
    confidence = model.predict_confidence(scene.image)[scored]
    wrong = model.labels_[scored] != scene.truth[scored]
    return {
        "accuracy": 1 - wrong.mean(),
        "the held-out accuracy that is printed": model.held_out_accuracy_,
        "mean confidence": confidence.mean(),
        "AUC for finding wrong pixels": roc_auc_score(wrong, -confidence)
        if wrong.any()
        else np.nan,
    }
