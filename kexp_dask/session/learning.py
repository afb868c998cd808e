"""The map that `fit_map` would make of the labels, from features that are kept and with no pass."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask.engine.drawing import CANDIDATE, Drawn, draw_among, tickets_of
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.engine.spatial.thinning import thinned_features
from kexp_dask.estimators.lesson import MOST_OF_A_CLASS, Lesson
from kexp_dask.estimators.surveyed import Surveyed
from kexp_dask.inputs.overlays.known import reference_for
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import MISSING, Tiles
from kexp_dask.methods.named.description import FLOAT
from kexp_dask.methods.named.regression import classed
from kexp_dask.session.cache import Cache
from kexp_dask.session.reading import one_map
from kexp_dask.session.scene import Scene
from kexp_dask.session.sheet import MOST_CLASSES, Place
from kexp_dask.suggesting import best_places, count_candidates

_TILE_BYTES = 280 * 2**20
_MOST_COUNTED = 300_000  # pixels, for the areas
_CANDIDATES = 8192  # enough for any round, after some have been labelled


@dataclass(frozen=True)
class Outcome:
    """Of one set of labels."""

    lesson: Lesson
    keys: np.ndarray  # those of the lesson's classes
    shares: dict[str, float]
    areas_km2: dict[str, float]  # empty, if the grid does not tell
    unusable: list[Place]  # the labels that lie where the scene has no data


class Learner:
    def __init__(self, scene: Scene, surveyed: Surveyed) -> None:
        """It makes the survey's pass. All else waits until the `features` have been gathered."""
        self._scene, self._surveyed, describer = scene, surveyed, surveyed.describer
        layer, source = partial(thinned_features, describer), one_map(surveyed.data)
        self.features = scene.pyramid(source, layer, describer.depth, describer.reach)
        # The areas are those of every so many pixels.
        self.counting_stride = max(scene.stride, scene.stride_for(_MOST_COUNTED))
        self.tiles, self._described = Cache(_TILE_BYTES), dict[Place, np.ndarray]()

    def has_data_at(self, place: Place) -> bool:
        return not np.isnan(self._features_at([place])[0, 0])

    def learn(self, labels: pd.DataFrame, keys: dict[str, int]) -> Outcome:
        """`labels` is a table as in their file, and `keys` gives each class its number."""
        scene, (reference, rows) = self._scene, self._drawn(labels)
        found = draw_among(rows, scene.grid.shape, MOST_OF_A_CLASS, self._surveyed.seed)
        lesson = Lesson.of(self._surveyed, reference, found)
        own = {name: keys[name] for name in lesson.legend.values}
        values, stride = np.array(list(own.values())), self.counting_stride
        counted, _ = _classed(lesson, values, self._counted, scene.whole.thinned(stride).shape)
        shares, km2 = scene.sizes(counted, stride, MOST_CLASSES + 1)
        return Outcome(
            lesson,
            values,
            {name: float(shares[key]) for name, key in own.items()},
            {} if km2 is None else {name: float(km2[key]) for name, key in own.items()},
            _as_places(rows.places[np.isnan(rows.features[:, 0])]),
        )

    def within(self, outcome: Outcome, box: Box, stride: int) -> tuple[np.ndarray, np.ndarray]:
        """The key of each pixel's class or -1, and how sure that is."""
        tiles = self.tiles.get((box, stride), lambda: _tiled(self.features.within(box, stride)))
        return _classed(outcome.lesson, outcome.keys, tiles, box.thinned(stride).shape)

    def memberships_at(self, outcome: Outcome, place: Place) -> dict[str, float]:
        """The largest first; none if the pixel has no data."""
        lesson, tiles = outcome.lesson, _tiled(self.features.at(*place)[None, None])
        shares = classed(lesson.landmarks, outcome.keys, tiles, ["memberships"])["memberships"]
        found = pd.Series(shares[0, 0], list(lesson.legend.values)).dropna()
        return found.sort_values(ascending=False, kind="stable").to_dict()

    def suggest(
        self, n: int, labels: pd.DataFrame, outcome: Outcome | None, skipped: Collection[Place]
    ) -> list[Place]:
        """As `suggest` would, among the overview's pixels."""
        size = count_candidates(n)
        free = _without(self._candidates, _as_places(labels[["row", "column"]].to_numpy()))
        parts = [free, self._drawn(labels)[1]] if len(labels) else [free]
        rows = Drawn._make(map(np.concatenate, zip(*parts, strict=True)))
        found = draw_among(rows, self._scene.grid.shape, size, self._surveyed.seed)
        found = found._replace(rows=_without(found.rows, skipped))
        if CANDIDATE not in found.rows.codes:
            return []
        lesson = outcome.lesson if outcome else None
        return _as_places(best_places(self._surveyed, found, lesson, n).places)

    @cached_property
    def _counted(self) -> Tiles:
        return _tiled(self.features.within(self._scene.whole, self.counting_stride))

    @cached_property
    def _candidates(self) -> Drawn:
        overview, stride = self.features.overview, self.features.stride
        places = np.argwhere(~np.isnan(overview[..., 0]))
        tickets = tickets_of(stride * places.T, self._scene.grid.shape, self._surveyed.seed)
        places = places[np.argsort(tickets)[:_CANDIDATES]]
        codes = np.full(len(places), CANDIDATE)
        return self._rows(codes, np.zeros_like(codes), stride * places, overview[tuple(places.T)])

    def _drawn(self, labels: pd.DataFrame) -> tuple[Reference, Drawn]:
        surveyed = self._surveyed
        reference, _ = reference_for(surveyed.data, surveyed.n_rows, labels, None, None, None)
        points: Any = reference.members[0]  # Each is a group, and they are numbered in order.
        places, groups = labels[["row", "column"]].to_numpy(), np.arange(len(labels))
        features = self._features_at(_as_places(places))
        return reference, self._rows(points.codes, groups, places, features)

    def _rows(self, codes: Any, groups: Any, places: np.ndarray, features: np.ndarray) -> Drawn:
        # Stored values give only the classes' centres, and those are made anew by an export.
        stored = np.ones((len(places), self._surveyed.data.n_features))
        return Drawn(codes, groups, np.zeros(len(places)), places, stored, features)

    def _features_at(self, places: list[Place]) -> np.ndarray:
        for place in sorted(set(places) - self._described.keys()):  # Neighbours share chunks.
            self._described[place] = self.features.at(*place).copy()
        return np.array([self._described[place] for place in places])


def _as_places(rows: np.ndarray) -> list[Place]:
    return [(row, column) for row, column in rows.tolist()]


def _without(rows: Drawn, places: Collection[Place]) -> Drawn:
    unwanted = set(places)
    return rows.take(np.array([at not in unwanted for at in _as_places(rows.places)], bool))


def _tiled(features: np.ndarray) -> Tiles:
    """From (y, x, features)."""
    rows = features.reshape(-1, features.shape[-1])
    tiles, (n_whole, rest) = Tiles.allocate(*rows.shape, FLOAT), divmod(len(rows), ROWS)
    turned = tiles.values.swapaxes(1, 2)
    turned[:n_whole] = rows[: n_whole * ROWS].reshape(n_whole, *turned.shape[1:])
    turned[n_whole:, :rest] = rows[n_whole * ROWS :]
    tiles.weights[:] = np.where(np.isnan(tiles.values[:, 0]), MISSING, 1)
    return tiles


def _classed(
    lesson: Lesson, keys: np.ndarray, tiles: Tiles, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    found = classed(lesson.landmarks, keys, tiles, ["labels", "confidence"]).values()
    labels, confidence = (each.ravel()[: shape[0] * shape[1]].reshape(shape) for each in found)
    return labels, confidence
