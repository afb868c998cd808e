"""From any location to local files that OGR can open.

What is remote is fetched with fsspec, so that it has the same endpoint and credentials as a scene.
"""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from kexp_dask.io.gdal_names import is_gdal_name, portable
from kexp_dask.io.storage.locations import (
    absolute,
    check_file,
    file_info,
    filesystem,
    is_url,
    joined,
    naming_errors,
    open_stream,
    parent_and_name,
    redact,
    suffix_of,
)
from kexp_dask.io.storage.retries import DAMAGED
from kexp_dask.io.vectors.formats import COMPANIONS, contents_of, datasets_among, is_archive

# pyogrio takes these for parts of a URL, even in a local path.
_MISREAD = re.compile(r"[!;?]")


@contextmanager
def local_datasets(path: str) -> Iterator[dict[str, str]]:
    """For each dataset at a location, its name there and a path for OGR that lasts a while."""
    if is_gdal_name(path):
        yield {"": portable(path)}
        return
    with tempfile.TemporaryDirectory(prefix="kexp-shapes-") as folder:
        yield _datasets(absolute(path), Path(folder), path)


def _datasets(location: str, folder: Path, given: str) -> dict[str, str]:
    is_database = suffix_of(location) == ".gdb"
    if is_database if is_url(location) else Path(location).is_dir():
        return _of_folder(location, folder, given, is_database)
    check_file(given)
    file = location
    if is_url(location) or _MISREAD.search(location):
        with naming_errors("read", given):
            file = _fetched(location, folder)
    if not is_archive(file):
        return {"": f"/vsigzip/{file}" if file.endswith(".gz") else file}
    with naming_errors("read", given, DAMAGED):
        return _unpacked(file, folder / "unpacked")


def _of_folder(location: str, folder: Path, given: str, is_database: bool) -> dict[str, str]:
    with naming_errors("read", given, "If the folder cannot be listed, zip it."):
        if is_url(location) or _MISREAD.search(location):
            if not (found := _unpacked(location, folder / "unpacked")) and is_database:
                raise FileNotFoundError(f"no table was found in {redact(given)}")
            return found
        with contents_of(location) as (_, files):
            return {name: absolute(joined(location, name)) for name in datasets_among(files)}


def _fetched(location: str, folder: Path) -> str:
    """A copy of a file, with its companions beside it."""
    parent, name = parent_and_name(location)
    own = PurePosixPath(name)
    copy = folder / _MISREAD.sub("_", name or "shapes")
    with open_stream(location) as stream:
        _save(stream, copy)
    for suffix in (".cpg",) if suffix_of(name) == ".dbf" else COMPANIONS.get(suffix_of(name), ()):
        for spelled in (suffix, suffix.upper()):
            other = joined(parent, own.stem + spelled)
            # S3 answers "forbidden" for a missing key to those who may not list the bucket.
            with suppress(PermissionError):
                if file_info(*filesystem(other)):
                    with open_stream(other) as stream:
                        _save(stream, copy.with_suffix(suffix))
                    break
    if suffix_of(name) not in COMPANIONS and not is_archive(name) and zipfile.is_zipfile(copy):
        copy = copy.rename(folder / "download.zip")
    return copy.as_posix()


def _unpacked(location: str, folder: Path) -> dict[str, str]:
    """Copies of the datasets in an archive or a folder, and of nothing else."""
    found = {}
    with contents_of(location) as (fs, files):
        # Each has a folder of its own, so no name in an archive decides where a file goes.
        for number, name in enumerate(datasets_among(files)):
            own, members = PurePosixPath(name), _members(name, files)
            is_file = name in files
            home = folder / (str(number) if is_file else f"{number}.gdb")
            for member in members:
                with fs.open(files[member], "rb") as stream:
                    _save(stream, home / _plain(member))
            found[str(own)] = (home / _plain(name) if is_file else home).as_posix()
    return found


def _members(dataset: str, files: dict[str, Any]) -> list[str]:
    own = PurePosixPath(dataset)
    if dataset not in files:
        return [name for name in files if PurePosixPath(name).parent == own]
    suffixes = (own.suffix, *COMPANIONS[own.suffix.lower()])
    wanted = {own.with_suffix(suffix).as_posix().lower() for suffix in suffixes}
    return [name for name in files if name.lower() in wanted]


def _plain(name: str) -> str:
    return re.sub(r"[!;?:]", "_", PurePosixPath(name).name)


def _save(stream: IO[bytes], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file)
