"""What a user, or a fitted model, asks to have read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.inputs.metadata.features import announce_left_out, choose_bands, usual_bands
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.io.feature import Feature


class Sought(NamedTuple):
    """A model's features, which are taken where the user chooses no others."""

    n_features: int
    names: tuple[str, ...]
    recipe: Recipe
    find: Callable[[Sequence[Feature]], list[int] | None] = lambda features: None
    has_large_centers: bool = False  # beyond ±1


@dataclass(frozen=True)
class Request:
    bands: Sequence[int | str] | None = None
    variables: Sequence[str] | None = None
    columns: Sequence[str | int] | None = None
    table_options: Mapping[str, Any] = field(default_factory=dict)
    feature_dim: Any = None
    sought: Sought | None = None
    mask: Any = None
    clouds: str | None = None
    resolution: str | float | None = None
    join: str | None = None
    nodata: Any = None  # has a say here only where pixels are combined
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _ = self.asked  # Bad options are refused before any file is opened.

    @cached_property
    def asked(self) -> Recipe:
        return Recipe.of(vars(self))

    @property
    def fitted(self) -> Recipe:
        return self.sought.recipe if self.sought else Recipe()

    @property
    def recipe(self) -> Recipe:
        """Each step as it is asked for, or else as it was at the fit."""
        return self.fitted | self.asked

    def markers(self, n_bands: int) -> list[float] | None:
        """`nodata` for each band, if it must be known before pixels are joined or resampled."""
        if self.nodata is None or not (self.recipe.join or self.recipe.resolution):
            return None
        markers = np.ravel(self.nodata).astype(float).tolist()
        if len(markers) != n_bands and len(set(markers)) > 1:
            raise ArgumentError(
                f"{arg('nodata')} must be a number or one for each of {n_bands} bands, got "
                f"{self.nodata!r}"
            )
        return markers if len(markers) == n_bands else markers[:1] * n_bands

    def preferring_variables_of(
        self, recipe: Recipe, n_features: int = 0, has_large_centers: bool = False
    ) -> "Request":
        """For a model that finds its variables again, but takes whatever features they have."""
        steps = replace(recipe, bands=(), columns=())
        sought = Sought(n_features, (), steps, has_large_centers=has_large_centers)
        return replace(self, sought=sought) if recipe != Recipe() or n_features else self

    def pick(
        self, features: Sequence[Feature], where: str, option: str = "bands"
    ) -> tuple[list[int], Recipe]:
        """The positions of the features to read, and a record of any that are left out."""
        if self.bands is not None:
            return choose_bands(self.bands, features, where), Recipe()
        if self.sought and (found := self.sought.find(features)):
            return found, Recipe()
        positions = usual_bands(features)
        reasons = {str(each.name): each.aside for each in features if each.aside}
        if len(positions) == len(features):
            return positions, Recipe()
        if not self.sought:
            announce_left_out(reasons, where, option)
        return positions, Recipe(left_out=tuple(reasons.items()))

    def refuse_all_but(self, allowed: Sequence[str], what: str) -> None:
        """`what` is a clause such as "a.tif is a raster"."""
        options = self.asked.document() | {
            k: v for k, v in self.table_options.items() if v is not None
        }
        options |= {} if self.mask is None else {"mask": True}
        if given := [name for name in options if name not in allowed]:
            raise ValueError(
                f"{what}, which takes no {' or '.join(given)}. Choose from a raster with bands, "
                "from NetCDF or Zarr with variables, from a table with columns."
            )


def with_recipe(data: Any, recipe: Recipe) -> Any:
    """Note on what `open_data` returns how it was read, where no writer will meet it."""
    _notes(data)["kexp_recipe"] = recipe
    return data


def recipe_of(data: Any) -> Recipe:
    return _notes(data).get("kexp_recipe", Recipe())


def _notes(data: Any) -> dict[Any, Any]:
    return data.encoding if isinstance(data, xr.DataArray) else getattr(data, "__dict__", {})
