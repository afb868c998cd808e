"""An input, whatever its kind."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._messages import ArgumentError, arg, listing, warn
from kexp_dask.engine.data.chunks import Chunk, check_weights
from kexp_dask.engine.data.source import Array, Source
from kexp_dask.engine.units import Encoding
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.metadata.crs import spatial_dims
from kexp_dask.inputs.metadata.missing import (
    NETCDF_FLOAT_FILL,
    is_present,
    spellings,
    stored_markers,
)
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.template import aligned_to_template, like_template
from kexp_dask.io.feature import Feature


@dataclass(frozen=True)
class Grouping:
    """What several loose files were taken for."""

    scenes: Mapping[str, Sequence[str]]  # the files of each, by its label
    bands: Sequence[str]
    n_masked: int  # of the scenes

    def __str__(self) -> str:
        n_files, n_scenes = sum(map(len, self.scenes.values())), len(self.scenes)
        scenes = f"{n_scenes} scenes ({listing(list(self.scenes))})" if n_scenes > 1 else "1 scene"
        masked = f"; {self.n_masked} masked by a cloud layer" * (self.n_masked > 0)
        bands = f"band{'s' * (len(self.bands) > 1)} {listing(self.bands)}"
        return f"{n_files} files as {scenes} of the {bands}{masked}"


@dataclass(frozen=True)
class Input:
    values: Array
    feature_axis: int
    features: tuple[Feature, ...]
    usable: Array | None = None  # False where a row is missing
    template: Any = None  # for xarray input: a DataArray with the rows' dimensions and coordinates
    feature_dim: Hashable | None = None  # for xarray input
    recipe: Recipe = field(default_factory=Recipe)
    # Lazy: the shares of the pixels that a product's cloud layer leaves out, by their cause.
    obscured: Mapping[str, Any] = field(default_factory=dict)
    known_grid: Grid | None = None  # which need not be derived from the template
    marked: tuple[float, ...] = ()  # a `nodata` that has been applied to the stored values
    grouping: Grouping | None = None
    is_partial: bool = False  # whether a row with gaps is kept
    matched_to: object = None  # the model's features that these have been found to be
    watch: Callable[[Chunk], None] | None = None  # is shown each chunk as it is predicted
    judge: Callable[[Source], Source] | None = None  # looks out for rows that fit no cluster

    @property
    def n_features(self) -> int:
        return len(self.features)

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.values, da.Array)

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        names = [each.name for each in self.features]
        return None if any(name is None for name in names) else tuple(map(str, names))

    @cached_property
    def encoding(self) -> Encoding:
        return encoding_of(self.features, self.values.dtype)._replace(is_partial=self.is_partial)

    @cached_property
    def layout(self) -> xr.DataArray:
        """The template, or for a plain array one without names; a table's length may be 1."""
        if self.template is not None:
            return self.template
        shape = np.nan_to_num(np.delete(self.values.shape, self.feature_axis), nan=1)
        return xr.DataArray(np.broadcast_to(np.int8(0), shape.astype(int)))

    @cached_property
    def grid(self) -> Grid | None:
        """Where the rows lie, or None if they are no pixels: a table, or stations over time."""
        rows = self.layout
        if rows.ndim < 2 or math.isnan(self.values.size):
            return None
        is_series = any(_is_time(rows, dim) for dim in rows.dims[-2:])
        return None if is_series and not spatial_dims(rows) else self.known_grid or grid_of(rows)

    @property
    def map_axes(self) -> tuple[int, ...] | None:
        """The axes of y and x among those of the rows, or None if there is no grid."""
        return self.layout.get_axis_num(self.grid.dims) if self.grid else None

    @property
    def usual_missing(self) -> str:
        """For a map. A stack of dates has few pixels that were clear on every one."""
        return "partial" if self.recipe.join == "stack" else "skip"

    def obscured_shares(self) -> dict[str, float]:
        """`obscured`, computed."""
        return {
            cause: float(share) for cause, share in dask.compute(dict(self.obscured))[0].items()
        }

    def source(self) -> Source:
        source = Source.of(self.values, self.feature_axis, self.encoding, self.usable)
        source = replace(source, watch=self.watch)
        return self.judge(source) if self.judge else source

    def weighted_source(self, sample_weight: Any) -> Source:
        """The rows with their weights, and with every chunk's length known."""
        source = self.source().measured()
        if sample_weight is None:
            return source
        return source.weighted(self._weights(sample_weight, source.values.shape[:-1]))

    def with_nodata(self, nodata: Any) -> "Input":
        """Use the `nodata` parameter, unless it is None, in place of the metadata's."""
        if nodata is None:
            return self
        try:
            given: Any = np.array(nodata, dtype=np.float64)
            if self.marked and set(given.flat) == set(self.marked):
                return self
            # A value for each band of a file, of which some have been left out.
            is_uniform = self.recipe.left_out or self.matched_to is not None
            given = given.flat[0] if is_uniform and len(np.unique(given)) == 1 else given
            given = np.broadcast_to(given, self.n_features)
        except (TypeError, ValueError):
            raise ArgumentError(
                f"{arg('nodata')} must be a number or one for each of the {self.n_features} "
                f"features, got {nodata!r}"
            ) from None
        if self.recipe.indices and np.isfinite(given).any():
            warn(
                f"{arg('nodata')} is sought in the values of {listing(self.recipe.indices)}, and "
                "not in the bands that they were computed from. Give it to open_data instead."
            )
        _warn_of_replaced({marker for each in self.features for marker in each.nodata}, given)
        features = (
            each._replace(nodata=stored_markers([marker], self.values.dtype))
            for each, marker in zip(self.features, given, strict=True)
        )
        return replace(self, features=tuple(features))

    def take(self, positions: Sequence[int]) -> "Input":
        """Some of the features, in this order."""
        if list(positions) == list(range(self.n_features)):
            return self
        values = self.values[(slice(None),) * self.feature_axis + (list(positions),)]
        return replace(self, values=values, features=tuple(self.features[i] for i in positions))

    def wrap(self, result: da.Array, name: str) -> Any:
        """Return a result per row, or per row and cluster, as the same kind of thing as X."""
        values: Array = result
        if not self.is_lazy:
            values = result.compute(scheduler="synchronous" if result.npartitions == 1 else None)
        return values if self.template is None else like_template(values, self.template, name)

    def _weights(self, weights: Any, shape: tuple[int, ...]) -> Array:
        if self.template is not None and hasattr(weights, "dims"):
            weights = aligned_to_template(weights, self.template, "sample_weight")
        weights = measured(as_array(weights))
        if weights.dtype.kind not in "biuf":
            raise ValueError(f"sample_weight must hold real numbers, got {weights.dtype}")
        if weights.ndim == 0:
            weights = np.broadcast_to(np.asarray(weights), shape)
        if weights.shape != shape:
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {shape} rows")
        if isinstance(weights, np.ndarray):
            check_weights(np.ma.filled(weights, 0))
        return weights


