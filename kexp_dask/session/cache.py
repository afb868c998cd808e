"""What was costly to make, kept up to a size and shared among threads."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

from kexp_dask.session.memory import give_back

_Arrays = TypeVar("_Arrays", bound=tuple)
_MOST_DROPPED_BYTES = 2**26


class Cache:
    """Of tuples of arrays. The one that was used longest ago goes first."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._making: dict[Hashable, Future] = {}
        self._dropped = 0

    def get(self, key: Hashable, make: Callable[[], _Arrays]) -> _Arrays:
        """Threads that ask at the same time share one call of `make`."""
        with self._lock:
            if key in self._kept:
                self._kept[key] = self._kept.pop(key)
                return self._kept[key][0]
            future = self._making.setdefault(key, own := Future[_Arrays]())
        if future is own:
            try:
                own.set_result(self._keep(key, make()))
            except BaseException as error:
                own.set_exception(error)
            finally:
                del self._making[key]
        return future.result()

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
        give_back()

    def _keep(self, key: Hashable, arrays: _Arrays) -> _Arrays:
        with self._lock:
            self._kept[key] = arrays, sum(getattr(each, "nbytes", 0) for each in arrays)
            while len(self._kept) > 1 and self._size() > self._most_bytes:
                self._dropped += self._kept.pop(next(iter(self._kept)))[1]
            if self._dropped > _MOST_DROPPED_BYTES:
                self._dropped = 0
                give_back()
        return arrays

    def _size(self) -> int:
        return sum(size for _, size in self._kept.values())
