"""Counts that lazy tasks report to the process that made them, which acts once it has them all.

Unlike a ledger, a tally needs nobody to ask for it; and no result has to wait for all chunks.
"""

import sys
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kexp_dask.io.write.streaming import active_client

_TOPIC = "kexp-tally"
_MOST_TALLIES = 1024  # Nothing tells when a lazy result will be computed no more.
_OPEN: dict[str, tuple[Callable[..., None], dict[int, Sequence[int]]]] = {}
_LISTENING: weakref.WeakSet[Any] = weakref.WeakSet()
_LOCK = threading.Lock()


class Tally(NamedTuple):
    token: str
    n_parts: int

    @classmethod
    def start(cls, n_parts: int, when_whole: Callable[..., None]) -> "Tally":
        """`when_whole` is called once, with the sum of each count."""
        token = uuid.uuid4().hex
        if (client := active_client()) and client not in _LISTENING:
            client.subscribe_topic(_TOPIC, lambda event: _note(*event[1]))
            _LISTENING.add(client)
        with _LOCK:
            _OPEN[token] = when_whole, {}
            if len(_OPEN) > _MOST_TALLIES:
                del _OPEN[next(iter(_OPEN))]
        return cls(token, n_parts)

    def add(self, part: int, counts: Sequence[int]) -> None:
        if self.token not in _OPEN and (worker := _worker()):
            worker.log_event(_TOPIC, (*self, part, counts))
        else:
            _note(*self, part, counts)


def _note(token: str, n_parts: int, part: int, counts: Sequence[int]) -> None:
    with _LOCK:
        if token not in _OPEN:
            return
        when_whole, parts = _OPEN[token]
        parts[part] = counts
        if len(parts) < n_parts:
            return
        del _OPEN[token]
    when_whole(*map(sum, zip(*parts.values(), strict=True)))


def _worker() -> Any:
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None
