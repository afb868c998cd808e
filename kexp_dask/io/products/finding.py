"""Which products a location holds."""

import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from kexp_dask.io.products import hls
from kexp_dask.io.products.folders import Folder
from kexp_dask.io.products.landsat import open_landsat
from kexp_dask.io.products.product import Product
from kexp_dask.io.products.sentinel2 import open_safe
from kexp_dask.io.products.stac import open_stac, open_stac_files
from kexp_dask.io.read import archives
from kexp_dask.io.read.formats import (
    LANDSAT_METADATA,
    SAFE_METADATA,
    SAFE_NAMES,
    is_stac,
    usual_metadata_in,
)
from kexp_dask.io.storage.locations import (
    absolute,
    check_file,
    filesystem,
    is_url,
    joined,
    naming_errors,
    parent_and_name,
    redact,
)

_MOST_SUBFOLDERS = 1000


def products_in(path: str) -> list[Product]:
    """The products of a metadata file, a folder or an archive; none if it is something else."""
    parent, name = parent_and_name(absolute(path))
    if _metadata_among([name]):
        check_file(path)
        return [_open(Folder(parent), name)]
    if name == "manifest.safe":
        return products_in(parent)
    if hls.HINT.match(name) and name.endswith(".cmr.xml"):
        check_file(path)
        granule = f"{name.removesuffix('.cmr.xml')}."
        return hls.granules_in(
            Folder(parent), [n for n in _listing(parent) if n.startswith(granule)]
        )
    if archives.is_archive(path):
        members = archives.members(path)
        found = map(posixpath.split, _metadata_among(members))
        products = [_open(Folder(absolute(path), members, prefix), name) for prefix, name in found]
        return products + hls.granules_in(Folder(absolute(path), members), members)
    if is_stac(path):
        return open_stac(path)

    names = _listing(path)
    places = (parent_and_name(joined(absolute(path), each)) for each in _metadata_among(names))
    products = [_open(Folder(folder), name) for folder, name in places]
    if any(map(hls.HINT.search, names)):
        products += hls.granules_in(Folder(absolute(path)), _all_files(path))
    near, far = (_stac_files(path, names, depth) for depth in (0, 1))
    return products or open_stac_files(near, far)


def _stac_files(folder: str, names: Iterable[str], depth: int) -> Iterator[str]:
    for name in sorted(names):
        file = joined(absolute(folder), name)
        if name.endswith(".json") and name.count("/") == depth and is_stac(file, sure=True):
            yield file


def metadata_beside(paths: Sequence[str]) -> str | None:
    """The metadata of the product to which a local band file belongs."""
    for path in (Path(absolute(path)) for path in paths if not is_url(path)):
        with suppress(OSError):
            stem = re.sub(r"(_S[RT])?_B\d+$", "", path.stem, flags=re.IGNORECASE)
            options = [path.with_name(f"{stem}_MTL.{suffix}") for suffix in ("txt", "xml", "json")]
            if "IMG_DATA" in path.parts:
                options += [folder / name for folder in path.parents[:5] for name in SAFE_NAMES]
            if found := next((each for each in options if each.is_file()), None):
                return redact(found)
    return None


def _open(folder: Folder, name: str) -> Product:
    return (
        open_landsat(folder, name) if LANDSAT_METADATA.fullmatch(name) else open_safe(folder, name)
    )


def _metadata_among(names: Iterable[str]) -> list[str]:
    """One file for each product. Landsat has three that say the same."""
    by_product = {}
    for name in sorted(names, key=lambda name: (name.rpartition(".")[0], name.endswith("txt"))):
        leaf = posixpath.basename(name)
        # macOS puts a hidden twin of each file in an archive.
        if (LANDSAT_METADATA.fullmatch(leaf) or SAFE_METADATA.fullmatch(leaf)) and leaf[0] != ".":
            by_product[name.rpartition(".")[0]] = name
    return list(by_product.values())


def _all_files(path: str) -> list[str]:
    """At any depth, by their path within the folder; none if `path` is a file."""
    fs, inner = filesystem(path)
    prefix = f"{inner.rstrip('/')}/"
    with naming_errors("read", path):
        return [each.removeprefix(prefix) for each in fs.find(inner) if each.startswith(prefix)]


def _listing(path: str) -> list[str]:
    """The files in a folder, or else one level down; or the usual ones, if it cannot be listed."""
    fs, inner = filesystem(path)
    if "http" not in fs.protocol:
        with suppress(OSError):
            entries = {
                posixpath.basename(e["name"].rstrip("/")): e for e in fs.ls(inner, detail=True)
            }
            names = list(entries)
            folders = [key for key, entry in entries.items() if entry["type"] == "directory"]
            for folder in () if _metadata_among(names) else folders[:_MOST_SUBFOLDERS]:
                inside = fs.ls(f"{inner}/{folder}", detail=False)
                names += [f"{folder}/{posixpath.basename(each)}" for each in inside]
            return names
    return usual_metadata_in(path) if is_url(path) else []
