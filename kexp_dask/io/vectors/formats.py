"""Which locations hold points or polygons, as far as a name or the first bytes tell."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import Any

from kexp_dask.io.storage.locations import (
    exists,
    filesystem,
    is_url,
    open_stream,
    pure_path,
    suffix_of,
)

# Each suffix, and those of the files that are read with it. OGR is asked about any other file.
COMPANIONS: dict[str, tuple[str, ...]] = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id", ".ind"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
    **dict.fromkeys((".geojson", ".geojsonl", ".geojsons", ".topojson", ".json", ".fgb"), ()),
    **dict.fromkeys((".kml", ".kmz", ".gpx", ".dxf", ".dgn", ".gmt", ".jml", ".shz"), ()),
    **dict.fromkeys((".gpkg", ".gdb", ".sqlite"), ()),
}
# These may hold a raster instead.
_EITHER = (".gpkg", ".gdb", ".sqlite")
_ARCHIVE = re.compile(r".*\.(zip|tar|tgz|tar\.gz)", re.IGNORECASE)
# How GeoJSON and its kin, KML, GPX, GML, FlatGeobuf, SQLite and a zip archive begin.
_MARKS = re.compile(
    rb'"(Feature|FeatureCollection|Topology|coordinates|geometryType)"'
    rb"|<(\w+:)?(kml|gpx|FeatureCollection)\b|\A(fgb|SQLite format|PK\x03\x04)"
)
# Of a folder: enough for a geodatabase in it.
_DEPTH = 2
_HEAD_BYTES = 2**16


def begins_as_shapes(path: str) -> bool:
    with suppress(OSError), open_stream(path) as file:
        return bool(_MARKS.search(file.read(_HEAD_BYTES)))
    return False


def must_hold_shapes(path: str) -> bool:
    """Whether its name allows nothing else."""
    suffix = suffix_of(pure_path(path).name.removesuffix(".gz"))
    return suffix in COMPANIONS and suffix not in _EITHER


def is_usual(path: str) -> bool:
    """Whether its name is one that shapes usually come under."""
    return must_hold_shapes(path) or suffix_of(path) in _EITHER or is_archive(path)


def with_layer(path: str) -> tuple[str, str | None]:
    """The file and the layer of "farm.gpkg#fields". Either may hold a # of its own."""
    for mark in re.finditer("#", path):
        file = path[: mark.start()]
        if is_usual(file) and (is_url(path) or not exists(path)):
            return file, path[mark.end() :]
    return path, None


def is_archive(path: str) -> bool:
    return bool(_ARCHIVE.fullmatch(pure_path(path).name))


@contextmanager
def contents_of(path: str) -> Iterator[tuple[Any, dict[str, str]]]:
    """An archive or a folder as a file system, and the path in that of each file, by its name."""
    import fsspec

    fs, inner = filesystem(path)
    if not is_archive(path):
        found = fs.find(inner, maxdepth=_DEPTH)
        yield fs, {each.removeprefix(inner).lstrip("/"): each for each in found}
        return
    with fs.open(inner, "rb") as file:
        kind, is_packed = "zip" if suffix_of(path) == ".zip" else "tar", path.endswith("gz")
        options = {"compression": "gzip"} if is_packed else {}
        archive = fsspec.filesystem(kind, fo=file, skip_instance_cache=True, **options)
        yield (
            archive,
            {posixpath.normpath(each.replace("\\", "/")): each for each in archive.find("")},
        )


def datasets_among(names: Iterable[str]) -> list[str]:
    """The files of shapes, and the geodatabases, among the names of a folder's files."""
    found = {}
    for name in map(PurePosixPath, sorted(names)):
        if name.name.startswith(".") or "__MACOSX" in name.parts:
            continue
        if name.suffix == ".gdbtable":
            found[name.parent.as_posix()] = True
        elif name.suffix.lower() in COMPANIONS:
            found[name.as_posix()] = name.suffix.lower() != ".json"
    # Beside other shapes, a .json is their description.
    return [name for name, is_sure in found.items() if is_sure] or list(found)
