"""GDAL's names for what lies inside a file, such as /vsizip/a.zip/b.tif or HDF5:"a.h5"://b."""

import re
from pathlib import Path
from typing import NamedTuple

from kexp_dask.io.storage.locations import absolute, slashed

_ARCHIVE = re.compile(r"(?:[A-Z][A-Z0-9_]+:)?(?:/vsi(?:zip|tar|gzip|7z|rar)/)+\{?")
# A driver's name is longer than a drive's letter, and is not followed by // as a scheme is.
_DRIVER = re.compile(r"(?:[A-Z][A-Z0-9_]+|netcdf):(?!//)")
_BOUNDARY = re.compile(r'[:"}/\\]|$')


class Parts(NamedTuple):
    before: str
    file: str  # on the local disk
    after: str

    @property
    def driver(self) -> str:
        return self.before.partition(":")[0].upper()

    @property
    def inner(self) -> str:
        return slashed(self.after).strip('":/}')


def is_gdal_name(path: str) -> bool:
    return path.startswith("/vsi") or bool(_DRIVER.match(path) and not _is_file(path))


def split(name: str) -> Parts | None:
    """The name around the local file that it speaks of, if there is one."""
    archive = _ARCHIVE.match(name)
    starts = [archive.end()] if archive else [mark.end() for mark in re.finditer(':"?', name)]
    for start in starts:
        for end in _BOUNDARY.finditer(name, start):
            if _is_file(file := name[start : end.start()]):
                return Parts(name[:start], file, name[end.start() :])
    return None


def portable(path: str) -> str:
    """A path or a GDAL name in a form that holds on a worker with another working directory."""
    if not is_gdal_name(path):
        return absolute(path)
    parts = split(path)
    return path if parts is None else parts.before + absolute(parts.file) + parts.after


def _is_file(path: str) -> bool:
    try:
        return Path(path).is_file()
    except OSError:  # too long for a file's name
        return False
