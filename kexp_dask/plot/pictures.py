"""Which bands make a picture of a scene, and how they are stretched."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import shortened
from kexp_dask.inputs.bands import Bands
from kexp_dask.plot.features import (
    best_covered,
    chosen_features,
    feature_names,
    timeline_of,
    wavelengths_of,
)

Rgb = int | str | Sequence[int | str] | None

_STRETCH_PERCENTILES = (2, 98)
# With more bands than this, the first three are all but the same colour.
_MOST_MULTISPECTRAL = 16
TRUE_COLOR, _MOST_COLOR_MISS = (650, 550, 470), 45  # nanometres
_LONGEST_NAME = 17


def title_of(model: Bands, bands: list[int]) -> str:
    names, date = [feature_names(model)[band] for band in bands], ""
    timeline = timeline_of(model)
    if (
        timeline
        and all(timeline.bands[bands])
        and (timeline.times[bands] == timeline.times[bands[0]]).all()
    ):
        names = timeline.bands[bands].tolist()
        date = f", {np.datetime_as_string(timeline.times[bands[0]], 'auto')}"
    kind = "RGB" if len(bands) == 3 else "grey"
    return f"Scene ({kind}: {', '.join(shortened(names, _LONGEST_NAME))}){date}"


def usual_bands(model: Bands, coverage: np.ndarray) -> list[int]:
    """`coverage` is how many of the pixels have each feature."""
    timeline, wavelengths = timeline_of(model), wavelengths_of(model)
    if timeline is None or not coverage[timeline.is_dated].any():
        # Any band with most of the pixels will do, for the sake of true colour.
        found = np.union1d(best_covered(coverage, 3), np.flatnonzero(coverage > coverage.max() / 2))
        names = [model.titles[j] for j in found]
        return found[by_colour(names, None if wavelengths is None else wavelengths[found])].tolist()
    coverage = coverage * timeline.is_dated
    if len(set(timeline.bands[timeline.is_dated])) == 1:  # clear dates from all over the period
        found = best_covered(coverage, 3)
        found = found[np.argsort(timeline.times[found])]
        spread = len(found) * np.array([1, 3, 5]) // 6
        return found[spread if len(found) >= 3 else [coverage[found].argmax()]].tolist()
    _, dates = np.unique(timeline.times, return_inverse=True)
    clearest = np.bincount(dates, coverage).argmax()
    found = np.flatnonzero((dates == clearest) & (coverage > 0))
    return found[by_colour(timeline.bands[found].tolist(), None)].tolist()


def bands_at(wanted: Sequence[float], wavelengths: np.ndarray) -> list[int]:
    """The band nearest to each wavelength, or none unless all are near. NaN is unknown."""
    misses = np.nan_to_num(np.abs(np.subtract.outer(wanted, wavelengths)), nan=np.inf)
    return misses.argmin(axis=1).tolist() if misses.min(axis=1).max() < _MOST_COLOR_MISS else []


def by_colour(names: Sequence[str], wavelengths: np.ndarray | None) -> list[int]:
    folded, n_bands = [name.casefold() for name in names], len(names)
    if {"red", "green", "blue"} <= set(folded):
        return [folded.index(name) for name in ("red", "green", "blue")]
    if wavelengths is not None and (found := bands_at(TRUE_COLOR, wavelengths)):
        return found
    if n_bands <= 3:
        return [0, 1, 2] if n_bands == 3 else [0]
    if n_bands <= _MOST_MULTISPECTRAL:
        return [2, 1, 0]  # satellites number their bands from blue
    return [n_bands // 4, n_bands // 7, n_bands // 11]  # over 400–2500 nm: infrared, red, green


def chosen_bands(model: Bands, rgb: Any) -> list[int]:
    wanted = [rgb] if np.ndim(rgb) == 0 else list(rgb)
    if len(wanted) not in (1, 3):
        raise ValueError(f"rgb must be three bands, or one for grey, got {rgb!r}")
    return [chosen_features(model, [band])[0] for band in wanted]


class Stretch(NamedTuple):
    """From each band's values to levels between 0 and 1."""

    low: np.ndarray
    high: np.ndarray
    power: float = 1.0

    @classmethod
    def of(cls, bands: np.ndarray) -> "Stretch | None":
        """The one that suits these (..., bands) values, or None if no pixel has them all."""
        valid = bands[np.isfinite(bands).all(axis=-1)]
        if not len(valid):
            return None
        low, high = np.percentile(valid, _STRETCH_PERCENTILES, axis=0)
        is_flat = low == high
        linear = cls(*np.where(is_flat, [valid.min(axis=0), valid.max(axis=0)], [low, high]))
        # Clouds take most of the range, and would leave the ground black: lift a dark median.
        median = np.clip(np.median(linear(bands)[np.isfinite(bands)]), 0.1, 0.35)
        return linear._replace(power=float(np.log(0.35) / np.log(median)))

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        span, levels = self.high - self.low, np.full_like(bands, 0.5)
        return (
            np.divide(bands - self.low, span, out=levels, where=span > 0).clip(0, 1) ** self.power
        )


def stretched(bands: np.ndarray) -> np.ndarray:
    stretch = Stretch.of(bands)
    return bands if stretch is None else stretch(bands)
