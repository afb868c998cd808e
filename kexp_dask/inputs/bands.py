"""The features of a model or of an input, as people are shown them."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from kexp_dask.inputs.matching import recipe_to_keep
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.rows import Input

# GDAL's description of an ENVI band that has no name of its own.
_WAVELENGTH_ONLY = re.compile(r"(band \d+ \()?[\d.]+ \w+meters\)?", re.IGNORECASE)


class Bands:
    def __init__(self, names: Iterable[Any] | None, n_features: int, recipe: Recipe) -> None:
        self.n_features, self.recipe, self.has_names = n_features, recipe, names is not None
        self.names = list(map(str, range(1, n_features + 1) if names is None else names))

    @classmethod
    def of(cls, data: Input) -> "Bands":
        return Bands(data.names, data.n_features, recipe_to_keep(data, ()))

    @cached_property
    def titles(self) -> list[str]:
        """What people are shown: the name, or for a numbered band a description that tells."""
        described = self.recipe.titles or self.recipe.descriptions
        if len(described) != self.n_features:
            return self.names
        counts = Counter(described)
        return [
            title if counts[title] == 1 and not _WAVELENGTH_ONLY.fullmatch(title) else name
            for name, title in zip(self.names, described, strict=True)
        ]

    @cached_property
    def is_seen(self) -> np.ndarray:
        """Which features any row of the fit had. What the model holds for others is made up."""
        return ~np.isin(np.arange(self.n_features), self.recipe.unseen)

    def where_seen(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Values with the features along an axis, with NaN in the stead of made-up ones."""
        return np.where(self.is_seen, values.swapaxes(axis, -1), np.nan).swapaxes(axis, -1)
