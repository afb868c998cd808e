"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import overload

from kexp_dask.kernels.cache import KernelCache, digest_of_sources

# NumPy's error model leaves no exception paths in the loops. There is no fastmath: NaN tests
# must survive, and sums must keep their order. A kernel can allocate, also if a helper calls it.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
# A helper allocates nothing, so it need not count references to arrays. Counting is a call in the
# innermost loop, across which every vector must leave its register.
_INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point, and keep the result on disk if any cache folder is writable."""
    # Files and symbols are named after the function, so it never meets what other sources left.
    function.__qualname__ += f"_{digest_of_sources()}"
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):
            compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    return numba.njit(**_INLINE_OPTIONS)(function)


def by_type(choose: Callable[..., Any]) -> Callable[..., Any]:
    """A helper with code for each type: `choose` gets the arguments' types, and returns that."""

    def helper(*arguments: Any) -> Any:
        raise TypeError(f"{choose.__name__} runs only inside kernels")

    overload(helper, jit_options=_INLINE_OPTIONS, strict=False)(choose)
    return helper
