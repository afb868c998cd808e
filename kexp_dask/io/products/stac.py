"""STAC files, from version 0.7 to 1.1: which items they hold.

Only a few fields are needed, and they are read as plain JSON, so that nothing is fetched from a
server but an asset.
"""

import posixpath
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from kexp_dask.io.products.folders import read_metadata
from kexp_dask.io.products.metadata import MOST_STAC_BYTES, MetadataError, parse_json, parsing
from kexp_dask.io.products.product import Product
from kexp_dask.io.products.side_by_side import side_by_side
from kexp_dask.io.products.stac_item import NOT_DOWNLOADED, Item
from kexp_dask.io.products.stac_links import (
    Fields,
    following_self,
    is_data_image,
    links_of,
    resolved,
)
from kexp_dask.io.signatures import VECTOR_ADVICE
from kexp_dask.io.storage.locations import absolute, check_file, is_url, redact

_NOUN = "a STAC item or item collection"
_GEOJSON = ("Feature", "Polygon", "MultiPolygon", "Point", "MultiPoint", "LineString", "Topology")


def open_stac(path: str) -> list[Product]:
    if not is_url(path):
        check_file(path)
    base, where = absolute(path), redact(path)
    document = _read(base, where)
    with parsing(where, _NOUN):
        if _is_catalogue(document):
            return _of_catalogue(document, base, where)
    return from_items(document, base, where)


def open_stac_files(*groups: Iterable[str]) -> list[Product]:
    """The items in the first group of files that has any. Else those of the first catalogues."""
    catalogues: list[str] = []
    for paths in groups:
        documents = {path: _read(path, redact(path)) for path in paths}
        if with_items := [path for path, document in documents.items() if _holds_items(document)]:
            return _each_once(with_items)
        catalogues = catalogues or [path for path, each in documents.items() if _is_catalogue(each)]
    return _each_once(catalogues)


def _each_once(paths: Iterable[str]) -> list[Product]:
    found = (product for path in paths for product in open_stac(path))
    places = {(each.title, *(asset.location for asset in each.assets)): each for each in found}
    return list(places.values())


def from_items(document: Any, base: str, where: str) -> list[Product]:
    """`document` is an item, an item collection or a list of items, and was read from `base`."""
    with parsing(where, _NOUN):
        if not (items := _members(document)):
            raise MetadataError(f"{where} holds no items.")
        if not _holds_items(document):
            is_vector = isinstance(items[0], dict) and items[0].get("type") in _GEOJSON
            is_vector = is_vector and "stac_version" not in items[0]
            ending = f", but GeoJSON, a vector file. {VECTOR_ADVICE}" if is_vector else "."
            raise MetadataError(f"{where} is not {_NOUN}{ending}")
        if isinstance(document, dict) and links_of(document, "next"):
            warnings.warn(
                f"{where} is one page of a search, and only its {len(items)} items are read.",
                stacklevel=2,
            )
        items = following_self(items, base)
        items = [_as_downloaded(items[0], base)] if len(items) == 1 else items
        parsed = [Item(item, base) for item in items]
        return side_by_side(Item.product, parsed, any(each.is_remote for each in parsed))


def _read(location: str, where: str) -> Any:
    raw = read_metadata(location, MOST_STAC_BYTES)
    with parsing(where, _NOUN):
        return parse_json(raw)


def _members(document: Any) -> list[Any]:
    members = document.get("features", [document]) if isinstance(document, dict) else document
    return members if isinstance(members, list) else [members]


def _holds_items(document: Any) -> bool:
    members = (each for each in _members(document) if isinstance(each, dict))
    return any(
        each.keys() >= {"assets", "properties"} and not _is_catalogue(each) for each in members
    )


def _is_catalogue(document: Any) -> bool:
    """Or a collection. Before version 1.0 neither had a type."""
    if not isinstance(document, dict):
        return False
    is_old = "type" not in document and document.keys() >= {"stac_version", "description", "links"}
    return is_old or document.get("type") in ("Catalog", "Collection")


def _of_catalogue(document: Fields, base: str, where: str) -> list[Product]:
    """The items on this disk that it lists; or else its own images, as openEO gives a result."""
    linked = dict(_linked_items(document, base, {base}))
    if linked and all(linked.values()):
        return open_stac_files(linked)
    assets = document.get("assets") or {}
    if any(is_data_image(key, asset) for key, asset in assets.items()):
        return from_items({**document, "type": "Feature", "properties": {}}, base, where)
    absent = next((redact(path) for path, is_here in linked.items() if not is_here), None)
    problem = f"lists {absent}, which is no file on this disk" if absent else "lists no items"
    raise MetadataError(
        f"{where} is a STAC collection or catalogue, and {problem}. Pass the items themselves, "
        "or the result of a search."
    )


def _linked_items(document: Fields, base: str, seen: set[str]) -> Iterator[tuple[str, bool]]:
    """Each location, and whether it is a local file."""
    children = links_of(document, "child")
    for href in (*links_of(document, "item"), *children):
        location = resolved(href, base)
        is_here = not (is_url(base) or is_url(location)) and Path(absolute(location)).is_file()
        if not (is_here and href in children):
            yield location, is_here
        elif location not in seen:
            seen.add(location)
            yield from _linked_items(_read(location, location), location, seen)


def _as_downloaded(item: Fields, base: str) -> Fields:
    """If some bands have local links, or lie beside the item, it is read from local files alone."""
    remote = {key: asset for key, asset in item["assets"].items() if is_url(str(asset["href"]))}
    if not remote or is_url(base) or not Path(base).is_file():
        return item
    folder, name = Path(base).parent, str(item["id"])
    files = {key: posixpath.basename(urlsplit(asset["href"]).path) for key, asset in remote.items()}
    files = {key: file for key, file in files.items() if (folder / file).is_file()}
    is_its_folder = bool(files) and (folder.name == name or _is_only_item(Path(base)))
    beside = {
        key: {**remote[key], "href": f"./{file}", "alternate": {}}
        for key, file in files.items()
        if is_its_folder or name in file
    }
    here = beside | {key: asset for key, asset in item["assets"].items() if key not in remote}
    bands = set(Item(item, base).band_keys().values())
    if not any(key in bands if bands else is_data_image(key, here[key]) for key in here):
        return item
    left = [key for key, asset in remote.items() if key not in here and is_data_image(key, asset)]
    return {**item, "assets": here, NOT_DOWNLOADED: left}


def _is_only_item(file: Path) -> bool:
    for other in file.parent.glob("*.json"):
        try:
            if other != file and _holds_items(_read(str(other), other.name)):
                return False
        except (MetadataError, OSError):
            return False
    return True
