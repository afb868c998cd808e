"""Computing an array once, and handing each block to a writer as it becomes ready."""

import threading
import uuid
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from itertools import accumulate
from typing import Any, NamedTuple

import dask.array as da
import dask.base
import dask.multiprocessing
import numpy as np

from kexp_dask._workers import KEY_PREFIX, checking_workers
from kexp_dask.geo.window import Window

Writer = Callable[[Window, np.ndarray], None]
# Also across files, since GDAL may flush one file's tiles while it writes another's.
_ONE_AT_A_TIME = threading.Lock()


def active_client() -> Any:
    """The distributed Client on which Dask would compute, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


class _Job(NamedTuple):
    array: da.Array
    write: Writer | None = None  # for the blocks that come back from a cluster
    scheduler: str | None = None


# The jobs that are to be computed with the next, and the writers that have yet to give theirs.
_TOGETHER: ContextVar[tuple[list[_Job], list[Callable[[], None]]] | None] = ContextVar(
    "writing_together", default=None
)


def write_together(writers: Sequence[Callable[[], None]]) -> None:
    """Call these, so that the arrays which they write are computed at once and share their tasks.

    Each runs until its file is open and its array known, and there calls the next.
    """
    _continue([], list(writers))


def _continue(jobs: list[_Job], waiting: list[Callable[[], None]]) -> None:
    token = _TOGETHER.set((jobs, waiting))
    try:
        while waiting:
            waiting.pop(0)()
    finally:
        _TOGETHER.reset(token)
    if jobs:
        _compute([jobs.pop() for _ in range(len(jobs))])


def _submit(job: _Job) -> None:
    jobs, waiting = _TOGETHER.get() or ([], [])
    jobs.append(job)
    _continue(jobs, waiting)


def _compute(jobs: list[_Job]) -> None:
    client, arrays = active_client(), [job.array for job in jobs]
    with checking_workers(client, KEY_PREFIX):
        if client and any(job.write for job in jobs):
            _fetch_blocks(client, jobs)
        else:
            dask.compute(*arrays, scheduler=next(filter(None, (j.scheduler for j in jobs)), None))


def write_in_tasks(array: da.Array, write: Writer, scheduler: str | None = None) -> None:
    """Call `write` wherever each block is computed, several at a time."""
    done = array.map_blocks(
        _write_block,
        write=write,
        edges=_edges(array),
        chunks=(1,) * array.ndim,
        meta=np.empty((0,) * array.ndim, bool),
        name=f"{KEY_PREFIX}write-{uuid.uuid4().hex}",
    )
    _submit(_Job(done, scheduler=scheduler))


def write_where_reachable(array: da.Array, write: Writer, is_reachable: Callable[[], bool]) -> None:
    """Call `write` on each worker where `is_reachable()`, and here for the blocks of the others.

    Each task asks for itself, since workers come and go.
    """
    if active_client():
        edges = _edges(array)
        tried = array.map_blocks(
            _write_or_return,
            write=write,
            is_reachable=is_reachable,
            edges=edges,
            **_own_keys(array),
        )
        _submit(_Job(tried, write))
    else:
        write_here(array, write)


def write_here(array: da.Array, write: Writer) -> None:
    """Call `write` in this process, for one block at a time, in any order."""
    if active_client():
        _submit(_Job(array.map_blocks(np.asarray, **_own_keys(array)), write))
        return
    accepting = True

    def write_alone(window: Window, block: np.ndarray) -> None:
        with _ONE_AT_A_TIME:
            if accepting:
                write(window, block)

    in_processes = dask.base.get_scheduler() is dask.multiprocessing.get
    try:
        write_in_tasks(array, write_alone, "threads" if in_processes else None)
    finally:
        # After a failure Dask leaves its other tasks running, while the file is being closed.
        with _ONE_AT_A_TIME:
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


def _write_or_return(
    block: np.ndarray,
    write: Writer,
    is_reachable: Callable[[], bool],
    edges: tuple[np.ndarray, ...],
    block_id: tuple[int, ...] = (),
) -> np.ndarray | None:
    if not is_reachable():
        return np.asarray(block)
    write(_window(edges, block_id), block)
    return None


def _own_keys(array: da.Array) -> dict[str, Any]:
    """Options of map_blocks, so that releasing its results leaves persisted data alone."""
    return {"meta": array, "name": f"{KEY_PREFIX}fetch-{uuid.uuid4().hex}"}


def _fetch_blocks(client: Any, jobs: list[_Job]) -> None:
    from distributed import as_completed, futures_of

    writers = {job.array.name: (job.write, _edges(job.array)) for job in jobs}
    futures = futures_of(client.persist([job.array for job in jobs]))
    try:
        for future in as_completed(futures):
            write, edges = writers[future.key[0]]
            if (block := future.result()) is not None and write:
                write(_window(edges, future.key[1:]), block)
            future.release()
    finally:
        for future in futures:
            future.release()
