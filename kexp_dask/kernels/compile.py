"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# NumPy's error model leaves no exception paths in the loops. There is no fastmath: NaN tests
# must survive, and sums must keep their order.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# A helper allocates nothing, so it need not count references to arrays. Counting is a call in the
# innermost loop, across which every vector must leave its register.
INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point, and keep the result on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    return numba.njit(**INLINE_OPTIONS)(function)
