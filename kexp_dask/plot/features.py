"""What a plot calls a model's features, and which of them it shows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kexp_dask._messages import short_name, shortened
from kexp_dask.inputs.bands import Bands
from kexp_dask.inputs.metadata.features import choose_bands
from kexp_dask.io.feature import Feature
from kexp_dask.plot.canvas import literal

_LONGEST_ON_AN_AXIS = 50
# 2024-05-01, red:2024-05-01T10:30 or NDVI_20240501
_DATED = re.compile(r"(?:(.*?)[:_ -])?([12]\d{3})(-?)(\d\d)\3(\d\d)([T ]\d\d(?::[\d:.]+)?)?")


class Timeline(NamedTuple):
    """The band and the time of each feature."""

    bands: np.ndarray  # empty text for the dates of a lone variable
    times: np.ndarray  # NaT for a feature without a date, such as a DEM beside a stack

    @property
    def is_dated(self) -> np.ndarray:
        return ~np.isnat(self.times)


def timeline_of(model: Bands) -> Timeline | None:
    """None unless the features are of several dates."""
    days = dict(model.recipe.days)
    bands, times = zip(*(_band_and_time(title, days) for title in model.titles), strict=True)
    try:
        timeline = Timeline(np.array(bands), np.array(times, "datetime64[ms]"))
    except ValueError:  # such as 30 February, in a climate model's calendar
        return None
    return timeline if len(set(timeline.times[timeline.is_dated])) > 1 else None


def _band_and_time(title: str, days: dict[str, str]) -> tuple[str, str]:
    band, _, label = title.rpartition(":")
    if band and label in days:
        return band, days[label]
    if not (found := _DATED.fullmatch(title)):
        return title, "NaT"
    band, year, _, month, day, clock = found.groups("")
    return band, f"{year}-{month}-{day}{clock}"


def feature_names(model: Bands) -> Sequence[str]:
    """The features' names or descriptions, or their numbers from 1."""
    return list(map(short_name, model.titles))


def chosen_features(model: Bands, wanted: Sequence[int | str]) -> list[int]:
    """The positions of features that are given by name, by description or by number from 1."""
    features = list(map(Feature, map(short_name, model.names), feature_names(model)))
    return choose_bands(wanted, features, "X")


def best_covered(coverage: np.ndarray, least: int) -> np.ndarray:
    """The positions of the features with nearly the most values: `least`, if as many have any."""
    enough = min(0.9 * coverage.max(), np.sort(coverage)[-least:][0])
    return np.flatnonzero((coverage >= enough) & ((coverage > 0) | (coverage.max() == 0)))


def feature_titles(model: Bands) -> list[str]:
    """For an axis: each feature's name, or its wavelength for lack of one, and its units."""
    names, wavelengths = shortened(feature_names(model), _LONGEST_ON_AN_AXIS), wavelengths_of(model)
    titles = []
    for j, (name, units) in enumerate(zip(names, units_of(model), strict=True)):
        if wavelengths is not None and name.replace(".", "").isdecimal():
            name = f"{wavelengths[j]:g} nm"
        elif name.isdecimal():
            name = f"{feature_word(model)} {name}"
        titles.append(literal(f"{name} ({units})" if units else name))
    return titles


def wavelengths_of(model: Bands) -> np.ndarray | None:
    """In nanometres, if every feature has one of its own."""
    found = np.unique(model.recipe.wavelengths)
    return np.array(model.recipe.wavelengths) if len(found) == model.n_features else None


def units_of(model: Bands) -> list[str | None]:
    units = model.recipe.units or [None] * model.n_features
    return [None if each == "1" else each for each in units]  # CF's mark of a plain number


def feature_word(model: Bands) -> str:
    """What to call a feature that has only a number."""
    return "band" if model.has_names else "feature"
