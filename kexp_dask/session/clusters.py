"""What is shown before any label: clusters that are found at once, or a given model's classes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from kexp_dask.engine.data.source import Source
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.engine.spatial.rims import Neighbourhood
from kexp_dask.engine.start.calibration import ample_rows
from kexp_dask.engine.units import Encoding
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.estimators.mapping import fit_map, map_settings
from kexp_dask.inputs.rows import Input
from kexp_dask.io.legend import hex_of
from kexp_dask.methods.named.regression import centres_of
from kexp_dask.session.colors import distinct_colors
from kexp_dask.session.reading import one_map
from kexp_dask.session.scene import Scene, clear
from kexp_dask.session.sheet import Place

_N_TYPICAL, _SAMPLE_SIZE = 6, 2000
_NEAR = np.reshape(np.meshgrid(*[[-8, -1, 0, 1, 8]] * 2), (2, 1, -1))


class Cluster(NamedTuple):
    number: int
    title: str
    color: str
    share: float
    quartiles: np.ndarray  # (3, bands)
    places: list[Place]  # typical ones, which are labelled when it is named


class Clusters(Sequence[Cluster]):
    """It is empty until its map has been gathered."""

    def __init__(self, scene: Scene, model: FittedRows, data: Input, smooth: int | None) -> None:
        """`data` is the scene as the model reads it."""
        self._scene, self.model, self._found = scene, model, list[Cluster]()
        self.has_confidence = hasattr(model.estimator, "predict_proba")
        window, self._source = model.window(data, smooth), one_map(data)
        self._window = window and window._replace(axes=(0, 1))
        reach = window.width // 2 if window else 0
        self.map = scene.pyramid(self._source, partial(self._labelled, self._window), 2, reach)

    @classmethod
    def found_in(cls, scene: Scene, count: int, seed: int) -> "Clusters | None":
        """In the overview, as `fit_map` would find them; None if that has no pixel with data."""
        bands = clear(scene.values.overview)
        is_there = np.isfinite(bands)
        seen = np.flatnonzero(is_there.any(axis=(0, 1))).tolist()
        is_valid = (np.any if scene.data.is_partial else np.all)(is_there[..., seen], axis=-1)
        if not (seen and is_valid.any()):
            return None
        bands, rng = bands[..., seen], np.random.default_rng(seed)
        rows = bands[_some(is_valid, ample_rows(count), rng)]
        settings: Any = {"quick": True, "missing": scene.missing, "random_state": seed}
        model = FittedRows(fit_map(rows, min(count, len(rows)), **settings))
        clusters = cls(scene, model, scene.data.take(seen), map_settings(scene.data)["smooth"])
        # A thinned overview lacks the neighbours to smooth it with, and those are not worth a pass.
        window = clusters._window if scene.stride == 1 else None
        encoding = Encoding.plain(len(seen))._replace(is_partial=scene.data.is_partial)
        clusters.map.gather(clusters._labelled(window, Source.of(bands, -1, encoding), 1))
        clusters._describe(distinct_colors(model.n_clusters), rng)
        return clusters

    def gather(self, seed: int) -> None:
        """The map of a given model, in a pass."""
        source, legend = self.model.predictor.judged(self._source), self.model.legend
        self.map.gather(self._labelled(self._window, source, self.map.stride))
        colors = [hex_of(legend.colors[value]) for value in legend.in_use]
        self._describe(colors, np.random.default_rng(seed))

    def __len__(self) -> int:
        return len(self._found)

    def __getitem__(self, position):  # type: ignore[no-untyped-def]
        return self._found[position]

    def within(self, box: Box, stride: int) -> tuple[np.ndarray, np.ndarray]:
        """The position of each pixel's cluster or -1, and how sure that is."""
        return self._parted(self.map.within(box, stride))

    def at(self, row: int, column: int) -> Cluster | None:
        position, _ = self._parted(self.map.at(row, column))
        return self[position] if position >= 0 else None

    def _parted(self, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.model.positions(np.nan_to_num(found[..., 0], nan=-1)), found[..., 1]

    def _labelled(self, window: Neighbourhood | None, source: Source, stride: int) -> da.Array:
        names = ["labels", "confidence"][: 1 + self.has_confidence]
        arrays = self.model.predictor.labelling(source, window, names).arrays
        labels = arrays["labels"][::stride, ::stride]
        sure = arrays["confidence"][::stride, ::stride] if self.has_confidence else labels >= 0
        return da.stack([labels, sure], axis=-1).astype(np.float32)

    def _describe(self, colors: list[str], rng: np.random.Generator) -> None:
        scene, legend = self._scene, self.model.legend
        positions, confidence = self._parted(self.map.overview)
        shares, _ = scene.sizes(positions, scene.stride, len(colors))
        everywhere = scene.values.overview[_some(positions >= 0, _SAMPLE_SIZE, rng)]
        spread, found = pd.DataFrame(clear(everywhere)).std().to_numpy(), []
        for k, number in enumerate(legend.in_use):
            ys, xs = _some(positions == k, _SAMPLE_SIZE, rng)
            values = pd.DataFrame(clear(scene.values.overview[ys, xs]))
            quartiles = values.quantile([0.25, 0.5, 0.75]).to_numpy()
            rows = np.nan_to_num((values - quartiles[1]) / np.where(spread > 0, spread, np.inf))
            chosen = _typical(rows, _agreement(positions, ys, xs), confidence[ys, xs])
            places = [(int(ys[n]) * scene.stride, int(xs[n]) * scene.stride) for n in chosen]
            title = legend.names[number] if legend.names else f"Cluster {number}"
            found.append(Cluster(number, title, colors[k], float(shares[k]), quartiles, places))
        self._found = found


def _some(where: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """In random order."""
    flat = np.flatnonzero(where)
    return np.unravel_index(rng.choice(flat, min(most, len(flat)), replace=False), where.shape)


def _agreement(positions: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """The share of each pixel's neighbours that are in its cluster."""
    near = np.stack([ys, xs])[..., None] + _NEAR
    others = positions.take(np.ravel_multi_index(tuple(near), positions.shape, mode="clip"))
    is_inside = np.all((near >= 0) & (near < np.reshape(positions.shape, (2, 1, 1))), axis=0)
    return (is_inside & (others == positions[ys, xs, None])).mean(axis=1)


def _typical(rows: np.ndarray, agreement: np.ndarray, confidence: np.ndarray) -> list[int]:
    """A few rows that span the cluster's core, far from its edges on the map and in the bands."""
    if not len(rows):
        return []
    core = np.flatnonzero(agreement >= np.median(agreement))
    core = core[confidence[core] >= np.quantile(confidence[core], 0.25)]
    distances = cdist(centres_of(rows[core], _N_TYPICAL), rows[core])
    sizes = np.bincount(distances.argmin(axis=0), minlength=len(distances))
    return list(dict.fromkeys(core[distances.argmin(axis=1)][np.argsort(-sizes, kind="stable")]))
