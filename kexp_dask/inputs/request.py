"""What a user, or a fitted model, asks to have read."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kexp_dask.inputs.metadata.features import Feature, announce_left_out, choose_bands, usual_bands

# How an input was read, in JSON's types. A model keeps it, to read the next one alike.
Reading = dict[str, Any]

_WORDS = {
    "clouds": ("mask", "keep"),
    "resolution": ("finest", "coarsest"),
    "join": ("mosaic", "median", "stack"),
}


class Sought(NamedTuple):
    """A model's features, which are taken where the user chooses no others."""

    n_features: int
    names: tuple[str, ...]
    reading: Mapping[str, Any]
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
        size = self.resolution
        is_size = isinstance(size, numbers.Real) and size is not True and 0 < float(size) < math.inf
        for name, words in _WORDS.items():
            value = getattr(self, name)
            is_word = value is None or (isinstance(value, str) and value in words)
            if not (is_word or (name == "resolution" and is_size)):
                others = " or a positive number" * (name == "resolution")
                raise ValueError(
                    f"{name} must be {' or '.join(map(repr, words))}{others}, got {value!r}"
                )

    def choices(self) -> Reading:
        given = {name: getattr(self, name) for name in ("bands", "variables", "columns")}
        lists = {name: list(map(str, items)) for name, items in given.items() if items is not None}
        words = {name: value for name in _WORDS if (value := getattr(self, name)) is not None}
        return lists | {k: v if isinstance(v, str) else float(v) for k, v in words.items()}

    def markers(self, n_bands: int) -> list[float] | None:
        """`nodata` for each band, if it must be known before pixels are joined or resampled."""
        if self.nodata is None or not (self.as_fitted("join") or self.as_fitted("resolution")):
            return None
        markers = np.ravel(self.nodata).astype(float).tolist()
        if len(markers) != n_bands and len(set(markers)) > 1:
            raise ValueError(
                f"nodata must be a number or one for each of {n_bands} bands, got {self.nodata!r}"
            )
        return markers if len(markers) == n_bands else markers[:1] * n_bands

    def as_fitted(self, name: str) -> Any:
        """An option as given, or else as it was at the fit."""
        fitted = self.sought.reading.get(name) if self.sought else None
        return getattr(self, name) or fitted

    @property
    def fitted_variables(self) -> Sequence[str]:
        return self.sought.reading.get("variables", ()) if self.sought else ()

    def preferring_variables_of(
        self, reading: Mapping[str, Any], n_features: int = 0, has_large_centers: bool = False
    ) -> "Request":
        """For a model that finds its variables again, but takes whatever features they have."""
        variables = {key: reading[key] for key in reading.keys() & {"variables", *_WORDS}}
        sought = Sought(n_features, (), variables, has_large_centers=has_large_centers)
        return replace(self, sought=sought) if reading or n_features else self

    def pick(
        self, features: Sequence[Feature], where: str, option: str = "bands"
    ) -> tuple[list[int], Reading]:
        """The positions of the features to read, and a record of any that are left out."""
        if self.bands is not None:
            return choose_bands(self.bands, features, where), {}
        if self.sought and (found := self.sought.find(features)):
            return found, {}
        positions = usual_bands(features)
        reasons = {str(each.name): each.aside for each in features if each.aside}
        if len(positions) == len(features):
            return positions, {}
        if not self.sought:
            announce_left_out(reasons, where, option)
        return positions, {"left_out": reasons}

    def refuse_all_but(self, allowed: Sequence[str], what: str) -> None:
        """`what` is a clause such as "a.tif is a raster"."""
        options = self.choices() | {k: v for k, v in self.table_options.items() if v is not None}
        options |= {} if self.mask is None else {"mask": True}
        if given := [name for name in options if name not in allowed]:
            raise ValueError(
                f"{what}, which takes no {' or '.join(given)}. Choose from a raster with bands, "
                "from NetCDF or Zarr with variables, from a table with columns."
            )


def with_reading(data: Any, reading: Reading) -> Any:
    """Note on what `open_data` returns how it was read, where no writer will meet it."""
    _notes(data)["kexp_reading"] = reading
    return data


def reading_of(data: Any) -> Reading | None:
    return _notes(data).get("kexp_reading")


def _notes(data: Any) -> dict[Any, Any]:
    return data.encoding if isinstance(data, xr.DataArray) else getattr(data, "__dict__", {})
