"""A fitted model, applied lazily to each chunk of a source."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.kept_labels import LABEL
from kexp_dask.engine.data.passes import AllRows
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.spatial.patches import Smoother, confidence_from, memberships_from
from kexp_dask.engine.spatial.smoothing import Index, Neighbourhood, Smoothing
from kexp_dask.engine.units import Frame
from kexp_dask.kernels.tiles import MISSING, Tiles
from kexp_dask.methods.base import Method, Overview, Params, Summary

# For each slab, an array of (tiles, ROWS) or (tiles, clusters, ROWS).
PerRow = Callable[[Params, Iterable[Tiles], np.dtype], Iterable[np.ndarray]]


@dataclass(frozen=True)
class Predictor:
    method: Method
    params: Params
    frame: Frame

    def labels(self, source: Source, window: Neighbourhood | None = None) -> da.Array:
        if window:
            return self._smoothed(source, window, None, (), LABEL)
        return self._map(source, self.method.labels, (), LABEL)

    def losses(self, source: Source) -> da.Array:
        return self._map(source, self.method.losses, self._clusters, self._packing(source).dtype)

    def memberships(self, source: Source, window: Neighbourhood | None = None) -> da.Array:
        dtype = self._packing(source).dtype
        if window:
            return self._smoothed(source, window, memberships_from, self._clusters, dtype)
        return self._map(source, self.method.memberships, self._clusters, dtype)

    def confidence(self, source: Source, window: Neighbourhood | None = None) -> da.Array:
        """Each row's largest membership."""
        dtype = self._packing(source).dtype
        if window:
            return self._smoothed(source, window, confidence_from, (), dtype)
        return self._map(source, partial(_largest, self.method.memberships), (), dtype)

    def counts(self, source: Source, window: Neighbourhood) -> np.ndarray:
        """The pixels of each cluster in the smoothed map."""
        labels = self.labels(source, window)
        count = dask.delayed(partial(_count, *self._clusters), pure=False)
        return np.sum(dask.compute(*map(count, labels.to_delayed().flat)), axis=0)

    def absences(self, tiles: Tiles) -> np.ndarray:
        """(clusters, features): where a cluster has members among these rows, but none a value."""
        absent = np.zeros(self.params["centers"].shape, bool)
        for labels in (
            self.method.labels(self.params, [tiles], tiles.values.dtype) if tiles.gaps else ()
        ):
            gaps = np.isnan(tiles.values).swapaxes(1, 2)
            for k in np.unique(labels[labels >= 0]):
                absent[k] = gaps[labels == k].all(axis=0)
        return absent

    def summary(self, source: Source) -> Summary:
        centers = self.params["centers"]
        params = self.method.start(centers, Overview(np.ones(centers.shape[1]))) | self.params
        rows = AllRows(Blocks(source), self._packing(source))
        return rows.reduce(partial(self.method.summarise, params), self.method.merge)

    @property
    def _clusters(self) -> tuple[int]:
        return (len(self.params["centers"]),)

    def _packing(self, source: Source) -> Packing:
        return self.frame.packing(source.encoding, source.least_precision)

    def _map(
        self, source: Source, compute: PerRow, tail: tuple[int, ...], dtype: np.dtype
    ) -> da.Array:
        apply = partial(_apply, partial(compute, self.params), self._packing(source), tail, dtype)
        tasks = {index: Task(None, apply, read) for index, read in _reads(source).items()}
        return _as_array(source, tasks, {}, tail, dtype)

    def _smoothed(
        self,
        source: Source,
        window: Neighbourhood,
        from_merits: Callable[[np.ndarray], np.ndarray] | None,
        tail: tuple[int, ...],
        dtype: np.dtype,
    ) -> da.Array:
        memberships, packing = partial(self.method.memberships, self.params), self._packing(source)
        smoother = Smoother(memberships, *self._clusters, packing, window.width // 2, from_merits)
        smoothing = Smoothing(smoother, window.axes, tail, dtype)
        tasks, graph = smoothing.tasks(source.values.chunks[:-1], _reads(source))
        return _as_array(source, tasks, graph, tail, dtype)


def _reads(source: Source) -> dict[Index, Task]:
    indices = np.ndindex(source.values.numblocks[:-1])
    return {
        index: read if source.watch is None else Task(None, _shown, source.watch, read)
        for index, read in zip(indices, source.reads.tasks, strict=True)
    }


def _as_array(
    source: Source, tasks: dict[Index, Task], graph: Graph, tail: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    """An array with a block for each chunk of the source. `graph` has what else the tasks need."""
    name = f"kexp-predict-{uuid.uuid4().hex}"
    graph = source.reads.graph | graph
    for index, task in tasks.items():
        key: Any = (name, *index, *[0] * len(tail))
        graph[key] = Task(key, task.func, *task.args)
    chunks = (*source.values.chunks[:-1], *((size,) for size in tail))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _shown(watch: Callable[[Chunk], None], chunk: Chunk) -> Chunk:
    watch(chunk)
    return chunk


def _largest(
    memberships: PerRow, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
) -> Iterable[np.ndarray]:
    return (table.max(axis=1) for table in memberships(params, slabs, dtype))


def _count(n_clusters: int, labels: np.ndarray) -> np.ndarray:
    return np.bincount(labels.ravel() + 1, minlength=n_clusters + 1)[1:]


def _apply(
    compute: Callable[[Iterable[Tiles], np.dtype], Iterable[np.ndarray]],
    packing: Packing,
    tail: tuple[int, ...],
    dtype: np.dtype,
    chunk: Chunk,
) -> np.ndarray:
    if chunk.is_blank:
        return np.full(
            (*chunk.values.shape[:-1], *tail), MISSING if dtype == LABEL else np.nan, dtype
        )
    result = np.empty((chunk.n_rows, *tail), dtype)
    start = 0
    for table in compute(packing.slabs([chunk]), packing.dtype):
        rows = np.moveaxis(table, -1, 1).reshape(-1, *tail)[: len(result) - start]
        result[start : start + len(rows)] = rows
        start += len(rows)
    return result.reshape((*chunk.values.shape[:-1], *tail))
