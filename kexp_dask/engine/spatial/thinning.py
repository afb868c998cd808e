"""The features of every so many pixels of a map, without ever holding those of the others."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask._workers import KEY_PREFIX
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.ledger import Index
from kexp_dask.engine.named import Describer
from kexp_dask.engine.spatial.patches import Box, Piece
from kexp_dask.engine.spatial.rims import Draft, Neighbourhood, mended
from kexp_dask.methods.named.description import FLOAT

_AXES = 0, 1
_MOST_KEPT_ROWS = 2**18  # of a chunk


def thinned_features(describer: Describer, source: Source, stride: int) -> da.Array:
    """(y, x, features), of a source whose rows are one map, as (y, x)."""
    source = source.fused().cut(_MOST_KEPT_ROWS * stride**2)
    chunks, thinner = source.values.chunks[:-1], _Thinner(describer, stride)
    reads = zip(np.ndindex(*map(len, chunks)), source.reads.tasks, strict=True)
    drafts = {index: Task(None, thinner.draft, read) for index, read in reads}
    window = Neighbourhood(2 * describer.reach + 1, _AXES)
    tasks, graph = mended(drafts, thinner.mend, chunks, window)
    return thinned_array(source, tasks, graph, stride, describer.depth)


def thinned_array(
    source: Source, tasks: Mapping[Index, Task], graph: Graph, stride: int, depth: int
) -> da.Array:
    """Each of the `tasks` gives the thinned part of a chunk. `graph` has what they need."""
    name, graph = f"{KEY_PREFIX}thinned-{uuid.uuid4().hex}", source.reads.graph | graph
    for index, task in tasks.items():
        graph[name, *index, 0] = Task((name, *index, 0), task.func, *task.args)
    edges = (-(-np.cumsum((0, *sizes)) // stride) for sizes in source.values.chunks[:-1])
    kept = (*(tuple(np.diff(each).tolist()) for each in edges), (depth,))
    return da.Array(graph, name, kept, meta=np.empty((0, 0, 0), FLOAT))


@dataclass(frozen=True)
class _Thinner:
    describer: Describer
    stride: int

    def draft(self, chunk: Chunk) -> Draft:
        piece, describer = Piece.of(chunk, _AXES, self.describer.packing), self.describer
        features = np.full((*piece.box.thinned(self.stride).shape, describer.depth), np.nan, FLOAT)
        if not chunk.is_blank:
            self._fill(features, piece.box, piece.box, [piece])
        return Draft.of(features, piece, describer.reach)

    def mend(self, draft: Draft, rims: list[Box], strips: list[Piece]) -> np.ndarray:
        features = draft.result.copy() if rims else draft.result
        for rim in rims:
            self._fill(features, draft.box, rim, strips)
        return features

    def _fill(self, features: np.ndarray, whole: Box, box: Box, pieces: list[Piece]) -> None:
        kept = box.thinned(self.stride)
        places = np.mgrid[kept.top : kept.bottom, kept.left : kept.right].reshape(2, -1).T
        found = self.describer.at(self.stride * places, pieces)
        part = features[kept.within(whole.thinned(self.stride))]
        part[:] = found.reshape(part.shape)
