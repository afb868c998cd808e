"""The labels of a fit's latest pass, kept beside cached blocks so that X is not read again."""

import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.task_spec import Task

from kexp_dask._version import __version__
from kexp_dask._workers import check_this_worker
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.source import Source
from kexp_dask.kernels.tiles import MISSING, Tiles

LABEL = np.dtype(np.int32)


class KeptLabels:
    """Tasks fill it, so it stays empty unless they run in this process."""

    def __init__(self, n_clusters: int) -> None:
        self._dtype = np.min_scalar_type(-n_clusters)
        # By each chunk's corner and shape. A blank chunk has None.
        self._kept: dict[tuple[tuple[int, ...], ...], np.ndarray | None] = {}

    def watching(self, chunk: Chunk, slabs: Iterable[Tiles]) -> Iterator[Tiles]:
        """The chunk's slabs. Their labels are kept, if the method leaves them on the tiles."""
        shape, parts = chunk.values.shape[:-1], []
        self._kept.pop((chunk.corner, shape), None)
        for tiles in slabs:
            yield tiles
            parts.append(None if tiles.labels is None else tiles.labels.astype(self._dtype).ravel())
        if not parts:
            self._kept[chunk.corner, shape] = None
        elif len(known := [part for part in parts if part is not None]) == len(parts):
            self._kept[chunk.corner, shape] = np.concatenate(known)[: chunk.n_rows].reshape(shape)

    def array(self, source: Source) -> da.Array | None:
        """None, unless every chunk's are here."""
        name, chunks, graph = f"kexp-labels-{uuid.uuid4().hex}", source.values.chunks[:-1], {}
        indices = np.ndindex(source.values.numblocks[:-1])
        for index, window in zip(indices, slices_from_chunks(chunks), strict=True):
            corner = tuple(each.start for each in window)
            shape = tuple(each.stop - each.start for each in window)
            if (corner, shape) not in self._kept:
                return None
            key: Any = (name, *index)
            graph[key] = Task(key, _widened, __version__, self._kept[corner, shape], shape)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), LABEL))


def _widened(release: str, kept: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    check_this_worker(release)
    return np.full(shape, MISSING, LABEL) if kept is None else kept.astype(LABEL)
