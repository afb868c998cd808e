"""Reads that are tried again if they are remote, and whose errors name the file."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from kexp_dask.io.storage.locations import is_url, naming_errors

T = TypeVar("T")

DAMAGED = "If this happens again, the file is damaged or cut short: copy or download it again."

_RETRY_PAUSES = (0.2, 1.0)


def retrying(path: str, read: Callable[..., T], *arguments: Any, advice: str = DAMAGED) -> T:
    def attempt() -> T:
        with naming_errors("read", path, advice):
            return read(*arguments)

    for pause in _RETRY_PAUSES if is_url(path) else ():
        try:
            return attempt()
        except OSError:
            time.sleep(pause)
    return attempt()
