"""One lazy pass of a model over a source, and all that comes of it."""

import operator
import uuid
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from kexp_dask._workers import KEY_PREFIX, checking_workers
from kexp_dask.engine.data.reading import Graph
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.ledger import Entry, Index, Ledger
from kexp_dask.io.write.streaming import active_client

_MOST_KEPT_BYTES = 2**28


class Output(NamedTuple):
    tail: tuple[int, ...]  # the shape of one row's result
    dtype: np.dtype


class Totals(NamedTuple):
    counts: np.ndarray
    n_skipped: int
    objective: float


class Labelling:
    """Its `arrays` share their tasks, so those that are computed together read the rows once."""

    def __init__(
        self,
        source: Source,
        tasks: Mapping[Index, Task],
        graph: Graph,
        outputs: Mapping[str, Output],
        ledger: Ledger | None,
    ) -> None:
        """Each of the `tasks` gives what was `Found` in a chunk. `graph` has what they need."""
        self._source, self._ledger, self._token = source, ledger, uuid.uuid4().hex
        self._graph, self._found = source.reads.graph | graph, {}
        for index, task in tasks.items():
            key: Any = (f"{KEY_PREFIX}label-{self._token}", *index)
            call = (ledger.post, index, task) if ledger else (task.func, *task.args)
            self._found[index] = Task(key, *call)
        self.arrays = {
            name: self._array(name, output, len(outputs) > 1) for name, output in outputs.items()
        }

    def _array(self, name: str, output: Output, is_shared: bool) -> da.Array:
        prefix, graph = f"{KEY_PREFIX}{name}-{self._token}", dict(self._graph)
        for index, found in self._found.items():
            key: Any = (prefix, *index, *[0] * len(output.tail))
            graph[key] = Task(key, _part, name, TaskRef(found.key) if is_shared else found)
            graph |= {found.key: found} if is_shared else {}
        chunks = (*self._source.values.chunks[:-1], *((size,) for size in output.tail))
        return da.Array(graph, prefix, chunks, meta=np.empty((0,) * len(chunks), output.dtype))

    def kept_labels(self) -> da.Array | None:
        """Compute them now and hold them, if they are few enough and no cluster is at work."""
        assert self._ledger is not None
        labels, narrow = self.arrays["labels"], np.min_scalar_type(-self._ledger.n_clusters)
        if active_client() or labels.size * narrow.itemsize > _MOST_KEPT_BYTES:
            return None
        return labels.astype(narrow).persist().astype(labels.dtype)

    def totals(self) -> Totals:
        """It labels whatever has not been labelled yet."""
        counts = np.sum([entry.counts for entry in self._entries.values()], axis=0)
        objective = sum(entry.objective for entry in self._entries.values())
        return Totals(counts[1:], int(counts[0]), float(objective))

    def ground(self) -> np.ndarray | None:
        """The weight of each cluster's area, if the ledger has `areas`."""
        parts = [entry.ground for entry in self._entries.values() if entry.ground is not None]
        return np.sum(parts, axis=0) if parts else None

    def glimpse(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows at the ledger's strides: their stored values, and their labels."""
        shape = self._source.values.numblocks[:-1]
        planes, labels = np.empty(shape, object), np.empty(shape, object)
        for index, entry in self._entries.items():
            assert entry.glimpse is not None
            rows, labels[index] = entry.glimpse
            planes[index] = np.moveaxis(np.asarray(rows.with_nan_for_mask().values), -1, 0)
        return np.moveaxis(np.block(planes.tolist()), 0, -1), np.block(labels.tolist())

    @cached_property
    def _entries(self) -> dict[Index, Entry]:
        assert self._ledger is not None
        entries = self._ledger.collect()
        if missing := [index for index in self._found if index not in entries]:
            keys: Any = [(f"{KEY_PREFIX}entry-{self._token}", *index) for index in missing]
            graph = self._graph | {
                key: Task(key, operator.attrgetter("entry"), self._found[index])
                for key, index in zip(keys, missing, strict=True)
            }
            get = dask.base.get_scheduler(collections=[self._source.values])
            with checking_workers(active_client(), KEY_PREFIX):
                entries |= zip(missing, get(graph, keys), strict=True)
            self._ledger.collect()
        return dict(sorted(entries.items()))


def _part(name: str, found: Any) -> np.ndarray:
    return found.arrays[name]
