"""From whatever users pass as Y to series along a last, ascending, axis of time."""

import numbers
import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from kexp_dask._messages import SERIES, ArgumentError, arg, listing
from kexp_dask.engine.data.source import Array, Source
from kexp_dask.engine.units import Encoding
from kexp_dask.inputs.class_maps import without_band
from kexp_dask.inputs.convert import from_cube
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import MASK
from kexp_dask.inputs.opening import is_paths, open_any
from kexp_dask.inputs.recipe import Recipe, recipe_of, with_recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import is_frame, measured
from kexp_dask.inputs.template import aligned_to_template, like_template
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.read.zarr_stores import stored_attributes
from kexp_dask.io.storage.access import accessing
from kexp_dask.io.storage.locations import redact
from kexp_dask.io.tables import read_series
from kexp_dask.io.tables.dates import looks_like_date, parse_dates


@dataclass(frozen=True)
class Series:
    values: da.Array  # (..., time), as stored
    usable: da.Array | None  # like `values`; False at a gap
    encoding: Encoding  # with a "feature" for each step
    times: np.ndarray | None
    template: xr.DataArray  # the dimensions and coordinates that tell the series apart
    is_lazy: bool
    is_xarray: bool
    recipe: Recipe

    def wrap(self, result: Array, name: str) -> Any:
        """A result per series, or per series and cluster, as the same kind of thing as Y."""
        return like_template(result, self.template, name) if self.is_xarray else result


def as_series(Y: Any, time_dim: Any, nodata: Any, request: Request | None = None) -> Series:
    request = request or Request()
    if is_paths(Y):
        Y = open_series(Y, request)
    elif isinstance(Y, xr.Dataset):
        Y = _one_variable(open_any(Y, request)).to_xarray()
    elif isinstance(Y, pd.Series):
        Y = Y.to_frame()
    dim: Hashable
    if is_frame(Y):
        array, dim = _from_frame(Y), "time"
    elif isinstance(Y, xr.DataArray):
        array = without_band(Y)
        dim = _find_time_dim(array, time_dim)
    else:
        array = _from_plain(Y)
        dim = _find_time_dim(array, time_dim)
        if array.ndim == 2:
            array = array.rename({other: "series" for other in array.dims if other != dim})
    if array.dtype.kind not in "biuf":
        raise ArgumentError(f"{SERIES} must hold real numbers, but has dtype {array.dtype}")
    if array.ndim == 1:
        array = array.expand_dims("series")
    if array.size == 0:
        raise ArgumentError(f"{SERIES} is empty: its sizes are {dict(array.sizes)}")
    if not isinstance(nodata, numbers.Real | None):
        raise ArgumentError(f"{arg('nodata')} must be a number, got {nodata!r}")

    array = _in_time_order(array, dim).transpose(..., dim)
    data = from_cube(Cube.of(array.drop_vars(MASK, errors="ignore"), dim, "Y"), dim)
    data = data.with_nodata(nodata)
    values = data.values
    if isinstance(values, np.ndarray):
        values = Source.of(values, -1, data.encoding).values
    usable = None
    if MASK in array.coords:
        usable = da.asarray(aligned_to_template(array[MASK], array, MASK)).rechunk(values.chunks)
    times = array[dim].values if _has_times(array, dim) else None
    kind = data.is_lazy, isinstance(Y, xr.DataArray)
    return Series(values, usable, data.encoding, times, data.template, *kind, recipe_of(Y))


def open_series(paths: Any, request: Request, dayfirst: bool | None = None) -> Any:
    """A table, which is in memory and has a series in each column; or a lazy array."""
    path, *others = [paths] if isinstance(paths, str | os.PathLike) else paths
    with accessing(request.storage_options):
        if others or kind_of(os.fspath(path)) != Kind.TABLE:
            opened = open_any(paths, request)
            return opened.to_xarray() if isinstance(opened, Cube) else opened
        request.refuse_all_but(["columns", *request.table_options], f"{redact(path)} is a table")
        options = {"columns": request.columns, **request.table_options}
        return with_recipe(read_series(path, dayfirst=dayfirst, **options), request.asked)


