"""A task per chunk that reads it, and tries again when a read fails.

A chunk's reads are fused into one task, which a pass nests inside its own. So uncached data
never rests in the scheduler's memory or travels between workers.
"""

import itertools
import sys
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

from kexp_dask._version import __version__
from kexp_dask._workers import check_this_worker
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.io.origins import check_from_now, is_check
from kexp_dask.io.storage.locations import redact
from kexp_dask.io.storage.versions import ChangedError

Graph = dict[Key, Any]

_RETRY_DELAYS = (0.1, 0.3, 1.0, 3.0)  # seconds
_LASTING_ERRORS = (
    FileNotFoundError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
    ChangedError,
)
# These report a dropped connection with exceptions of their own, which are no OSError.
_NETWORK_LIBRARIES = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "urllib3")
# Graphs of these steps alone never write to what they read.
_READ_ONLY_LAYERS = ("original-from-zarr-", "from-zarr-", "getitem-", "rechunk-", "transpose-")
# A chunk that takes more tasks than this is a computation, best left to the scheduler.
_MOST_FUSED_TASKS = 512


class Reads(NamedTuple):
    tasks: list[Task]  # one per chunk, in C order; each returns a Chunk
    graph: Graph  # what they depend on


def plan_reads(values: da.Array, usable: da.Array | None, weights: da.Array | None) -> Reads:
    arrays = [array for array in (values, usable, weights) if array is not None]
    graph = _optimised_graph(arrays)
    stores = _zarr_arrays(graph)
    store = ", ".join(sorted({redact(str(z.store_path)) for z in stores.values()})) or "the input"
    if all(str(name).startswith(_READ_ONLY_LAYERS) for name in values.dask.layers):
        graph |= _quick_readers(stores)
    if check := check_from_now(arrays):
        graph[check.key] = check
    checked = check and check.ref()
    starts = [np.cumsum((0, *sizes[:-1])).tolist() for sizes in values.chunks[:-1]]
    gathers = []
    for index in np.ndindex(values.numblocks[:-1]):
        corner = tuple(starts[axis][i] for axis, i in enumerate(index))
        shape = tuple(values.chunks[axis][i] for axis, i in enumerate((*index, 0)))
        rows = TaskRef((values.name, *index, 0))
        extras = [a if a is None else TaskRef((a.name, *index)) for a in (usable, weights)]
        gathers.append(
            Task(
                ("kexp-chunk", *index), _gather, __version__, checked, shape, rows, *extras, corner
            )
        )

    lineages = [_computed_ancestors(task.dependencies, graph) for task in gathers]
    users = Counter(itertools.chain.from_iterable(lineages))
    tasks = [
        _with_retries(Task.fuse(task, *(graph[key] for key in lineage)), store)
        if 0 < len(lineage) <= _MOST_FUSED_TASKS and all(users[key] == 1 for key in lineage)
        else task
        for task, lineage in zip(gathers, lineages, strict=True)
    ]
    return Reads(tasks, _needed_part(graph, tasks, store))


def _gather(
    release: str, _: None, shape: tuple[float, ...], values: np.ndarray, *rest: Any
) -> Chunk:
    """Kernels check no bounds, so a chunk must have the shape that its array declares."""
    check_this_worker(release)
    found = np.shape(values)
    if len(found) != len(shape) or any(abs(a - b) > 0 for a, b in zip(found, shape, strict=True)):
        raise ValueError(
            f"A chunk of X has shape {found}, but its Dask array declares {shape}. "
            "If it comes from map_blocks, give that the right chunks"
        )
    return Chunk(values, *rest)


def _optimised_graph(arrays: list[da.Array]) -> Graph:
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    with dask.config.set({"optimization.fuse.active": None}):
        graph = dict(da.Array.__dask_optimize__(merged, [a.__dask_keys__() for a in arrays]))
    # Optimising drops the futures of persisted arrays, and they keep the data alive.
    for layer in merged.layers.values():
        if layer.is_materialized():
            graph.update({key: node for key, node in layer.items() if isinstance(node, TaskRef)})
    return graph


def _is_computed(node: object) -> bool:
    """A check is shared by all reads, as a value in the graph is."""
    return isinstance(node, GraphNode) and not (isinstance(node, DataNode) or is_check(node.key))


def _computed_ancestors(keys: Iterable[Key], graph: Graph) -> list[Key]:
    """The tasks behind these keys; the search gives up once they are too many to fuse."""
    found: dict[Key, None] = {}
    pending = list(keys)
    while pending and len(found) <= _MOST_FUSED_TASKS:
        key = pending.pop()
        if key not in found and _is_computed(graph.get(key)):
            found[key] = None
            pending.extend(graph[key].dependencies)
    return list(found)


def _needed_part(graph: Graph, tasks: list[Task], store: str) -> Graph:
    needed: Graph = {}
    pending = [key for task in tasks for key in task.dependencies]
    while pending:
        key = pending.pop()
        if key in needed or key not in graph:
            continue
        node = needed[key] = graph[key]
        if _is_computed(node):
            pending.extend(node.dependencies)
            is_read = not any(_is_computed(graph.get(each)) for each in node.dependencies)
            if is_read and isinstance(node, Task):
                needed[key] = _with_retries(node, store)
    return needed


def _zarr_arrays(graph: Graph) -> dict[Key, Any]:
    kind = getattr(sys.modules.get("zarr"), "Array", ())
    held = {key: node.value for key, node in graph.items() if isinstance(node, DataNode)}
    return {key: value for key, value in held.items() if isinstance(value, kind)}


def _quick_readers(arrays: dict[Key, Any]) -> Graph:
    if not arrays:
        return {}
    from kexp_dask.io.read.local_zarr import quick_reader

    sources = (key for key in arrays if str(key).startswith("original-from-zarr-"))
    return {key: DataNode(key, quick_reader(arrays[key])) for key in sources}


class _Retrying:
    """Runs a task, nested tasks included, on the values of its dependencies."""

    def __init__(self, task: GraphNode, keys: tuple[Key, ...], store: str) -> None:
        self.task, self.keys, self.store = task, keys, store

    def __call__(self, *values: Any) -> Any:
        inputs = dict(zip(self.keys, values, strict=True))
        delays = list(_RETRY_DELAYS)
        while True:
            try:
                return self.task(inputs)
            except Exception as error:
                if not _may_pass(error):
                    error.add_note(f"while reading {self.store}")
                    raise
                if not delays:
                    what = f"{self.store} in {len(_RETRY_DELAYS) + 1} attempts"
                    raise OSError(f"could not read {what}: {redact(str(error))}") from error
                time.sleep(delays.pop(0))


def _may_pass(error: Exception) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING_ERRORS)
    return type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES


def _with_retries(task: GraphNode, store: str) -> Task:
    keys = tuple(sorted(task.dependencies, key=str))
    return Task(task.key, _Retrying(task, keys, store), *map(TaskRef, keys))
