"""Outputs that appear whole or not at all, and never replace an input."""

import os
import posixpath
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

from kexp_dask.io.storage.locations import (
    ZARR_METADATA,
    FileError,
    Location,
    absolute,
    filesystem,
    is_url,
    is_zarr_store,
    naming_errors,
    pure_path,
    redact,
)

__all__ = ["atomic_output", "atomic_store", "check_output", "overlap", "redact"]

# Marks a remote store while it is being put in place, so that a rerun may clear it.
_UNFINISHED = ".unfinished"
# On Windows nothing can be renamed while it is open, as it is for a moment to a virus scanner.
_RENAME_PAUSES = (0.1, 0.4, 1.5) if os.name == "nt" else ()
_IN_USE = "If it is open in another program, such as a GIS or a spreadsheet, close it there."


def check_output(path: Location, *, overwrite: bool, inputs: Sequence[Location] = ()) -> None:
    """Refuse, before any long work, an output that cannot or must not be written."""
    name = redact(path)
    _refuse_wildcards(path)
    for source in inputs:
        if overlap(path, source):
            raise ValueError(
                f"The output {name} would replace or change the input {redact(source)}: "
                "choose another output path."
            )
    fs, target = filesystem(path)
    with naming_errors("write", path):
        finished = fs.exists(target) and not _is_unfinished(fs, target)
    if finished:
        _check_replaceable(path)
        if not overwrite:
            raise FileExistsError(f"{name} exists: choose another path, or pass --overwrite.")
        if os.name == "nt" and not is_url(path):
            with naming_errors("write", path, _IN_USE):
                _patiently(os.rename, target, target)  # Changes nothing, but fails if it is open.
    if is_url(path):
        with naming_errors("write", path, "Check that the bucket exists and may be written."):
            probe = _staging_name(target)
            fs.pipe_file(probe, b"")
            fs.rm_file(probe)
    else:
        with _staging_folder(path):
            pass


@contextmanager
def atomic_output(path: Location) -> Iterator[Path]:
    """Yield a local path at which to write a file or store, which then becomes `path`.

    The temporary path has the name of `path`, inside a hidden ".partial" folder. On any
    failure it is removed, and what was at `path` stays.
    """
    with _staging_folder(path) as folder:
        staged = folder / pure_path(absolute(path)).name
        try:
            yield staged
        except FileError as error:
            raise FileError(str(error).replace(str(staged), redact(path))) from error.__cause__
        except OSError as error:
            reason = str(error).replace(str(staged), redact(path))
            raise FileError(f"Cannot write {redact(path)}: {redact(reason)}") from error
        _check_replaceable(path)
        with naming_errors("write", path, _IN_USE if os.name == "nt" else ""):
            if is_url(path):
                _upload(staged, path)
            else:
                _rename(staged, Path(absolute(path)).resolve())


@contextmanager
def atomic_store(path: Location) -> Iterator[str]:
    """Like `atomic_output` for a Zarr store, but a URL is staged where workers can reach it."""
    if not is_url(path):
        with atomic_output(path) as staged:
            yield staged.as_posix()
        return
    _refuse_wildcards(path)
    url = _staging_name(absolute(path))
    fs, staging = filesystem(url)
    try:
        yield url
        _check_replaceable(path)
        with naming_errors("write", path):
            files = {file[len(staging) + 1 :]: file for file in fs.find(staging)}
            _publish_store(files, path, fs.copy)
    finally:
        # A failure to tidy up must not hide the failure that matters.
        with suppress(Exception):
            fs.rm(staging, recursive=True)


def _refuse_wildcards(path: Location) -> None:
    # fsspec would take them as a pattern, and delete whatever else it matches.
    if is_url(path) and set("*?[") & set(os.fspath(path).partition("://")[2]):
        raise ValueError(f"Cannot write {redact(path)}: an output URL may not hold *, ? or [.")


def overlap(output: Location, source: Location) -> bool:
    """Whether two paths are one file, or one lies inside the other."""
    pairs: list[tuple[PurePath, PurePath]]
    if is_url(output) or is_url(source):
        pairs = [(pure_path(absolute(output)), pure_path(absolute(source)))]
    else:
        a, b = Path(absolute(output)), Path(absolute(source))
        if a.exists() and b.exists() and a.samefile(b):
            return True
        pairs = [(x, y) for x in (a, a.resolve()) for y in (b, b.resolve())]
    return any(x.is_relative_to(y) or y.is_relative_to(x) for x, y in pairs)


