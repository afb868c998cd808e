"""One map of a scene, thinned to about what a screen can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.engine.data.source import Source
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.geo.georeference import georeferenced
from kexp_dask.geo.grid import Grid
from kexp_dask.image import physical_values
from kexp_dask.inputs.metadata.crs import spatial_dims
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.rows import Input
from kexp_dask.metrics.partitions import check_same_rows, label_array
from kexp_dask.plot.sampling import checked_labels

_LONGEST_SIDE = 1000


@dataclass(frozen=True)
class View:
    bands: np.ndarray  # (y, x, the bands asked for), NaN where missing
    labels: np.ndarray  # (y, x)
    y: xr.DataArray  # pixel centres
    x: xr.DataArray
    is_y_up: bool
    caption: str  # the time step, if there is a choice


def is_scene(data: Input) -> bool:
    return data.values.ndim > 2 and not math.isnan(data.values.size)


def labels_on_rows(labels: Any, data: Input) -> Any:
    """Given labels as an array with the dimensions of the rows of X, in their order."""
    labels = label_array(labels, "labels", data.template)
    check_same_rows("labels", labels.shape, data.source().measured().values.shape[:-1])
    if isinstance(labels, da.Array):
        return labels.map_blocks(_with_gaps_as_minus_one, dtype=np.float32)
    return _with_gaps_as_minus_one(labels)


def _with_gaps_as_minus_one(labels: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.ma.filled(labels.astype(np.float32), -1), nan=-1)


def view_of(
    model: FittedRows, data: Input, bands: list[int], time: int | Sequence[int], labels: Any
) -> View:
    """Every n-th pixel of every n-th row. Only these are held, or labelled unless it smooths."""
    if not is_scene(data):
        raise ValueError(
            f"X has shape {data.values.shape}, which is a table and not a scene: use scatter"
        )
    grid = data.grid or grid_of(data.layout)
    y, x = grid.dims
    rows = georeferenced(data.layout, grid) if grid.is_rectilinear else data.layout
    steps = _time_steps(rows, [dim for dim in rows.dims if dim not in (y, x)], time)
    chosen = steps | _every_nth(grid)
    index = tuple(chosen[dim] for dim in rows.dims)

    if labels is None and model.window(data):
        labels = model.labels(data)
    source = data.source()
    usable = None if source.usable is None else _thinned(source.usable, index)
    source = replace(source, values=_thinned(source.values, index), usable=usable)
    values, usable = dask.compute(source.values, source.usable)
    source = Source.of(values, 2, data.encoding, usable)
    shown: Any = (
        model.fit.predictor.labels(source)
        if labels is None
        else _thinned(da.asarray(labels), index)
    )
    shown, pixels = dask.compute(shown, physical_values(source)[..., bands])
    shown = checked_labels(shown, model.n_clusters)
    pixels[shown < 0] = np.nan
    if rows.dims.index(y) > rows.dims.index(x):
        shown, pixels = shown.T, pixels.swapaxes(0, 1)
    ys, xs = (_centres(rows, dim, grid)[chosen[dim]] for dim in (y, x))
    caption = ", ".join(_describe_step(rows, dim, step) for dim, step in steps.items())
    return View(pixels, shown, ys, xs, _is_y_up(rows, grid), caption)


def view_of_labels(labels: xr.DataArray) -> View:
    """A lazy (y, x) map alone."""
    grid = grid_of(labels)
    rows = georeferenced(labels, grid) if grid.is_rectilinear else labels
    chosen = _every_nth(grid)
    shown = _thinned(labels.data, tuple(chosen.values())).compute()
    ys, xs = (_centres(rows, dim, grid)[index] for dim, index in chosen.items())
    return View(np.empty((*shown.shape, 0)), shown, ys, xs, _is_y_up(rows, grid), "")


def _every_nth(grid: Grid) -> dict[Any, slice]:
    stride = math.ceil(max(grid.shape) / _LONGEST_SIDE)
    sizes = zip(grid.dims, grid.shape, strict=True)
    return {dim: slice((min(stride, size) - 1) // 2, None, stride) for dim, size in sizes}


def _thinned(array: da.Array, index: tuple[Any, ...]) -> da.Array:
    # A strided view would keep its whole chunk in memory.
    thinned = array[index]
    return thinned.map_blocks(methodcaller("copy"), meta=thinned)


def _time_steps(rows: xr.DataArray, dims: list[Any], time: Any) -> dict[Any, Any]:
    steps, sizes = np.ravel(time), np.array([rows.sizes[dim] for dim in dims])
    if steps.dtype.kind in "iu" and steps.tolist() == [0]:
        return dict.fromkeys(dims, 0)
    fits = steps.dtype.kind in "iu" and len(steps) == len(dims)
    if not (fits and np.all((-sizes <= steps) & (steps < sizes))):
        found = ", ".join(f"{dim} of length {rows.sizes[dim]}" for dim in dims) or "X has none"
        raise ValueError(
            f"time must be a position along each dimension beyond the map ({found}), got {time!r}"
        )
    return dict(zip(dims, (steps % sizes).tolist(), strict=True))


def _describe_step(rows: xr.DataArray, dim: Any, step: int) -> str:
    if dim not in rows.coords:
        return f"step {step}"
    value = rows[dim].values[step]
    if rows[dim].dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    return f"{dim} {value}"


def _has_numbers(rows: xr.DataArray, dim: Any) -> bool:
    if dim not in rows.coords or rows[dim].dtype.kind not in "iuf":
        return False
    index = rows.indexes[dim]
    return index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _centres(rows: xr.DataArray, dim: Any, grid: Grid) -> xr.DataArray:
    if _has_numbers(rows, dim):
        return rows[dim]
    y, x = grid.dims
    is_picture = spatial_dims(rows) or str(dim).startswith("dim_")
    name = {y: "row", x: "column"}[dim] if is_picture else dim
    return xr.DataArray(np.arange(rows.sizes[dim]), name=name)


def _is_y_up(rows: xr.DataArray, grid: Grid) -> bool:
    """Whether y is a place on the ground, and not a picture's rows counted from its top."""
    y = grid.dims[0]
    if not (spatial_dims(rows) and _has_numbers(rows, y)):
        return False
    return bool(grid.crs or y != "y" or rows[y].attrs or rows[y][0] > rows[y][-1])
