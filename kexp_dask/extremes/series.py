"""From whatever users pass as Y to series along a last, ascending, axis of time."""

import math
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

from kexp_dask._messages import listing
from kexp_dask.engine.source import Array, Source
from kexp_dask.engine.units import Encoding
from kexp_dask.inputs.labelled import aligned_to_template, from_xarray, like_template
from kexp_dask.io import open_data
from kexp_dask.io.tables import is_table, read_series
from kexp_dask.io.tables.dates import looks_like_date, parse_dates

_MASK = "valid_mask"


@dataclass(frozen=True)
class Series:
    values: da.Array  # (..., time), as stored
    usable: da.Array | None  # like `values`; False at a gap
    encoding: Encoding  # with a "feature" for each step
    times: np.ndarray | None
    template: xr.DataArray  # the dimensions and coordinates that tell the series apart
    is_lazy: bool
    is_xarray: bool

    def wrap(self, result: Array, name: str) -> Any:
        """A result per series, or per series and cluster, as the same kind of thing as Y."""
        return like_template(result, self.template, name) if self.is_xarray else result


def as_series(Y: Any, time_dim: Any, nodata: Any) -> Series:
    Y = _opened(Y)
    dim: Hashable
    if hasattr(Y, "columns"):
        array, dim = _from_frame(Y), "time"
    elif isinstance(Y, xr.DataArray | xr.Dataset):
        array = _one_variable(Y)
        dim = _find_time_dim(array, time_dim)
    else:
        array = _from_plain(Y)
        dim = _find_time_dim(array, time_dim)
        if array.ndim == 2:
            array = array.rename({other: "series" for other in array.dims if other != dim})
    if array.dtype.kind not in "biuf":
        raise ValueError(f"Y must hold real numbers, but has dtype {array.dtype}")
    if array.ndim == 1:
        array = array.expand_dims("series")
    if array.size == 0:
        raise ValueError(f"Y is empty: its sizes are {dict(array.sizes)}")
    if not isinstance(nodata, numbers.Real | None):
        raise ValueError(f"nodata must be a number, got {nodata!r}")

    array = _in_time_order(array, dim).transpose(..., dim)
    data = from_xarray(array.drop_vars(_MASK, errors="ignore"), dim).with_nodata(nodata)
    values = data.values
    if isinstance(values, np.ndarray):
        values = Source.of(values, -1, data.encoding).values
    usable = None
    if _MASK in array.coords:
        usable = da.asarray(aligned_to_template(array[_MASK], array, _MASK)).rechunk(values.chunks)
    times = array[dim].values if _has_times(array, dim) else None
    is_xarray = isinstance(Y, xr.DataArray | xr.Dataset)
    return Series(values, usable, data.encoding, times, data.template, data.is_lazy, is_xarray)


def _opened(Y: Any) -> Any:
    if isinstance(Y, str | os.PathLike):
        return read_series(Y) if is_table(Y) else open_data(Y)
    if isinstance(Y, list | tuple) and Y and isinstance(Y[0], str | os.PathLike):
        return open_data(Y)
    return Y.to_frame() if isinstance(Y, pd.Series) else Y


def _from_frame(frame: Any) -> xr.DataArray:
    if not isinstance(frame, pd.DataFrame):
        frame = frame.compute()
    if len(dates := [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]) == 1:
        frame = frame.set_index(dates[0])
    if wrong := [f"{name} ({d})" for name, d in frame.dtypes.items() if d.kind not in "biuf"]:
        raise ValueError(
            f"Y must have a series of numbers in each column, unlike {listing(wrong)}. "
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


def _one_variable(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        bounds = {each.attrs.get("bounds") for each in data.variables.values()}
        helpers = [name for name, each in data.items() if not each.ndim or name in bounds]
        data = data.set_coords(helpers)
        if len(names := list(data.data_vars)) != 1:
            raise ValueError(f"Y must have one variable: select one of {listing(names) or 'none'}")
        data = data[names[0]]
    if data.sizes.get("band") == 1:
        return data.squeeze("band").drop_vars("band", errors="ignore")
    return data


def _from_plain(Y: Any) -> xr.DataArray:
    if isinstance(Y, zarr.Group):
        raise ValueError(
            f"Y is a Zarr group: pass its path, or one of its arrays ({listing(sorted(Y))})"
        )
    attrs = {}
    if isinstance(Y, zarr.Array):
        attrs, Y = dict(Y.attrs), da.from_zarr(Y)
    elif not isinstance(Y, da.Array):
        Y = np.asanyarray(Y)
    elif math.isnan(Y.size):
        Y = Y.copy().compute_chunk_sizes()
    if Y.ndim == 0:
        raise TypeError(f"Y must be an array, a DataFrame or a path, got {Y!r:.60}")
    return xr.DataArray(Y, attrs=attrs, name="Y")


def _find_time_dim(array: xr.DataArray, time_dim: Any) -> Hashable:
    if isinstance(time_dim, numbers.Integral) and -array.ndim <= int(time_dim) < array.ndim:
        return array.dims[int(time_dim)]
    if time_dim is not None:
        if time_dim not in array.dims:
            raise ValueError(f"time_dim={time_dim!r} is not an axis of Y: {dict(array.sizes)}")
        return time_dim
    dated = [dim for dim, index in array.indexes.items() if _is_calendar(index)]
    if found := [dim for dim in ("time", *dated) if dim in array.dims]:
        if "band" in array.dims:
            raise ValueError(
                f"Y has several variables or bands ({listing(list(array['band'].values))}): choose "
                f"one, or set time_dim={found[0]!r} to take each as a series of its own"
            )
        return found[0]
    if "band" in array.dims:
        return "band"
    if array.ndim <= 2 and all(str(dim).startswith("dim_") for dim in array.dims):
        return array.dims[-1]
    raise ValueError(
        f"Y has no dimension 'time'. Set time_dim to the name or number of the one that holds "
        f"time: {dict(array.sizes)}"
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
        raise ValueError(
            f"Y has a missing or repeated time, {index[faulty][0]}: keep one step for each time"
        )
    if index.is_monotonic_increasing:
        return array
    order = slice(None, None, -1) if index.is_monotonic_decreasing else index.argsort()
    return array.isel({dim: order})
