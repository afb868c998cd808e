"""A fitted model, applied lazily to each chunk of a source."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask.engine.blocks import Blocks
from kexp_dask.engine.chunks import Chunk, Packing
from kexp_dask.engine.passes import AllRows
from kexp_dask.engine.source import Source
from kexp_dask.engine.units import Frame
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method, Params, Summary

# For each slab, an array of (tiles, ROWS) or (tiles, clusters, ROWS).
PerRow = Callable[[Params, Iterable[Tiles], np.dtype], Iterable[np.ndarray]]


@dataclass(frozen=True)
class Predictor:
    method: Method
    params: Params
    frame: Frame

    def labels(self, source: Source) -> da.Array:
        return self._map(source, self.method.labels, (), np.dtype(np.int32))

    def per_cluster(self, source: Source, compute: PerRow) -> da.Array:
        """A number for each row and cluster."""
        n_clusters = len(self.params["centers"])
        return self._map(source, compute, (n_clusters,), self._packing(source).dtype)

    def summary(self, source: Source) -> Summary:
        centers = self.params["centers"]
        params = self.method.start(centers, np.ones(centers.shape[1])) | self.params
        rows = AllRows(Blocks(source), self._packing(source))
        return rows.reduce(partial(self.method.summarise, params), self.method.merge)

    def _packing(self, source: Source) -> Packing:
        return self.frame.packing(source.encoding, source.least_precision)

    def _map(
        self, source: Source, compute: PerRow, tail: tuple[int, ...], dtype: np.dtype
    ) -> da.Array:
        name = f"kexp-predict-{uuid.uuid4().hex}"
        apply = partial(_apply, partial(compute, self.params), self._packing(source), tail, dtype)
        graph = dict(source.reads.graph)
        indices = np.ndindex(source.values.numblocks[:-1])
        for index, read in zip(indices, source.reads.tasks, strict=True):
            key = (name, *index, *[0] * len(tail))
            watched = read if source.watch is None else Task(None, _shown, source.watch, read)
            graph[key] = Task(key, apply, watched)
        chunks = (*source.values.chunks[:-1], *((size,) for size in tail))
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _shown(watch: Callable[[Chunk], None], chunk: Chunk) -> Chunk:
    watch(chunk)
    return chunk


def _apply(
    compute: Callable[[Iterable[Tiles], np.dtype], Iterable[np.ndarray]],
    packing: Packing,
    tail: tuple[int, ...],
    dtype: np.dtype,
    chunk: Chunk,
) -> np.ndarray:
    result = np.empty((chunk.n_rows, *tail), dtype)
    start = 0
    for table in compute(packing.slabs([chunk]), packing.dtype):
        rows = np.moveaxis(table, -1, 1).reshape(-1, *tail)[: len(result) - start]
        result[start : start + len(rows)] = rows
        start += len(rows)
    return result.reshape((*chunk.values.shape[:-1], *tail))
