"""Machine code on disk. Whatever happens to it costs a compilation, and nothing else."""

import functools
import hashlib
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

from kexp_dask._version import __version__

_TOOLS = numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError if no cache folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)
        _remove_stale_code(self.cache_path)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Files:
    """A file for each signature and processor, which says what it holds.

    numba's own files are numbered through an index. Two processes can take the same number for
    different types, and every later run then gets the wrong code.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(content).digest():
            return None
        found, code = pickle.loads(content)
        return code if found == (self._path(key).name, key) else None

    def save(self, key: Any, code: Any) -> None:
        path = self._path(key)
        content = serialize.dumps(((path.name, key), code))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}.nbc")
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self.folder.glob(f"{self.name}.*.nbc"):
            file.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((_TOOLS, key)).encode()).hexdigest()[:16]
        return self.folder / f"{self.name}.{digest}.nbc"


@functools.cache
def digest_of_sources() -> str:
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
        if digest_of_sources() not in file.name:
            with suppress(OSError):
                file.unlink()
