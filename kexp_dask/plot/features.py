"""What a plot calls a model's features."""

from collections.abc import Sequence

import numpy as np

from kexp_dask._messages import short_name
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.plot.canvas import literal


def feature_names(model: FittedRows) -> Sequence[str]:
    """The model's names for its features, or their numbers from 1."""
    return list(map(short_name, model.names))


def feature_titles(model: FittedRows) -> list[str]:
    """For an axis: each feature's name, or its wavelength for lack of one, and its units."""
    names, wavelengths = feature_names(model), wavelengths_of(model)
    titles = []
    for j, (name, units) in enumerate(zip(names, units_of(model), strict=True)):
        if wavelengths is not None and name.replace(".", "").isdecimal():
            name = f"{wavelengths[j]:g} nm"
        elif name.isdecimal():
            name = f"{feature_word(model)} {name}"
        titles.append(literal(f"{name} ({units})" if units else name))
    return titles


def wavelengths_of(model: FittedRows) -> np.ndarray | None:
    """In nanometres, if every feature has one of its own."""
    found = np.unique(model.recipe.wavelengths)
    return np.array(model.recipe.wavelengths) if len(found) == model.n_features else None


def units_of(model: FittedRows) -> list[str | None]:
    units = model.recipe.units or [None] * model.n_features
    return [None if each == "1" else each for each in units]  # CF's mark of a plain number


def feature_word(model: FittedRows) -> str:
    """What to call a feature that has only a number."""
    return "band" if hasattr(model.estimator, "feature_names_in_") else "feature"