def is_frame(values: Any) -> bool:
    """Its type is asked, since a DataArray has an attribute for a dimension called columns."""
    return hasattr(type(values), "columns")


def as_array(values: Any) -> Array:
    """The NumPy or Dask array behind something array-like, without loading what is lazy."""
    if hasattr(values, "dims"):
        values = values.data
    if hasattr(values, "to_dask_array"):
        return values.to_dask_array()
    if hasattr(values, "store_path"):
        return da.from_zarr(values)
    return values if dask.is_dask_collection(values) else np.asanyarray(values)


def measured(values: Array) -> Array:
    """With every chunk's length known, which may cost a pass."""
    if isinstance(values, da.Array) and math.isnan(values.size):
        return values.copy().compute_chunk_sizes()
    return values


def check_numeric(dtype: np.dtype, where: str = "X") -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {where} must hold real numbers")
    if dtype.kind not in "biuf":
        kind = "text" if dtype.kind in "OSTU" else "values"
        raise ValueError(f"{where} must hold only real numbers, but holds {kind} of dtype {dtype}")


def encoding_of(features: Sequence[Feature], dtype: np.dtype) -> Encoding:
    given = [(*each.nodata, *each.invalid) for each in features]
    meant = {
        markers: stored_markers((s for m in markers for s in spellings(m, dtype)), dtype)
        for markers in set(given)
    }
    gains, offsets = np.array([(each.gain, each.offset) for each in features]).T
    return Encoding(marker_table([meant[markers] for markers in given]), gains, offsets)


def physical(stored: np.ndarray, encoding: Encoding, axis: int, dtype: np.dtype) -> np.ndarray:
    """The values after scale and offset, with NaN where they are missing."""
    rows = np.moveaxis(stored, axis, -1)
    values = np.ma.getdata(rows).astype(dtype)
    if np.any(encoding.gain != 1) or np.any(encoding.offset):
        values *= encoding.gain.astype(dtype)
        values += encoding.offset.astype(dtype)
    np.copyto(values, np.nan, where=~is_present(rows, encoding.nodata))
    return np.moveaxis(values, -1, axis)


def marker_table(markers: Sequence[Sequence[float]]) -> np.ndarray:
    """Each feature's markers as (any number, features), with NaN where a feature has fewer."""
    distinct = [list(dict.fromkeys(each)) for each in markers]
    most = max(map(len, distinct), default=0)
    padded = [each + [np.nan] * (most - len(each)) for each in distinct]
    return np.array(padded, np.float64).reshape(len(markers), most).T


def _is_time(rows: xr.DataArray, dim: Hashable) -> bool:
    return str(dim).lower() == "time" or (dim in rows.coords and rows[dim].dtype.kind in "mM")


def _warn_of_replaced(declared: set[float], given: np.ndarray) -> None:
    for value in sorted(declared - {NETCDF_FLOAT_FILL}):
        # A float32 marker is seldom typed with all its digits.
        if np.isfinite(value) and not np.isclose(given, value, rtol=1e-5, atol=0).any():
            shown = listing([f"{each:g}" for each in np.unique(given)])
            warn(
                f"The input's own nodata value, {value:g}, is read as data, because "
                f"{arg('nodata', shown)} takes its place."
            )
