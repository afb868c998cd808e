"""The files in a local zip or tar archive, which is never unpacked."""

import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from kexp_dask.io.storage.locations import absolute, check_file, is_url, naming_errors, suffix_of
from kexp_dask.io.storage.retries import DAMAGED

_ARCHIVE = re.compile(r".*\.(zip|tar|tgz|tar\.gz)", re.IGNORECASE)
_MOST_MEMBERS = 100_000


def is_archive(path: str) -> bool:
    return not is_url(path) and bool(_ARCHIVE.fullmatch(path))


def members(path: str) -> dict[str, str]:
    """GDAL's name for each file, by its name in the archive."""
    prefix = "/vsizip/" if suffix_of(path) == ".zip" else "/vsitar/"
    return {name: f"{prefix}{absolute(path)}/{name}" for name in sizes(path)}


def sizes(path: str) -> dict[str, int]:
    """Links, and names that point outside the archive, are left out."""
    check_file(path)
    with naming_errors("read", path, DAMAGED):
        if suffix_of(path) == ".zip":
            with zipfile.ZipFile(absolute(path)) as archive:
                found = {e.filename: e.file_size for e in archive.infolist() if not e.is_dir()}
        else:
            found = _tar_sizes(absolute(path))
    return {
        name.removeprefix("./"): size
        for name, size in found.items()
        if not name.startswith("/") and ".." not in re.split(r"[/\\]", name)
    }


@contextmanager
def open_member(path: str, name: str) -> Iterator[IO[bytes]]:
    with naming_errors("read", path, DAMAGED):
        if suffix_of(path) == ".zip":
            with zipfile.ZipFile(path) as archive, archive.open(name) as file:
                yield file
            return
        with tarfile.open(path) as tape:
            member = next(e for e in tape if e.isfile() and e.name.removeprefix("./") == name)
            yield tape.extractfile(member)  # type: ignore[misc]


def _tar_sizes(path: str) -> dict[str, int]:
    found = {}
    with tarfile.open(path) as tape:
        for count, member in enumerate(tape):
            if count == _MOST_MEMBERS:
                raise OSError(f"it has over {_MOST_MEMBERS:,} members")
            if member.isfile():
                found[member.name] = member.size
        # One that is cut between two members reads like a shorter one, but for its last block.
        tape.fileobj.seek(tape.offset)
        if tape.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise OSError("the archive ends too early")
    return found
