"""The rasters inside a file that is none itself: an archive, or one with subdatasets."""

import re
import tarfile
import zipfile
from collections.abc import Sequence

from kexp_dask.io.gdal_names import split
from kexp_dask.io.read.raster import subdatasets_of
from kexp_dask.io.storage.locations import absolute, check_file, is_url, naming_errors, suffix_of
from kexp_dask.io.storage.retries import DAMAGED

_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".vrt", ".img", ".bil")
_TAR = re.compile(r".*\.(tar|tgz|tar\.gz)", re.IGNORECASE)


def is_archive(path: str) -> bool:
    return not is_url(path) and (suffix_of(path) == ".zip" or bool(_TAR.fullmatch(path)))


def members(path: str) -> dict[str, str]:
    """GDAL's name for each file in a local archive, by its name there."""
    check_file(path)
    location = absolute(path)
    with naming_errors("read", path, DAMAGED):
        if suffix_of(path) == ".zip":
            with zipfile.ZipFile(location) as archive:
                prefix, names = "/vsizip/", [n for n in archive.namelist() if not n.endswith("/")]
        else:
            with tarfile.open(location) as tape:
                prefix, names = "/vsitar/", [member.name for member in tape if member.isfile()]
    names = [name.removeprefix("./") for name in names if ".." not in name.split("/")]
    return {name: f"{prefix}{location}/{name}" for name in names}


def rasters_inside(path: str) -> dict[str, str] | None:
    """GDAL's name for each raster in a file, by a short name; None if it is a raster itself."""
    if suffix_of(path) in _RASTER_SUFFIXES:
        return None
    try:
        subdatasets = subdatasets_of(path)
    except OSError:
        if not is_archive(path):
            return None  # Reading it says why.
        return {
            name: at for name, at in members(path).items() if suffix_of(name) in _RASTER_SUFFIXES
        }
    return _by_short_name(subdatasets) or None


def _by_short_name(subdatasets: Sequence[str]) -> dict[str, str]:
    """GDAL's names, by what is left of each without the driver and the file."""
    parts = [split(name) for name in subdatasets]
    short = [part and (part.inner or part.before.strip(':"')) for part in parts]
    if not all(short) or len(set(short)) < len(short):
        return {name: name for name in subdatasets}
    return dict(zip(map(str, short), subdatasets, strict=True))
