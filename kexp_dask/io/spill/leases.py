"""Which processes still need a folder of blocks, so that the others' folders can be cleared.

Each leaves a file there, and renews it. To clear a folder too early only has its blocks remade.
"""

import atexit
import concurrent.futures.thread  # noqa: F401
import os
import posixpath
import re
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar

import psutil

PREFIX = "kexp-spill-"
_FOLDER = re.compile(rf"{PREFIX}(\w{{8}}|[0-9a-f]{{32}})")  # Release 0.2 made the shorter.
_LEASE = re.compile(r"(.*)-(\d+)-(\d+)\.lease")
_BLOCK = re.compile(r"[0-9a-f-]+\.(npy|draft)")
_RENEWAL_SECONDS = 300
# A worker cannot tell when the input is dropped, nor can one machine see another's processes.
_IDLE_SECONDS = 1800
_UNCLAIMED_SECONDS = 24 * 3600


class Lease:
    """The owner's lasts until it is ended, and any other until it has long been idle."""

    _held: ClassVar[dict[tuple[int, str], "Lease"]] = {}
    _taking = threading.RLock()

    def __init__(self, fs: Any, folder: str, is_owner: bool) -> None:
        self._fs, self._folder, self._is_owner, self._pid = fs, folder, is_owner, os.getpid()
        self._file = f"{folder}/{socket.gethostname()}-{self._pid}-{_start_of(self._pid)}.lease"
        self.used, self._has_ended = time.monotonic(), threading.Event()
        self.when_idle: Callable[[], None] = lambda: None

    @classmethod
    def on(cls, folder: str) -> "Lease | None":
        """This process's, which then counts as used."""
        if lease := cls._held.get((os.getpid(), folder)):
            lease.used = time.monotonic()
        return lease

    @classmethod
    def take(cls, fs: Any, folder: str, is_owner: bool) -> "Lease":
        with cls._taking:
            if held := cls.on(folder):
                held.write()  # The folder may have been cleared.
                return held
            lease = cls(fs, folder, is_owner)
            lease.write()
            cls._held[lease._pid, folder] = lease
        threading.Thread(target=lease._renew, name="kexp-lease", daemon=True).start()
        _clear_leftovers(fs, posixpath.dirname(folder))
        return lease

    @classmethod
    def end_all(cls) -> None:
        for lease in list(cls._held.values()):
            lease.end()

    def write(self) -> None:
        self._fs.pipe_file(self._file, b"")

    def end(self) -> None:
        if self._has_ended.is_set() or self._pid != os.getpid():  # A fork has only a copy.
            return
        self._has_ended.set()
        self._held.pop((self._pid, self._folder), None)
        if _would_wait_for_itself(self._fs):
            threading.Thread(target=self._leave).start()
        else:
            self._leave()

    def _leave(self) -> None:
        with suppress(Exception):
            if not self._is_owner:
                self._fs.rm_file(self._file)
            if self._is_owner or not any(_leases_in(self._fs, self._folder)):
                self._fs.rm(self._folder, recursive=True)

    def _renew(self) -> None:
        while not self._has_ended.wait(_RENEWAL_SECONDS):
            with suppress(Exception):
                if self._is_owner or time.monotonic() - self.used < _IDLE_SECONDS:
                    self.write()
                else:
                    self.end()
                    self.when_idle()


# A request may need a pool of threads, and those close before `atexit` calls anything. They too
# use this hook, which calls the later first.
with suppress(AttributeError, RuntimeError):
    threading._register_atexit(Lease.end_all)  # type: ignore[attr-defined]  # noqa: SLF001
atexit.register(Lease.end_all)


def _clear_leftovers(fs: Any, root: str) -> None:
    folders = []
    with suppress(Exception):
        folders = [each.rstrip("/") for each in fs.ls(root, detail=False)]
    for folder in folders:
        if _FOLDER.fullmatch(posixpath.basename(folder)):
            with suppress(Exception):  # It is another user's, or has just gone.
                if _is_abandoned(fs, folder):
                    fs.rm(folder, recursive=True)


def _is_abandoned(fs: Any, folder: str) -> bool:
    files = fs.ls(folder, detail=False)
    names = map(posixpath.basename, files)
    if not all(_BLOCK.fullmatch(name) or _LEASE.fullmatch(name) for name in names):
        return False  # It is someone's own, whatever it is called.
    if leases := _leases_in(fs, folder):
        return not any(leases)
    return all(_age(fs, file) > _UNCLAIMED_SECONDS for file in files or [folder])


def _leases_in(fs: Any, folder: str) -> list[bool]:
    """Whether each is in force."""
    found = []
    for file in fs.ls(folder, detail=False):
        if lease := _LEASE.fullmatch(posixpath.basename(file)):
            host, pid, start = lease.groups()
            if host == socket.gethostname():
                found.append(_start_of(int(pid)) == int(start))
            else:
                found.append(_age(fs, file) < _IDLE_SECONDS)
    return found


def _start_of(pid: int) -> int | None:
    """It tells a process from a later one of that number, as in a restarted container."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            # On Linux the date moves when the clock is set, but the time since booting does not.
            return round(10 * (process.create_time() - psutil.LINUX * psutil.boot_time()))
    return None


def _age(fs: Any, file: str) -> float:
    return time.time() - fs.modified(file).timestamp()


def _would_wait_for_itself(fs: Any) -> bool:
    """The garbage collector may end a lease in the very thread that makes the requests."""
    return fs.async_impl and threading.current_thread().name == "fsspecIO"
