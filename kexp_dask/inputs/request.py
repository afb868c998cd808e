"""What a user, or a fitted model, asks to have read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.io.feature import Feature


class Sought(NamedTuple):
    """A model's features, which are taken where the user chooses no others."""

    n_features: int
    names: tuple[str, ...]
    recipe: Recipe
    find: Callable[[Sequence[Feature]], list[int] | None] = lambda features: None
    unsought: tuple[str, ...] = ()  # in place of `names`, where features go by position


@dataclass(frozen=True)
class Request:
    bands: Sequence[int | str] | None = None
    variables: Sequence[str] | None = None
    columns: Sequence[str | int] | None = None
    table_options: Mapping[str, Any] = field(default_factory=dict)
    feature_dim: Any = None
    sought: Sought | None = None
    mask: Any = None  # one or a list
    exclude: Any = None
    crop: bool = False
    decode: bool = False
    clouds: str | None = None
    resolution: str | float | None = None
    join: str | None = None
    file_pattern: str | None = None
    nodata: Any = None  # has a say here only where stored values are changed
    scratch: Any = field(default=None, repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _ = self.asked  # Bad options are refused before any file is opened.
        if self.crop and not self.has_area:
            raise ArgumentError(f"{arg('crop')} needs {arg('mask')} or {arg('exclude')} to cut to.")

    @property
    def has_area(self) -> bool:
        return self.mask is not None or self.exclude is not None

    @cached_property
    def asked(self) -> Recipe:
        return Recipe.of(vars(self) | {"nodata": None})

    @property
    def fitted(self) -> Recipe:
        return self.sought.recipe if self.sought else Recipe()

    @property
    def recipe(self) -> Recipe:
        """Each step as it is asked for, or else as it was at the fit."""
        return self.fitted | self.asked

    def early_nodata(self, is_computed: bool) -> tuple[float, ...]:
        """`nodata`, if it must be known before values are joined, resampled or computed with."""
        if self.nodata is None:
            return self.fitted.nodata
        if not (is_computed or self.decode or self.recipe.join or self.recipe.resolution):
            return ()
        return tuple(np.ravel(self.nodata).astype(float).tolist())

    def preferring_variables_of(
        self, recipe: Recipe, n_features: int = 0, names: tuple[str, ...] = ()
    ) -> "Request":
        """For a model that takes its steps again, but whatever features they give."""
        is_built = recipe.indices or recipe.join == "stack"
        steps = replace(recipe, bands=recipe.bands if is_built else (), columns=())
        is_needed = recipe != Recipe() or n_features
        return (
            replace(self, sought=Sought(n_features, (), steps, unsought=names))
            if is_needed
            else self
        )

    def refuse_all_but(self, allowed: Sequence[str], what: str) -> None:
        """`what` is a clause such as "a.tif is a raster"."""
        options = self.asked.document() | {
            k: v for k, v in self.table_options.items() if v is not None
        }
        options |= {"mask": True} if self.has_area else {}
        if given := [name for name in options if name not in allowed]:
            raise ValueError(
                f"{what}, which takes no {' or '.join(given)}. Choose from a raster with bands, "
                "from NetCDF or Zarr with variables, from a table with columns."
            )
