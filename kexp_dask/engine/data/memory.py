"""Whether there is room to keep the data, in memory or on the disk."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from kexp_dask.io.origins import Origin

# The share of the free memory that a cache may take. It keeps workers well below the 60% of
# their limit at which Dask starts to spill.
_SHARE = 0.4
# Too little to be worth a look at the machine.
_TRIFLE_BYTES = 2**24
# A container's hard and soft limits, in cgroups 1 and 2.
_CGROUP = Path("/sys/fs/cgroup")
_VERSION_1 = "memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes"
_VERSION_2 = "memory.max", "memory.high", "memory.low"


def fits_comfortably(nbytes: int, client: Any) -> bool:
    if nbytes <= _TRIFLE_BYTES:
        return True
    return nbytes <= _SHARE * (_free_here() if client is None else _free_on_workers(client))


def lacking_disk(kept: Sequence[Origin], client: Any) -> int:
    """By how many bytes these inputs exceed the room to keep them, if they do."""
    if not kept:
        return 0
    needed, spill = sum(origin.kept_bytes for origin in kept), kept[0].spill
    if client is None:
        return int(max(needed - spill.room(), 0))
    workers = client.scheduler_info(n_workers=-1)["workers"]
    rooms = client.run(spill.room, on_error="ignore")
    by_host = {workers[at]["host"]: room for at, room in rooms.items() if at in workers}
    return int(max(needed - sum(by_host.values()), 0)) if by_host else 0


def _free_here() -> int:
    """Free memory by the machine's account, or by the container's limit if that is less."""
    below_limit = _limit() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, below_limit)


def _limit() -> int:
    """As `distributed.system.memory_limit`, whose package takes long to import."""
    limits = [psutil.virtual_memory().total]
    for name in (*_VERSION_1, *_VERSION_2):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int((_CGROUP / name).read_text()))
    with suppress(ImportError, OSError):  # Windows has no such module
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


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
