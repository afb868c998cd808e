"""Several scenes as one: a mosaic, a median or a stack. Each block is computed once."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.engine.units import Encoding
from kexp_dask.geo.window import Window
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import checked_scale
from kexp_dask.inputs.metadata.missing import stored_markers
from kexp_dask.inputs.rows import encoding_of, physical
from kexp_dask.inputs.scenes.combining import first_valid, median
from kexp_dask.io.feature import Feature
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.spill import spilled_array

# Neighbouring scenes of one pass lie minutes apart, and are one date even across midnight.
_ONE_PASS = datetime.timedelta(minutes=20)
_TASK_BYTES, _LEAST_SIDE = 2**26, 64


@dataclass(frozen=True)
class _Layer:
    scene: Scene
    encoding: Encoding

    @classmethod
    def of(cls, scene: Scene) -> "_Layer":
        return cls(scene, encoding_of(features_of(scene), scene.dtype))

    def read(self, bands: slice, window: Window, valid: np.ndarray, dtype: np.dtype) -> np.ndarray:
        stored = self.scene.values((bands, *window))
        values = physical(stored, self.encoding.take(bands), 0, dtype)
        np.copyto(values, np.nan, where=~valid)
        return values


@dataclass(frozen=True)
class _Joined:
    dates: tuple[tuple[_Layer, ...], ...]  # the scenes of one date make a mosaic
    n_bands: int
    bands_at_once: int
    dtype: np.dtype

    def stack(self, window: Window) -> np.ndarray:
        bands, area = slice(0, self.n_bands), window[1:]
        mosaics = [self._mosaic(self._clear(date, area), bands, area) for date in self.dates]
        return (mosaics[0] if len(mosaics) == 1 else np.concatenate(mosaics))[window[0]]

    def median(self, window: Window) -> np.ndarray:
        area, parts = window[1:], []
        dates = [clear for date in self.dates if (clear := list(self._clear(date, area)))]
        if not dates:
            return self._mosaic([], window[0], area)
        for start in range(0, self.n_bands, self.bands_at_once):
            bands = slice(start, min(start + self.bands_at_once, self.n_bands))
            parts.append(median(np.stack([self._mosaic(date, bands, area) for date in dates])))
        return np.concatenate(parts)[window[0]]

    def _clear(self, layers: Sequence[_Layer], area: Window) -> Iterator[tuple[_Layer, np.ndarray]]:
        """Those that have a valid pixel here, and where. The bands of the others are not read."""
        for layer in layers:
            if layer.scene.meets(area) and (valid := layer.scene.valid(area)).any():
                yield layer, valid

    def _mosaic(self, layers: Any, bands: slice, area: Window) -> np.ndarray:
        found = first_valid(layer.read(bands, area, valid, self.dtype) for layer, valid in layers)
        shape = [part.stop - part.start for part in (bands, *area)]
        return np.broadcast_to(self.dtype.type(np.nan), shape) if found is None else found


def joined(scenes: Sequence[Scene], join: str) -> Cube:
    """Scenes with the same bands on the same grid, in physical units with NaN in the gaps."""
    dates = {"": list(scenes)} if join == "mosaic" else _by_date(scenes)
    features = tuple(each.as_physical() for each in features_of(scenes[0]))
    n_bands, grid = len(features), scenes[0].grid
    # Band by band, a median needs far less memory; but a file of several is decoded whole.
    is_split = join == "median" and all(len(scene.files) == n_bands for scene in scenes)
    reader = _Joined(
        tuple(tuple(map(_Layer.of, date)) for date in dates.values()),
        n_bands,
        1 if is_split else n_bands,
        np.result_type(*(natural_precision(scene.dtype) for scene in scenes)),
    )
    pixel_bytes = max(len(dates) * reader.bands_at_once, n_bands) * reader.dtype.itemsize
    fitting = 2 ** int(math.log2(_TASK_BYTES / pixel_bytes) / 2)
    side = max(min(fitting, *(scene.side() for scene in scenes)), _LEAST_SIDE)
    if join == "stack":
        features = tuple(each.at(label) for label in dates for each in features)
    read = reader.median if join == "median" else reader.stack
    shape = (len(features), *grid.shape)
    values = spilled_array(read, shape, reader.dtype, (len(features), side, side))
    return Cube.on_grid(grid, values, features)


def features_of(scene: Scene) -> list[Feature]:
    for band in scene.bands:
        checked_scale(band.feature.gain, band.feature.offset)
    return [
        band.feature._replace(nodata=stored_markers(band.feature.nodata, band.dtype))
        for band in scene.bands
    ]


def _by_date(scenes: Sequence[Scene]) -> dict[str, list[Scene]]:
    timed = [(scene.time, scene) for scene in scenes if scene.time]
    if len(timed) < len(scenes):
        labels = dict.fromkeys(scene.label for scene in scenes)
        return {label: [scene for scene in scenes if scene.label == label] for label in labels}
    passes: dict[datetime.datetime, list[Scene]] = {}
    for time, scene in sorted(timed, key=lambda pair: pair[0]):
        start = next((each for each in passes if time - each <= _ONE_PASS), time)
        passes.setdefault(start, []).append(scene)
    on_day = Counter(start.date() for start in passes)
    return {
        f"{start:%Y-%m-%d}" if on_day[start.date()] == 1 else f"{start:%Y-%m-%dT%H:%M}": members
        for start, members in passes.items()
    }
