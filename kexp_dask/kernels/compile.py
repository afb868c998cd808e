"""How kernels are compiled, and kept on disk."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from kexp_dask._version import __version__

# NumPy's error model leaves no exception paths in the loops. There is no fastmath: NaN tests
# must survive, and sums must keep their order. A kernel can allocate, also if a helper calls it.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
# A helper allocates nothing, so it need not count references to arrays. Counting is a call in the
# innermost loop, across which every vector must leave its register.
_INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point, and keep the result on disk if any cache folder is writable."""
    # numba notices a change to a kernel's own file, but not to a helper in another. It names its
    # files after the function, so under this name it never opens what other sources left.
    function.__qualname__ += f"_{_digest_of_sources()}"
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        _remove_stale_code(compiled.stats.cache_path)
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


@functools.cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256(__version__.encode())
    for source in _sources_below(resources.files(__package__)):
        digest.update(source)
    return digest.hexdigest()[:12]


def _sources_below(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _sources_below(entry)
        elif entry.name.endswith(".py") and entry.is_file():
            yield entry.read_bytes()


@functools.cache
def _remove_stale_code(folder: str) -> None:
    """pip leaves it behind. numba gives each folder of sources a cache folder of its own."""
    for file in Path(folder).glob("*.nb[ic]"):
        if _digest_of_sources() not in file.name:
            with suppress(OSError):
                file.unlink()
