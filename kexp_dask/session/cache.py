"""What was costly to make, kept up to a size and shared among threads."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

_Arrays = TypeVar("_Arrays", bound=tuple)


class Cache:
    """Of tuples of arrays. The one that was used longest ago goes first."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._making: dict[Hashable, Future] = {}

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

    def _keep(self, key: Hashable, arrays: _Arrays) -> _Arrays:
        with self._lock:
            self._kept[key] = arrays, sum(getattr(each, "nbytes", 0) for each in arrays)
            while len(self._kept) > 1 and self._size() > self._most_bytes:
                del self._kept[next(iter(self._kept))]
        return arrays

    def _size(self) -> int:
        return sum(size for _, size in self._kept.values())
