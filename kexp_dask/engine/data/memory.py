"""Whether there is room to keep the data in memory."""

import sys
from collections import Counter
from contextlib import suppress
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

import psutil

# The share of the free memory that a cache may take. It keeps workers well below the 60% of
# their limit at which Dask starts to spill.
_SHARE = 0.4
# Too little to be worth a look at the machine.
_TRIFLE_BYTES = 2**24


def fits_comfortably(nbytes: int, client: Any) -> bool:
    if nbytes <= _TRIFLE_BYTES:
        return True
    return nbytes <= _SHARE * (_free_here() if client is None else _free_on_workers(client))


def _free_here() -> int:
    """Free memory by the machine's account, or by the container's limit if that is less."""
    below_limit = _system().memory_limit() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, below_limit)


def _system() -> Any:
    """`distributed.system`, if possible without its package, which takes long to import."""
    package = None if "distributed" in sys.modules else find_spec("distributed")
    spec = package and PathFinder.find_spec("system", package.submodule_search_locations)
    if spec and spec.loader:
        with suppress(ImportError):
            spec.loader.exec_module(module := module_from_spec(spec))
            return module
    return import_module("distributed.system")


def _free_on_workers(client: Any) -> float:
    workers = client.scheduler_info(n_workers=-1)["workers"]
    on_host = Counter(worker["host"] for worker in workers.values())
    free = 0.0
    for address, measured in client.run(_free_here, on_error="ignore").items():
        if worker := workers.get(address):
            room = measured / on_host[worker["host"]]
            if worker["memory_limit"]:
                room = min(room, worker["memory_limit"] - worker["metrics"]["memory"])
            free += max(room, 0)
    return free
