"""How an input is read: decided at the fit, kept in the model, and replayed at `predict`."""

import json
import math
import numbers
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from kexp_dask._messages import ArgumentError, arg

RECIPE_ATTR = "kexp_recipe"

_WORDS = {
    "clouds": ("mask", "keep"),
    "resolution": ("finest", "coarsest"),
    "join": ("mosaic", "median", "stack"),
}
_TEXTS = "file_pattern", "resolution_unit"
_MAPPINGS = "left_out", "days"
_ITEM_TYPES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("bands", "variables", "columns", "indices", "descriptions"), str),
    **dict.fromkeys(_MAPPINGS, lambda pair: tuple(map(str, pair))),
    **dict.fromkeys(("nodata", "wavelengths", "measures"), float),
    "units": lambda unit: None if unit is None else str(unit),
    "unseen": int,
    "titles": str,
}


@dataclass(frozen=True)
class Recipe:
    """An empty field leaves its step as it is by default."""

    # Which are the features?
    bands: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()  # each name, and why
    file_pattern: str | None = None
    # What is done to their values, in this order?
    nodata: tuple[float, ...] = ()  # as the user gave it, if stored values were changed after
    embeddings: bool | None = None  # whether int8 values stand for such; None if there were none
    clouds: str | None = None
    resolution: str | float | None = None
    resolution_unit: str | None = None  # that of the CRS, if the resolution is a size
    join: str | None = None
    indices: tuple[str, ...] = ()  # the features that are computed
    neighbourhood: int | None = None  # the width of the window that describes a pixel with them
    # What were they at the fit?
    descriptions: tuple[str, ...] = ()  # of bands that are only numbered, in lower case
    wavelengths: tuple[float, ...] = ()  # in nanometres
    measures: tuple[float, ...] = ()  # the same, where some are only implied or, as 0, unknown
    units: tuple[str | None, ...] = ()
    unseen: tuple[int, ...] = ()  # the positions of those that no row had
    titles: tuple[str, ...] = ()  # their descriptions as written, or else their names
    days: tuple[tuple[str, str], ...] = ()  # each label in a stack of loose files, and its day

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Recipe":
        """From plain values: a user's options, or the `document` that any release stored."""
        known = {f.name: given[f.name] for f in fields(cls) if dict(given).get(f.name) is not None}
        for name, value in known.items():
            if name in _ITEM_TYPES:
                items = dict(value).items() if name in _MAPPINGS else value
                known[name] = tuple(map(_ITEM_TYPES[name], items))
            elif name in _WORDS:
                known[name] = _word_or_size(name, value)
            elif name == "neighbourhood":
                known[name] = operator.index(value)
            else:
                known[name] = str(value) if name in _TEXTS else bool(value)
        return cls(**known)

    def document(self) -> dict[str, Any]:
        """The fields that are not empty, as docs/model-file.md has them."""
        return {k: dict(v) if k in _MAPPINGS else v for k, v in self._filled().items()}

    def __or__(self, other: "Recipe") -> "Recipe":
        """With the other's fields, where those are not empty."""
        return replace(self, **other._filled())

    def _filled(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value not in (None, ())}


def _word_or_size(name: str, value: Any) -> str | float:
    if isinstance(value, str) and value in _WORDS[name]:
        return value
    is_number = isinstance(value, numbers.Real) and value is not True
    if name == "resolution" and is_number and 0 < float(value) < math.inf:
        return float(value)
    others = " or a positive number" * (name == "resolution")
    words = " or ".join(map(repr, _WORDS[name]))
    raise ArgumentError(f"{arg(name)} must be {words}{others}, got {value!r}")


def with_recipe(data: Any, recipe: Recipe) -> Any:
    """Note on what `open_data` returns how it was read. xarray's steps keep an attribute."""
    if recipe != Recipe():
        _notes(data)[RECIPE_ATTR] = json.dumps(recipe.document())
    return data


def recipe_of(data: Any) -> Recipe:
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        return Recipe.of(json.loads(_notes(data)[RECIPE_ATTR]))
    return Recipe()


def _notes(data: Any) -> dict[Any, Any]:
    return data.attrs if isinstance(data, xr.DataArray) else getattr(data, "__dict__", {})
