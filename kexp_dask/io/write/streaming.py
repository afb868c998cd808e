"""Computing an array once, and handing each block to a writer as it becomes ready."""

import threading
import uuid
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import dask.array as da
import dask.base
import dask.multiprocessing
import numpy as np

from kexp_dask.io.lazy import Window

Writer = Callable[[Window, np.ndarray], None]


def active_client() -> Any:
    """The distributed Client on which Dask would compute, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def write_in_tasks(array: da.Array, write: Writer, scheduler: str | None = None) -> None:
    """Call `write` wherever each block is computed, several at a time."""
    done = array.map_blocks(
        _write_block,
        write=write,
        edges=_edges(array),
        chunks=(1,) * array.ndim,
        meta=np.empty((0,) * array.ndim, bool),
        name=f"write-{uuid.uuid4().hex}",
    )
    done.compute(scheduler=scheduler)


def write_here(array: da.Array, write: Writer) -> None:
    """Call `write` in this process, for one block at a time, in any order."""
    if client := active_client():
        _fetch_blocks(client, array, write)
        return
    lock = threading.Lock()
    accepting = True

    def write_alone(window: Window, block: np.ndarray) -> None:
        with lock:
            if accepting:
                write(window, block)

    in_processes = dask.base.get_scheduler() is dask.multiprocessing.get
    try:
        write_in_tasks(array, write_alone, "threads" if in_processes else None)
    finally:
        # After a failure Dask leaves its other tasks running, while the file is being closed.
        with lock:
            accepting = False


def _edges(array: da.Array) -> tuple[np.ndarray, ...]:
    return tuple(np.array([0, *accumulate(sizes)]) for sizes in array.chunks)


def _window(edges: tuple[np.ndarray, ...], index: tuple[int, ...]) -> Window:
    return tuple(slice(int(e[i]), int(e[i + 1])) for e, i in zip(edges, index, strict=True))


def _write_block(
    block: np.ndarray, write: Writer, edges: tuple[np.ndarray, ...], block_id: tuple[int, ...] = ()
) -> np.ndarray:
    write(_window(edges, block_id), block)
    return np.ones((1,) * block.ndim, bool)


def _fetch_blocks(client: Any, array: da.Array, write: Writer) -> None:
    from distributed import as_completed, futures_of

    edges = _edges(array)
    # Under keys of our own, so that releasing them leaves the caller's persisted data alone.
    ours = array.map_blocks(np.asarray, meta=array, name=f"fetch-{uuid.uuid4().hex}")
    futures = futures_of(client.persist(ours))
    try:
        for future in as_completed(futures):
            write(_window(edges, future.key[1:]), future.result())
            future.release()
    finally:
        for future in futures:
            future.release()
