"""The rasters inside a file that is none itself: an archive, or one with subdatasets."""

from collections.abc import Sequence
from contextlib import suppress

from kexp_dask._messages import listing
from kexp_dask.io.gdal_names import is_gdal_name, split
from kexp_dask.io.read import archives
from kexp_dask.io.read.formats import RASTER_SUFFIXES
from kexp_dask.io.read.raster import subdatasets_of
from kexp_dask.io.signatures import VECTOR_ADVICE, VECTOR_SUFFIXES
from kexp_dask.io.storage.locations import redact, suffix_of


def rasters_inside(path: str) -> dict[str, str] | None:
    """GDAL's name for each raster in a file, by a short name; None if it is a raster itself."""
    if suffix_of(path) == ".hdr":
        raise ValueError(
            f"{redact(path)} is only a header: name the data file that lies beside it."
        )
    if suffix_of(path) in RASTER_SUFFIXES:
        return None
    if archives.is_archive(path) and not is_gdal_name(path):
        return _archived(path)
    with suppress(OSError):  # Reading it says why.
        return _by_short_name(subdatasets_of(path)) or None
    return None


def _archived(path: str) -> dict[str, str]:
    members = archives.members(path)
    headers = {name[:-4] for name in members if suffix_of(name) == ".hdr"}
    rasters = {
        name: location
        for name, location in members.items()
        if suffix_of(name) in RASTER_SUFFIXES
        or (
            {name, name.rpartition(".")[0]} & headers
            and suffix_of(name) not in (".hdr", ".xml", ".prj")
        )
    }
    if not rasters and any(suffix_of(name) in (*VECTOR_SUFFIXES, ".gdbtable") for name in members):
        raise ValueError(f"{redact(path)} holds a vector file, and no raster. {VECTOR_ADVICE}")
    if not rasters:
        raise ValueError(
            f"{redact(path)} holds no raster that can be read in place, only: "
            f"{listing(list(members)) or 'nothing'}. Unpack what you need."
        )
    return rasters


def _by_short_name(subdatasets: Sequence[str]) -> dict[str, str]:
    """GDAL's names, by what is left of each without the driver and the file."""
    parts = [split(name) for name in subdatasets]
    short = [part and (part.inner or part.before.strip(':"')) for part in parts]
    if not all(short) or len(set(short)) < len(short):
        return {name: name for name in subdatasets}
    return dict(zip(map(str, short), subdatasets, strict=True))
