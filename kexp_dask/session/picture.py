"""The scene in colour: which bands and dates there are to choose, and their stretch."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.spatial.patches import Box
from kexp_dask.inputs.bands import Bands
from kexp_dask.inputs.metadata.spectrum import wavelength_of
from kexp_dask.io.feature import Feature
from kexp_dask.plot.features import feature_names, timeline_of
from kexp_dask.plot.pictures import TRUE_COLOR, Stretch, bands_at, by_colour, usual_bands
from kexp_dask.session.scene import Scene, clear

_LOOKS = {
    "True colour": TRUE_COLOR,
    "False colour": (840, 650, 550),
    "Short-wave infrared": (1610, 840, 650),
}
# Satellites number their bands from blue.
_GUESSES = {"True colour?": [2, 1, 0], "False colour?": [3, 2, 1]}
_STRETCH_PIXELS = 2**17
_LIFT = 0.08  # of the darkest covers, which must be told apart too
_LEFT_OUT_ALPHA = 150


class Date(NamedTuple):
    name: str  # empty, if the scene has only one
    bands: list[int]
    looks: dict[str, list[int]]  # the bands for red, green and blue


class Picture:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._bands = scene, Bands.of(scene.data)
        self.names = list(feature_names(self._bands))
        self._stretches: dict[tuple[bool, tuple[int, ...]], Stretch | None] = {}

    @cached_property
    def dates(self) -> list[Date]:
        if (timeline := timeline_of(self._bands)) is None:
            return [self._date("", list(range(len(self.names))), self.names)]
        times = np.unique(timeline.times[timeline.is_dated])
        return [
            self._date(name, bands.tolist(), timeline.bands[bands].tolist())
            for name, time in zip(np.datetime_as_string(times, "auto").tolist(), times, strict=True)
            for bands in [np.flatnonzero(timeline.times == time)]
        ]

    @cached_property
    def usual(self) -> list[int]:
        """The bands to start with: of the date that is clearest in the middle."""
        coverage = np.isfinite(clear(self._scene.middle)).sum(axis=(0, 1)) + 1
        bands = list(map(int, usual_bands(self._bands, coverage)))
        dates = [date for date in self.dates if set(bands) <= set(date.bands)]
        return next(iter(dates[0].looks.values())) if dates else (bands * 3)[:3]

    def within(self, box: Box, stride: int, bands: Sequence[int]) -> np.ndarray:
        """(y, x, 4) bytes. It is clear where there is no data, and faint where that is left out."""
        return self.colored(self._scene.values.within(box, stride), bands)

    def colored(self, values: np.ndarray, bands: Sequence[int]) -> np.ndarray:
        """Any of the scene's `values`."""
        if len(bands) != 3 or not all(band in range(len(self.names)) for band in bands):
            raise ValueError(f"A picture needs three bands, from 0 to {len(self.names) - 1}.")
        shown, result = values[..., list(bands)], np.zeros((*values.shape[:-1], 4), np.uint8)
        if stretch := self._stretch(tuple(bands)) or Stretch.of(shown):
            stretch = stretch._replace(low=stretch.low - _LIFT * (stretch.high - stretch.low))
            result[..., :3] = np.nan_to_num(255 * stretch(shown) + 0.5)
            alpha = np.where(values[..., -1] == 1, 255, _LEFT_OUT_ALPHA)
            result[..., 3] = alpha * np.isfinite(shown).all(axis=-1)
        return result

    def _stretch(self, bands: tuple[int, ...]) -> Stretch | None:
        """That of the middle, until the whole has been read."""
        scene = self._scene
        if (key := (scene.values.is_whole, bands)) not in self._stretches:
            values = scene.values.overview if key[0] else scene.middle
            rows = clear(values[..., [*bands, -1]]).reshape(-1, 3)
            rows = rows[np.isfinite(rows).all(axis=1)]
            self._stretches[key] = Stretch.of(rows[:: len(rows) // _STRETCH_PIXELS + 1])
        return self._stretches[key]

    def _date(self, name: str, bands: list[int], titles: list[str]) -> Date:
        features = (self._scene.data.features[band] for band in bands)
        pairs = zip(features, map(Feature, titles), strict=True)
        wavelengths = np.array([wavelength_of(a) or wavelength_of(b) for a, b in pairs], float)
        looks = {look: found for look, at in _LOOKS.items() if (found := bands_at(at, wavelengths))}
        looks = looks or _guessed_looks(titles)
        return Date(name, bands, {look: [bands[n] for n in each] for look, each in looks.items()})


def _guessed_looks(titles: list[str]) -> dict[str, list[int]]:
    """For bands that do not say what they measure."""
    if len(usual := by_colour(titles, None)) == 1:
        return {"Grey": usual * 3}
    guesses = _GUESSES if usual in _GUESSES.values() else {"Bands": usual}
    return {f"{name} {', '.join(titles[n] for n in each)}": each for name, each in guesses.items()}