def _from_frame(frame: Any) -> xr.DataArray:
    if not isinstance(frame, pd.DataFrame):
        frame = frame.compute()
    if len(dates := [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]) == 1:
        frame = frame.set_index(dates[0])
    if wrong := [f"{name} ({d})" for name, d in frame.dtypes.items() if d.kind not in "biuf"]:
        raise ArgumentError(
            f"{SERIES} must have a series of numbers in each column, unlike {listing(wrong)}. "
            "Drop such columns, or make one of dates the index"
        )
    coords = {"series": frame.columns.to_flat_index().to_numpy()}
    if (times := _times_of(frame.index)) is not None:
        coords["time"] = times
    values = frame.to_numpy(np.float64, na_value=np.nan)
    return xr.DataArray(values, coords, ("time", "series"))


def _times_of(index: pd.Index) -> np.ndarray | None:
    """What an index says about time. Mere row numbers say nothing, even when reversed."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    if index.dtype.kind in "iufm":
        return None if isinstance(index, pd.RangeIndex) else index.to_numpy()
    cells = list(map(str, index))
    if not cells or not looks_like_date(cells[0]):
        return None
    return parse_dates(cells, None, "Y's index at row {}".format).to_numpy()


def _one_variable(cube: Cube) -> Cube:
    if len(names := cube.recipe.variables) != 1:
        raise ArgumentError(f"{SERIES} must have one variable: select one of {listing(names)}")
    return cube


def _from_plain(Y: Any) -> xr.DataArray:
    if isinstance(Y, zarr.Group):
        raise ValueError(
            f"Y is a Zarr group: pass its path, or one of its arrays ({listing(sorted(Y))})"
        )
    attrs = {}
    if isinstance(Y, zarr.Array):
        attrs, Y = stored_attributes(Y), da.from_zarr(Y)
    elif not isinstance(Y, da.Array):
        Y = np.asanyarray(Y)
    else:
        Y = measured(Y)
    if Y.ndim == 0:
        raise TypeError(f"Y must be an array, a DataFrame or a path, got {Y!r:.60}")
    return xr.DataArray(Y, attrs=attrs, name="Y")


def _find_time_dim(array: xr.DataArray, time_dim: Any) -> Hashable:
    if isinstance(time_dim, numbers.Integral) and -array.ndim <= int(time_dim) < array.ndim:
        return array.dims[int(time_dim)]
    if time_dim is not None:
        if time_dim not in array.dims:
            raise ArgumentError(
                f"{arg('time_dim', repr(time_dim))} is not an axis of {SERIES}: {dict(array.sizes)}"
            )
        return time_dim
    dated = [dim for dim, index in array.indexes.items() if _is_calendar(index)]
    if found := [dim for dim in ("time", *dated) if dim in array.dims]:
        if "band" in array.dims:
            raise ArgumentError(
                f"{SERIES} has several variables or bands ({listing(list(array['band'].values))}): "
                f"choose one, or set {arg('time_dim', repr(found[0]))} to take each as a series of "
                "its own"
            )
        return found[0]
    if "band" in array.dims:
        return "band"
    if array.ndim <= 2 and all(str(dim).startswith("dim_") for dim in array.dims):
        return array.dims[-1]
    raise ArgumentError(
        f"{SERIES} has no dimension 'time'. Set {arg('time_dim')} to the name or number of the one "
        f"that holds time: {dict(array.sizes)}"
    )


def _is_calendar(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def _has_times(array: xr.DataArray, dim: Hashable) -> bool:
    index = array.indexes.get(dim)
    if index is None or dim == "band":
        return False
    return _is_calendar(index) or index.dtype.kind in "iufm"


def _in_time_order(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if not _has_times(array, dim):
        return array
    index = array.indexes[dim]
    if (faulty := index.duplicated() | index.isna()).any():
        raise ArgumentError(
            f"{SERIES} has a missing or repeated time, {index[faulty][0]}: keep one step for each "
            "time"
        )
    if index.is_monotonic_increasing:
        return array
    order = slice(None, None, -1) if index.is_monotonic_decreasing else index.argsort()
    return array.isel({dim: order})
