"""One map of a scene, thinned to about what a screen can show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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

Index = dict[Any, Any]  # a position or a slice, by dimension

_LONGEST_SIDE = 1000
_MOST = 0.8  # data that spans this share of each side is shown in the whole scene
_RIM = 0.02  # around any other, as a share of its longer side


@dataclass(frozen=True)
class View:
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


def view_of(model: FittedRows, data: Input, time: Any, labels: Any) -> tuple[View, da.Array]:
    """The map, and its pixels as (y, x, features) with NaN where missing.

    Only the pixels shown are held, or labelled unless the model smooths or the data must be found.
    """
    if not is_scene(data):
        raise ValueError(
            f"X has shape {data.values.shape}, which is a table and not a scene: use scatter"
        )
    grid = data.grid or grid_of(data.layout)
    rows = georeferenced(data.layout, grid) if grid.is_rectilinear else data.layout
    if labels is None and model.window(data):
        labels = model.labels(data)

    def at(array: Any, chosen: Index) -> da.Array:
        found = _thinned(da.asarray(array), tuple(chosen.get(d, slice(None)) for d in rows.dims))
        is_turned = rows.dims.index(grid.dims[0]) > rows.dims.index(grid.dims[1])
        return found.swapaxes(0, 1) if is_turned else found

    def read(chosen: Index) -> tuple[np.ndarray, da.Array]:
        source = data.source()
        usable = None if source.usable is None else at(source.usable, chosen)
        values, usable = dask.compute(at(source.values, chosen), usable)
        source = Source.of(values, 2, data.encoding, usable)
        found = model.predictor.labels(source) if labels is None else at(labels, chosen)
        shown = model.positions(found.compute())
        return shown, da.where((shown >= 0)[..., None], physical_values(source), np.nan)

    for steps in _time_steps(rows, [dim for dim in rows.dims if dim not in grid.dims], time):
        shown, pixels = read(steps | (area := _every_nth(grid)))
        if _spans_most(shown):
            break
        if found := _area_with_data(
            at(model.labels(data) if labels is None else labels, steps), grid
        ):
            shown, pixels = read(steps | (area := found))
            break
    caption = ", ".join(_describe_step(rows, dim, step) for dim, step in steps.items())
    return _view(shown, rows, grid, area, caption), pixels


def view_of_labels(labels: xr.DataArray) -> View:
    """A lazy (y, x) map alone."""
    grid = grid_of(labels)
    area = _every_nth(grid)
    shown = _thinned(labels.data, tuple(area.values())).compute()
    if not _spans_most(shown) and (found := _area_with_data(labels.data, grid)):
        area, shown = found, _thinned(labels.data, tuple(found.values())).compute()
    return _view(shown, georeferenced(labels, grid) if grid.is_rectilinear else labels, grid, area)


def _view(
    shown: np.ndarray, rows: xr.DataArray, grid: Grid, area: Index, caption: str = ""
) -> View:
    ys, xs = (_centres(rows, dim, grid)[index] for dim, index in area.items())
    return View(shown, ys, xs, _is_y_up(rows, grid), caption)


def _every_nth(grid: Grid, spans: Sequence[range] = ()) -> Index:
    """Within these spans of y and x, or else of the whole grid."""
    spans = spans or list(map(range, grid.shape))
    stride = math.ceil(max(map(len, spans)) / _LONGEST_SIDE)
    return {
        dim: slice(span.start + (min(stride, len(span)) - 1) // 2, span.stop, stride)
        for dim, span in zip(grid.dims, spans, strict=True)
    }


def _spans(labels: Any) -> list[range]:
    """From the first to the last row, and column, that has a class. None has if this is empty."""
    lines = map(np.flatnonzero, dask.compute(*((labels >= 0).any(axis=axis) for axis in (1, 0))))
    return [range(found[0], found[-1] + 1) for found in lines if len(found)]


def _spans_most(shown: np.ndarray) -> bool:
    sizes = list(map(len, _spans(shown))) or 0
    return bool(np.all(sizes >= _MOST * np.array(shown.shape)))


def _area_with_data(labels: da.Array, grid: Grid) -> Index | None:
    """From every pixel, since thinning may miss a small field altogether."""
    if not (spans := _spans(labels)):
        return None
    rim = math.ceil(_RIM * max(map(len, spans)))
    pairs = zip(spans, grid.shape, strict=True)
    return _every_nth(grid, [range(max(s.start - rim, 0), min(s.stop + rim, n)) for s, n in pairs])


def _thinned(array: da.Array, index: tuple[Any, ...]) -> da.Array:
    # A strided view would keep its whole chunk in memory.
    thinned = array[index]
    return thinned.map_blocks(methodcaller("copy"), meta=thinned)


def _time_steps(rows: xr.DataArray, dims: list[Any], time: Any) -> Iterator[Index]:
    """The step that was asked for, or else each in turn."""
    steps, sizes = np.ravel(time), np.array([rows.sizes[dim] for dim in dims], int)
    if time is None:
        return (dict(zip(dims, each, strict=True)) for each in np.ndindex(*sizes))
    if steps.dtype.kind in "iu" and steps.tolist() == [0]:
        return iter([dict.fromkeys(dims, 0)])
    fits = steps.dtype.kind in "iu" and len(steps) == len(dims)
    if not (fits and np.all((-sizes <= steps) & (steps < sizes))):
        found = ", ".join(f"{dim} of length {rows.sizes[dim]}" for dim in dims) or "X has none"
        raise ValueError(
            f"time must be a position along each dimension beyond the map ({found}), got {time!r}"
        )
    return iter([dict(zip(dims, (steps % sizes).tolist(), strict=True))])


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
