"""Finding a model's features in new data."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

from kexp_dask._messages import INPUT, ArgumentError, arg, listing, warn
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.metadata.attributes import DESCRIPTION
from kexp_dask.inputs.metadata.features import labels_of, locate, usual_bands
from kexp_dask.inputs.metadata.spectrum import (
    alike_among,
    common_name,
    told_apart,
    warn_of_units,
    wavelength_of,
)
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request, Sought
from kexp_dask.inputs.rows import Input
from kexp_dask.io.feature import Feature
from kexp_dask.io.tables import has_made_up_names


def recipe_to_keep(data: Input, is_unseen: Sequence[bool]) -> Recipe:
    """What a model must remember, beside their names, to find these features and to draw them."""
    wavelengths, units = zip(*((f.wavelength, f.units) for f in data.features), strict=True)
    is_implied = any(wavelength_of(f) for f in data.features if not common_name(Feature(f.name)))
    measures = tuple(wavelength_of(each) or 0.0 for each in data.features)
    titles = tuple(labels_of(data.features))
    return replace(
        data.recipe,
        titles=titles if data.names and titles != data.names else (),
        descriptions=_descriptions(data.features),
        wavelengths=wavelengths if all(wavelengths) else (),
        measures=measures if is_implied and not all(wavelengths) else (),
        units=units if any(units) else (),
        unseen=tuple(position for position, flag in enumerate(is_unseen) if flag),
    )


@dataclass(frozen=True)
class Expected:
    """The features that a model was fitted to."""

    n_features: int
    names: tuple[str, ...] = ()
    recipe: Recipe = field(default_factory=Recipe)
    owner: str = "the model"
    has_large_centers: bool = False  # beyond ±1
    is_start: bool = field(default=False, compare=False)  # of a new fit, which has no by_position

    @property
    def remedy(self) -> str:
        """What to do if the features are the same under other names."""
        return (
            "give them the model's names" if self.is_start else f"pass {arg('by_position', True)}"
        )

    def read(
        self, X: Any, feature_dim: Any, request: Request | None = None, by_position: bool = False
    ) -> Input:
        """X with these features, in this order."""
        if isinstance(X, Input) and X.matched_to == self:
            return X
        request = request or Request()
        recipe = self.recipe
        if self.has_large_centers and recipe.embeddings is None:
            recipe = replace(recipe, embeddings=False)  # It was fitted to the integers themselves.
        if by_position:
            request = request.preferring_variables_of(recipe, self.n_features, self.names)
        else:
            sought = Sought(self.n_features, self.names, recipe, self.find)
            request = replace(request, sought=sought)
        data = self._matched(as_input(X, feature_dim, request), by_position)
        # An attribute stays as it was when bands are reordered and numbered anew by hand.
        is_unchecked = hasattr(X, "coords") and DESCRIPTION not in X.coords and not by_position
        if (
            is_unchecked
            and self.recipe.descriptions
            and _descriptions(data.features)
            and data.names != self.names
        ):
            warnings.warn(
                f"The bands {listing(data.names or ())} of X were taken for the model's "
                f"{listing(self.names)}, as its attribute long_name describes them. If you have "
                "put them in order yourself, pass by_position=True.",
                stacklevel=2,
            )
        return data

    def _matched(self, data: Input, by_position: bool) -> Input:
        if self.names and data.names and not by_position:
            data = data.take(self.positions(data))
        if data.n_features != self.n_features:
            raise ArgumentError(
                f"{INPUT} has {data.n_features} features, but {self.owner} is expecting "
                f"{self.n_features} features as input"
            )
        return replace(data, matched_to=self)

    def find(self, features: Sequence[Feature]) -> list[int] | None:
        """The position of each of the model's features, if all are there."""
        if not self.names or any(each.name is None for each in features):
            return None
        return alike_among(
            self._features, features, self._by_name(features) or self._by_code(features)
        )

    def _by_code(self, features: Sequence[Feature]) -> list[int] | None:
        """A product's bands, for a model of reflectance that knows no more than their codes."""
        if self.has_large_centers or any(map(wavelength_of, self._features)):
            return None
        codes = {name: n for n, each in enumerate(features) for name in each.other_names}
        are_codes = all(re.fullmatch(r"B\d[\dA]", name) and name in codes for name in self.names)
        return [codes[name] for name in self.names] if are_codes else None

    @cached_property
    def _features(self) -> list[Feature]:
        recipe = self.recipe
        facts = recipe.descriptions, recipe.wavelengths or recipe.measures, recipe.units
        return [
            Feature(name, description, wavelength=wavelength or None, units=units)
            for name, description, wavelength, units in zip_longest(self.names, *facts)
        ][: len(self.names)]

    def _by_name(self, features: Sequence[Feature]) -> list[int] | None:
        names = [str(each.name) for each in features]
        if self.recipe.descriptions and (
            found := locate(self.recipe.descriptions, labels_of(features))
        ):
            return found
        if self._is_of_whole_file and not self._has_no_more_bands(features):
            return None
        return locate(self.names, names) or locate(self.names, labels_of(features))

    @property
    def _is_of_whole_file(self) -> bool:
        is_numbered = list(self.names) == [str(n + 1) for n in range(self.n_features)]
        return is_numbered and not (self.recipe.bands or self.recipe.columns)

    def _has_no_more_bands(self, features: Sequence[Feature]) -> bool:
        """A model of a whole 3-band file must not take the first three bands of a 6-band one."""
        known = {*self.names, *dict(self.recipe.left_out)}
        return all(str(features[position].name) in known for position in usual_bands(features))

    def positions(self, data: Input) -> list[int]:
        """As `find`, but it says what it had to assume, or what is missing."""
        names = data.names or ()
        if found := self.find(data.features):
            matched = [data.features[position] for position in found]
            if found != self._by_name(data.features):
                if found == self._by_code(data.features):
                    warnings.warn(
                        f"The model does not say which sensor its bands {listing(self.names)} are "
                        f"of, so they were taken for {listing(labels_of(matched))}.",
                        stacklevel=2,
                    )
                warn_of_units(self._features, matched, "The model and these data")
                return found
            theirs = _descriptions(matched)
            if self.recipe.descriptions and theirs and theirs != self.recipe.descriptions:
                warnings.warn(
                    f"Bands were matched by number, though the model's are described as "
                    f"{listing(self.recipe.descriptions)} and these as {listing(theirs)}.",
                    stacklevel=2,
                )
            return found
        if self._by_name(data.features):
            raise ArgumentError(
                f"The model's features are {listing(told_apart(self._features))}, but those of "
                f"{INPUT} are {listing(told_apart(data.features))}: the same names measure other "
                f"things. Choose the model's bands, or {self.remedy}."
            )
        if len(names) == self.n_features:
            pairs = zip(self.names, data.features, strict=True)
            if self.is_start and all(f.date and n.startswith(f"{f.band_name}:") for n, f in pairs):
                warn(f"{listing(names)} start, in this order, from {listing(self.names)}.")
                return list(range(self.n_features))
            # A lone band is numbered in one format, and named in another.
            is_same = _without_time_units(names) == _without_time_units(self.names)
            if is_same or (len(names) == 1 and "1" in (*names, *self.names)):
                return list(range(self.n_features))
            if has_made_up_names(names) or has_made_up_names(self.names):
                message = "Columns without names were matched to the model by position."
                warnings.warn(message, stacklevel=2)
                return list(range(self.n_features))
        problems = {
            "missing": [name for name in self.names if name not in names],
            "not in the model": [name for name in names if name not in self.names],
        }
        told = "; ".join(f"{kind}: {listing(each)}" for kind, each in problems.items() if each)
        raise ArgumentError(
            f"The model's features are {listing(self.names)}, but those of {INPUT} are "
            f"{listing(names)}; {told or 'a name is repeated'}. Choose {self.n_features} as bands "
            f"or columns, and {self.remedy} if they are the same features under other names."
        )


def _descriptions(features: Sequence[Feature]) -> tuple[str, ...]:
    """What a file calls its bands, if they are only numbered and it tells them apart."""
    numbered = [each for each in features if each.is_numbered]
    if not numbered or not all(each.description for each in numbered):
        return ()
    folded = tuple(label.casefold() for label in labels_of(features))
    return folded if len(set(folded)) == len(folded) else ()


def _without_time_units(names: Sequence[str]) -> list[str]:
    """A time is spelled with as many zeros as its unit has, and pandas 3 has several units."""
    return [re.sub(r"(?<=T\d\d:\d\d:\d\d)\.0+$", "", name) for name in names]
