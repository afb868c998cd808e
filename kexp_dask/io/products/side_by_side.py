"""Opening several remote files at once, since each spends its time waiting for a server."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

from kexp_dask.io.gdal import rasterio

T = TypeVar("T")
R = TypeVar("R")

_THREADS = 16
_IS_WITHIN = ContextVar("side_by_side", default=False)


def side_by_side(function: Callable[[T], R], items: Sequence[T], is_remote: bool = True) -> list[R]:
    """The results in order, or the first error. Each call has the caller's storage options."""
    if len(items) < 2 or not is_remote or _IS_WITHIN.get():
        return [function(item) for item in items]
    context = copy_context()
    context.run(_IS_WITHIN.set, True)
    # The threads' own catch_warnings undo one another. This one holds throughout, and tidies up.
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        pool = ThreadPoolExecutor(_THREADS)
        try:
            return list(pool.map(lambda item: context.copy().run(function, item), items))
        finally:
            pool.shutdown(cancel_futures=True)
