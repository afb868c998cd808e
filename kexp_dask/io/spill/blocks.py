"""Finding a block where it was kept, or else making and keeping it."""

import errno
import hashlib
import io
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.geo.window import Reader, Window
from kexp_dask.io.lazy import from_blocks, lazy_array
from kexp_dask.io.origins import Origin
from kexp_dask.io.spill import peers
from kexp_dask.io.spill.leases import PREFIX, Lease
from kexp_dask.io.spill.sharing import share
from kexp_dask.io.storage.access import accessing, options_for
from kexp_dask.io.storage.locations import (
    Location,
    absolute,
    filesystem,
    is_url,
    naming_errors,
)

# So much of a disk is left to others.
_SPARE_BYTES = 2**30
_ADVICE = "scratch must be a folder or a bucket that this process and every worker may write to."

_SCRATCH: ContextVar[str | None] = ContextVar("scratch", default=None)
_MAKING: Any = weakref.WeakValueDictionary()  # a lock for each block that is being made
_REFUSALS = errno.EACCES, errno.EPERM, errno.EROFS
_REFUSED: set[str] = set()  # the folders of which this process has warned


@contextmanager
def spilling_to(scratch: Location | None) -> Iterator[None]:
    """Meanwhile, a new Spill lies there, and not in the temporary folder."""
    if scratch is not None:
        if not isinstance(scratch, str | os.PathLike) or not os.fspath(scratch):
            raise ArgumentError(f"{arg('scratch')} must be a folder or a URL, got {scratch!r}")
        if is_url(scratch) and set("*?[") & set(os.fspath(scratch)):
            raise ArgumentError(f"The URL of {arg('scratch')} may not hold *, ? or [.")
    token = _SCRATCH.set(_SCRATCH.get() if scratch is None else absolute(scratch))
    try:
        yield
    finally:
        _SCRATCH.reset(token)


def free_bytes(folder: Path) -> int:
    with suppress(OSError):
        return shutil.disk_usage(folder).free - _SPARE_BYTES
    return 0


class Spill:
    """A folder that lasts as long as the object in the process that made it."""

    def __init__(self) -> None:
        name, scratch = f"{PREFIX}{uuid.uuid4().hex}", _SCRATCH.get()
        self._store = (
            _Bucket(scratch, name) if scratch and is_url(scratch) else _Disk(scratch, name)
        )
        try:
            with naming_errors("write to", scratch or "", _ADVICE):
                lease = self._store.lease(is_owner=True)
            weakref.finalize(self, lease.end)
        except OSError:
            if scratch:
                raise

    @property
    def is_on_disk(self) -> bool:
        """Whether to read its blocks is about as quick as to hold them in memory."""
        return isinstance(self._store, _Disk)

    @property
    def local_folder(self) -> Path:
        """Where this process should put a large file that it needs for a moment."""
        return self._store.root if isinstance(self._store, _Disk) else Path(tempfile.gettempdir())

    def room(self) -> float:
        """The bytes that it can hold on this machine, with those that it holds."""
        return self._store.room()

    def has_room_for(self, nbytes: int) -> bool:
        return not self.is_on_disk or free_bytes(self.local_folder) >= nbytes

    def fetch(self, key: object, make: Callable[[], np.ndarray], kin: object = None) -> np.ndarray:
        """The block that was kept as `key`, or else a new one. Those of one `kin` take turns."""
        name = _file_name(key)
        if (found := self._store.load(name)) is not None:
            return found
        lock = _MAKING.setdefault((self._store.name, _file_name(kin or key)), threading.Lock())
        has_waited = lock.locked()
        with lock:
            if has_waited and (found := self._store.load(name)) is not None:
                return found
            self.keep(key, values := make())
            return values

    def keep(self, key: object, values: np.ndarray) -> None:
        # A block of one repeated value, as outside a scene, costs nothing to make again.
        if any(values.strides):
            self._store.save(_file_name(key), values)

    def read(
        self, key: object, read: Reader, shape: Sequence[int], block: Sequence[int], window: Window
    ) -> np.ndarray:
        """`read(window)`, through whole blocks. `key` tells the arrays of one folder apart."""

        def read_block(index: tuple[int, ...]) -> np.ndarray:
            parts = zip(index, block, shape, strict=True)
            area = tuple(slice(i * n, min((i + 1) * n, size)) for i, n, size in parts)
            return self.fetch((key, index), partial(read, area))

        return from_blocks(read_block, shape, block, window)


