"""Blocks on the disks of a cluster's other workers. The scheduler only notes who has which."""

import asyncio
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from kexp_dask.io.spill.leases import Lease

Loader = Callable[[str], np.ndarray | None]

_TOPIC = "kexp-spill"
_LOADERS: dict[str, Loader] = {}  # by the folder's name
_UNREACHABLE: set[str] = set()


def offer(folder: str, name: str, load: Loader, lease: Lease) -> None:
    """Let other workers have a block that this one has kept. Outside a cluster it does nothing."""
    if worker := _this_worker():
        _LOADERS[folder], lease.when_idle = load, partial(_withdraw, worker, folder)
        worker.handlers["kexp_block"] = _serve
        _note(worker, [folder, name], worker.address)


def fetch(folder: str, name: str) -> np.ndarray | None:
    worker = _this_worker()
    return worker and _wait(worker, _fetch, worker, folder, name)


def warn(text: str) -> None:
    """From a worker it reaches the client too, as few read a worker's log."""
    (sys.modules["distributed"].warn if _this_worker() else warnings.warn)(text)


async def _fetch(worker: Any, folder: str, name: str) -> np.ndarray | None:
    holder = await worker.scheduler.get_metadata(keys=[_TOPIC, folder, name], default=None)
    if holder in (None, worker.address) or holder in _UNREACHABLE:
        return None
    if not await worker.scheduler.ncores(workers=[holder]):  # It has left.
        return None
    try:
        return (await worker.rpc(holder).kexp_block(folder=folder, name=name))["block"]
    except OSError:
        _UNREACHABLE.add(holder)  # Each attempt takes as long as Dask's timeout.
        raise


async def _serve(folder: str, name: str) -> Any:
    from distributed.protocol import to_serialize

    load = _LOADERS.get(folder)
    return {"block": to_serialize(load and await asyncio.to_thread(load, name))}


def _withdraw(worker: Any, folder: str) -> None:
    _LOADERS.pop(folder, None)
    _note(worker, [folder], {})


def _note(worker: Any, keys: list[str], value: Any) -> None:
    _wait(worker, worker.scheduler.set_metadata, keys=[_TOPIC, *keys], value=value)


def _this_worker() -> Any:
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def _wait(worker: Any, ask: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The answer, or None if there is none: a block can always be made again."""
    from distributed.utils import sync

    with suppress(OSError):
        return sync(worker.loop, ask, *arguments, **options)
    return None