def _is_unfinished(fs: Any, target: str) -> bool:
    return fs.isfile(f"{target}/{_UNFINISHED}")


def _check_replaceable(path: Location) -> None:
    fs, target = filesystem(path)
    with naming_errors("write", path):
        folder = fs.isdir(target)
        ours = folder and (is_zarr_store(fs, target) or _is_unfinished(fs, target))
    if folder and not ours:
        raise IsADirectoryError(
            f"{redact(path)} is a folder and not a Zarr store, so even --overwrite will not "
            "replace it: choose another path."
        )
    if not (folder or is_url(path)) and Path(target).exists() and not Path(target).is_file():
        raise OSError(f"{redact(path)} is a device or a pipe: give the path of a file.")


def _staging_name(target: str) -> str:
    folder, name = posixpath.split(target)
    return f"{folder}/.{name}.{secrets.token_hex(4)}.partial"


@contextmanager
def _staging_folder(path: Location) -> Iterator[Path]:
    # Beside the output, because a rename is atomic only within one file system.
    parent = None if is_url(path) else Path(absolute(path)).resolve().parent
    if parent is not None and not parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {redact(path)}: the folder {parent} does not exist. Create it first."
        )
    folder = Path(parent or tempfile.gettempdir(), f".kexp-{secrets.token_hex(6)}.partial")
    try:
        # Not a private folder beside the output: on Windows, what leaves it would stay private.
        folder.mkdir(0o777 if parent else 0o700)
    except OSError as error:
        raise type(error)(
            f"Cannot write {redact(path)}: {error.strerror} in {folder.parent}. "
            "Choose a folder that you may write to."
        ) from error
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _rename(staged: Path, target: Path) -> None:
    if staged.is_file():
        # Without this, a power cut can leave the new name on an empty file.
        with staged.open("rb+") as file:
            os.fsync(file.fileno())
    if not (target.exists() and (staged.is_dir() or target.is_dir())):
        _patiently(os.replace, staged, target)
        return
    # A folder cannot be replaced in one step. The old one goes with the staging folder.
    old = staged.with_name(f"{staged.name}.old")
    try:
        _patiently(os.rename, target, old)
        _patiently(os.rename, staged, target)
    except BaseException:
        if old.exists() and not target.exists():
            _patiently(os.rename, old, target)
        raise


def _patiently(rename: Callable[[Any, Any], None], source: Location, target: Location) -> None:
    for pause in _RENAME_PAUSES:
        with suppress(PermissionError):
            return rename(source, target)
        time.sleep(pause)
    return rename(source, target)


def _upload(staged: Path, path: Location) -> None:
    fs, target = filesystem(path)
    if staged.is_file():
        fs.put_file(str(staged), target)
        return
    files = [file for file in staged.rglob("*") if file.is_file()]
    _publish_store({f.relative_to(staged).as_posix(): str(f) for f in files}, path, fs.put)


def _publish_store(
    files: dict[str, str], path: Location, transfer: Callable[[list[str], list[str]], object]
) -> None:
    """Put `files` (key in the store: source) at a URL, where there is no rename.

    A store opens only through its metadata, which is therefore removed first and added last.
    """
    fs, target = filesystem(path)
    marker = f"{target}/{_UNFINISHED}"
    old = fs.find(target) if fs.exists(target) else []
    fs.pipe_file(marker, b"")
    for batch in reversed(_in_publishing_order([key[len(target) + 1 :] for key in old])):
        if stale := [f"{target}/{key}".rstrip("/") for key in batch if key != _UNFINISHED]:
            fs.rm(stale)
    for batch in _in_publishing_order(list(files)):
        if batch:
            transfer([files[key] for key in batch], [f"{target}/{key}" for key in batch])
    fs.rm_file(marker)


def _in_publishing_order(keys: list[str]) -> list[list[str]]:
    """The chunks, then the metadata of the arrays, then that of the root."""
    batches: list[list[str]] = [[], [], []]
    for key in keys:
        is_metadata = posixpath.basename(key) in (*ZARR_METADATA, ".zmetadata")
        batches[0 if not is_metadata else 1 if "/" in key else 2].append(key)
    return batches
