"""Where a STAC item's files lie."""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.products.metadata import MetadataError
from kexp_dask.io.read.formats import is_there
from kexp_dask.io.storage.access import options_for
from kexp_dask.io.storage.locations import absolute, is_url, parent_and_name, redact, suffix_of

Fields = Mapping[str, Any]

_IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2")
_PICTURES = ("visual", "visual-jp2", "overview", "preview", "thumbnail")
_REMOTE = re.compile(r"(?:https?|s3a?|gs|gcs|az|abfss?)://", re.IGNORECASE)


def is_image(asset: Fields) -> bool:
    kind = str(asset.get("type"))
    return "tiff" in kind or "jp2" in kind or suffix_of(asset["href"]) in _IMAGE_SUFFIXES


def is_data_image(key: str, asset: Fields) -> bool:
    roles = asset.get("roles") or ["data"]
    return is_image(asset) and ("data" in roles or "reflectance" in roles) and key not in _PICTURES


def links_of(document: Fields, *relations: str) -> list[str]:
    links = document.get("links") or ()
    return [str(link.get("href", "")) for link in links if link.get("rel") in relations]


def location_of(asset: Fields, base: str, item_id: str) -> str:
    """Of an asset of an item that was read from `base`."""
    href = str(asset["href"])
    if options_for("s3://").get("requester_pays"):
        href = str(asset.get("alternate", {}).get("s3", {}).get("href", href))
    href = resolved(href, base)
    # What comes from a server may not send us to this machine's files, or to GDAL's drivers.
    is_allowed = _REMOTE.match(href) or not (is_url(href) or is_url(base))
    if not is_allowed or is_gdal_name(href) or "::" in href.partition("?")[0]:
        raise MetadataError(f"The item {item_id} points at {redact(href)}, which is refused.")
    return href


def resolved(href: str, base: str) -> str:
    if is_url(base) and base.startswith("http") and not re.match(r"\w+:", href):
        return urljoin(base, href)
    if not _is_relative(href):
        return href
    if is_url(base):
        scheme, _, inner = base.partition("://")
        return f"{scheme}://{posixpath.normpath(posixpath.join(inner, '..', href))}"
    return absolute(Path(absolute(base)).parent / href)


def following_self(items: Sequence[Fields], base: str) -> list[Fields]:
    """With relative links made to start from each item's own `self` link.

    An item that was copied together with its images keeps its old `self`, which is then ignored.
    """
    uses = Counter(href for item in items for href in set(_relative_images(item)))
    return [_from_self(item, base, uses) for item in items]


def _from_self(item: Fields, base: str, uses: Mapping[str, int]) -> Fields:
    hrefs, selves = _relative_images(item), links_of(item, "self")
    if not (hrefs and selves):
        return item
    home = resolved(selves[0], base)
    if parent_and_name(home)[0] == parent_and_name(base)[0]:
        return item
    own = (location_of({"href": href}, base, item["id"]) for href in hrefs if uses[href] == 1)
    if any(map(is_there, own)):
        return item
    assets = {
        key: {**asset, "href": resolved(str(asset["href"]), home)}
        for key, asset in item["assets"].items()
    }
    return {**item, "assets": assets}


def _relative_images(item: Fields) -> list[str]:
    hrefs = (str(asset["href"]) for asset in item["assets"].values() if is_image(asset))
    return list(filter(_is_relative, hrefs))


def _is_relative(href: str) -> bool:
    return not re.match(r"/|\\|\w+:", href)