def spilled_array(
    read: Reader, shape: Sequence[int], dtype: np.dtype, chunks: Sequence[int], origin: Origin
) -> Any:
    """As `lazy_array`, but `read` is called once for each chunk."""
    spill = Spill()
    read_once = partial(spill.read, "", read, shape, chunks)
    return lazy_array(read_once, shape, dtype, chunks, origin.kept_in(spill, shape, dtype))


def _file_name(key: object) -> str:
    return f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npy"


class _Disk:
    """A folder on each machine. A worker that lacks a block asks the one that has it."""

    def __init__(self, scratch: str | None, name: str) -> None:
        self.scratch, self.name = scratch, name

    @property
    def root(self) -> Path:
        return Path(self.scratch or tempfile.gettempdir())

    def lease(self, is_owner: bool = False) -> Lease:
        folder = self.root / self.name
        if (lease := Lease.on(folder.as_posix())) and folder.is_dir():
            return lease
        folder.mkdir(0o777 if self.scratch else 0o700, parents=True, exist_ok=True)
        if self.scratch:
            share(folder)
        return Lease.take(*filesystem(folder), is_owner)

    def room(self) -> float:
        held = 0
        with suppress(OSError):
            self.lease()
            held = sum(file.stat().st_size for file in (self.root / self.name).iterdir())
        return max(free_bytes(self.root), 0) + held

    def load(self, name: str) -> np.ndarray | None:
        found = self._load_here(name)
        return peers.fetch(self.name, name) if found is None else found

    def save(self, name: str, values: np.ndarray) -> None:
        draft = self.root / self.name / f"{uuid.uuid4().hex}.draft"
        with suppress(OSError), self._telling_of_refusal():
            lease = self.lease()
            if free_bytes(draft.parent) < values.nbytes:
                return
            try:
                with draft.open("wb") as file:
                    np.save(file, values)
                share(draft)
                draft.replace(draft.with_name(name))
            finally:
                draft.unlink(missing_ok=True)
            peers.offer(self.name, name, self._load_here, lease)

    @contextmanager
    def _telling_of_refusal(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self.scratch and error.errno in _REFUSALS and self.name not in _REFUSED:
                _REFUSED.add(self.name)
                peers.warn(
                    f"Cannot write to {self.root / self.name}: {error.strerror}. So blocks that "
                    f"are costly to read are made anew whenever they are needed. {_ADVICE}"
                )
            raise

    def _load_here(self, name: str) -> np.ndarray | None:
        with suppress(OSError, ValueError, EOFError):
            found = np.load(self.root / self.name / Path(name).name)
            self.lease()
            return found
        return None


class _Bucket:
    """One folder for all machines. It was asked for, so a failure to use it is an error."""

    def __init__(self, scratch: str, name: str) -> None:
        self.name, self.url = name, f"{scratch}/{name}"
        options = options_for(scratch)
        # An input may be public, but nobody writes without keys.
        is_anonymous = options.get("anon") or options.get("token") == "anon"
        self.options = {} if is_anonymous else options
        if scratch.startswith(("s3://", "s3a://")):
            self.options |= {"anon": False}

    def lease(self, is_owner: bool) -> Lease:
        with accessing(self.options):
            return Lease.take(*filesystem(self.url), is_owner)

    def room(self) -> float:
        return float("inf")

    def load(self, name: str) -> np.ndarray | None:
        with accessing(self.options), naming_errors("read", self.url, _ADVICE):
            fs, folder = filesystem(self.url)
            # To those who may not list a bucket, S3 says "forbidden" of a key that is not there.
            with suppress(FileNotFoundError, PermissionError, ValueError, EOFError):
                return np.load(io.BytesIO(fs.cat_file(f"{folder}/{name}")))
        return None

    def save(self, name: str, values: np.ndarray) -> None:
        np.save(content := io.BytesIO(), values)
        with accessing(self.options), naming_errors("write to", self.url, _ADVICE):
            fs, folder = filesystem(self.url)
            fs.pipe_file(f"{folder}/{name}", content.getvalue())
