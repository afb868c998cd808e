"""The scene that is being labelled: its grid, its bands, and their values at any zoom."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask._messages import INPUT, ArgumentError
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.engine.spatial.thinning import thinned_array
from kexp_dask.engine.units import Encoding
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.grid import Steps
from kexp_dask.inputs.rows import Input, physical
from kexp_dask.session.cache import Cache
from kexp_dask.session.pyramid import Layer, Pyramid
from kexp_dask.session.reading import Reader, one_map

_CHUNK_BYTES, _OVERVIEW_BYTES = 200 * 2**20, 400 * 2**20
_MOST_AXES = 10  # of a description, which has four features for each
_MIDDLE_SIDE, _MIDDLE_STRIDE = 768, 4


class Scene:
    def __init__(self, data: Input, nodata: Any, missing: str | None) -> None:
        if data.grid is None:
            raise ArgumentError(
                f"{INPUT} is a table, so there is no picture of it. To label its rows, use suggest."
            )
        self.grid, self.given = data.grid, replace(data, known_grid=data.grid)
        self.missing = missing or data.usual_missing
        data = self.given.with_nodata(nodata)
        self.data = replace(data, is_partial=self.missing == "partial")
        self.whole = Box(0, self.grid.shape[0], 0, self.grid.shape[1])
        n_numbers = data.n_features + 4 * min(data.n_features, _MOST_AXES) + 2
        self.stride = self.stride_for(_OVERVIEW_BYTES // (4 * n_numbers))
        self.chunks = Cache(_CHUNK_BYTES)
        # Each band in physical units, and then 0 under a cloud or outside a mask, and else 1.
        self.values = self.pyramid(one_map(self.data), _values, data.n_features + 1, 0)

    def pyramid(self, source: Source, layer: Layer, depth: int, reach: int) -> Pyramid:
        return Pyramid(Reader(source, self.chunks), layer, depth, reach, self.stride)

    def stride_for(self, most_pixels: int) -> int:
        """The least power of 2 that leaves no more than so many."""
        stride = 1
        while np.prod(self.whole.thinned(stride).shape) > most_pixels:
            stride *= 2
        return stride

    @cached_property
    def middle(self) -> np.ndarray:
        """Some `values` that are quick to read."""
        margins = (max(size - _MIDDLE_SIDE, 0) // 2 for size in self.grid.shape)
        top, left = (margin - margin % _MIDDLE_STRIDE for margin in margins)
        box = Box(top, top + _MIDDLE_SIDE, left, left + _MIDDLE_SIDE).clipped(self.whole)
        return self.values.read(box, _MIDDLE_STRIDE)

    def fingerprint(self) -> bytes:
        """It tells apart scenes that have no name."""
        return repr((self.grid.shape, self.grid.transform)).encode() + self.middle.tobytes()

    def checked_place(self, row: Any, column: Any) -> tuple[int, int]:
        height, width = self.grid.shape
        if row not in range(height) or column not in range(width):
            raise ValueError(
                f"Row {row}, column {column} is no pixel of the scene, which has {height:,} rows "
                f"and {width:,} columns."
            )
        return int(row), int(column)

    def sizes(self, labels: np.ndarray, stride: int, count: int) -> tuple[np.ndarray, Any]:
        """From a thinned map of numbers below `count`, the share of each and any km²."""
        height, width = labels.shape
        areas = Areas.of(self.grid.window(Steps(0, stride), Steps(0, stride), (height, width)))
        weights = areas.totals(labels + 1, (slice(0, height), slice(0, width)), count + 1)[1:]
        km2 = areas.km2(weights) * np.prod(self.grid.shape) / (labels.size * stride**2)
        return weights / max(weights.sum(), 1), None if np.isnan(areas.unit) else km2


def clear(values: np.ndarray) -> np.ndarray:
    """The bands of some of a scene's `values`, with NaN where they are clouded or masked."""
    return np.where(values[..., -1:] == 1, values[..., :-1], np.float32(np.nan))


def _values(source: Source, stride: int) -> da.Array:
    thin = partial(_thinned_values, source.encoding, stride)
    indices = np.ndindex(source.values.numblocks[:-1])
    tasks = {n: Task(None, thin, read) for n, read in zip(indices, source.reads.tasks, strict=True)}
    return thinned_array(source, tasks, {}, stride, source.n_features + 1)


def _thinned_values(encoding: Encoding, stride: int, chunk: Chunk) -> np.ndarray:
    kept = chunk.at(tuple(slice(-start % stride, None, stride) for start in chunk.corner))
    result = np.empty((*kept.values.shape[:2], kept.values.shape[2] + 1), np.float32)
    with np.errstate(over="ignore"):
        result[..., :-1] = physical(kept.values, encoding, 2, result.dtype)
    result[..., -1] = 1 if kept.usable is None else kept.usable
    return result
