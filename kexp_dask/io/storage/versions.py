"""Whether a file is still the one that was opened."""

import socket
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kexp_dask.io.storage.access import WithAccess
from kexp_dask.io.storage.locations import (
    FileError,
    file_info,
    filesystem,
    is_url,
    redact,
)

# The first that a store gives. Servers behind one name may each make up an ETag of their own.
_REMOTE_MARKS = "last-modified", "etag", "generation", "mtime", "last_modified", "created"
_REQUESTS_AT_ONCE = 32


class ChangedError(FileError):
    """To read the file again would not help."""

    @classmethod
    def of(cls, path: str) -> "ChangedError":
        return cls(
            f"{redact(path)} was rewritten or replaced after it was opened. Open it again, and "
            "call predict on that for the labels of its new content."
        )


class Version(NamedTuple):
    path: str
    size: int | None = None  # None if the file is absent, or its store does not answer
    mark: Any = None  # when it was modified, or its ETag
    inode: tuple[int, int] = (0, 0)  # its number, and when it last changed
    host: str = ""  # that looked at it
    seen: int = 0  # when

    @classmethod
    def of(cls, path: str, info: Mapping[str, Any] | None = None) -> "Version":
        """Of an absolute location. Its `info`, from the file system, saves a request."""
        with suppress(Exception):
            if not is_url(path):
                stat, here = Path(path).stat(), socket.gethostname()
                inode = stat.st_ino, stat.st_ctime_ns
                return cls(path, stat.st_size, stat.st_mtime_ns, inode, here, time.time_ns())
            facts = {k.lower(): v for k, v in (info or file_info(*filesystem(path)) or {}).items()}
            mark = next((str(facts[name]) for name in _REMOTE_MARKS if facts.get(name)), None)
            return cls(path, facts["size"], mark)
        return cls(path)

    def differs_from(self, now: "Version") -> bool:
        """A file that has gone is left to whoever reads it."""
        if self.size is None or now.size is None:
            return False
        if self.size != now.size:
            return True
        if self.host != now.host:  # It may have a copy of its own, with another date.
            return self.mark != now.mark and now.mark > self.seen
        # Some mounts renumber their files, and a new link or mode is a change too.
        is_other_file = all(a != b for a, b in zip(self.inode, now.inode, strict=True))
        return self.mark != now.mark or is_other_file


def versions_of(paths: Sequence[str]) -> list[Version]:
    if sum(map(is_url, paths)) < 2:
        return list(map(Version.of, paths))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(WithAccess(Version.of), paths))


def check_unchanged(versions: Sequence[Version]) -> None:
    for then, now in zip(versions, versions_of([each.path for each in versions]), strict=True):
        if then.differs_from(now):
            raise ChangedError.of(then.path)
