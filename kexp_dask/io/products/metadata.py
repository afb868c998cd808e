"""Parsers for metadata, which nobody vouches for: bounded in size and depth, with no entities."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO, Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

# A product's own file is under 1 MB, and an item of a STAC collection about 25 kB.
MOST_BYTES, MOST_STAC_BYTES = 2**22, 2**25
MOST_DEPTH = 64
_MOST_CONTAINERS = 1_000_000


class MetadataError(ValueError):
    """Its message already names the file."""


@contextmanager
def parsing(name: str, noun: str) -> Iterator[None]:
    """Report whatever goes wrong meanwhile as a fault of the file."""
    try:
        yield
    except MetadataError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise MetadataError(f"{name} is damaged, or is not {noun}: {reason!s:.200}.") from None


def read_bounded(
    opener: AbstractContextManager[IO[bytes]], name: str, most: int = MOST_BYTES
) -> bytes:
    parts = bytearray()
    with opener as file:
        while len(parts) <= most and (part := file.read(2**20)):
            parts += part
    if len(parts) > most:
        raise MetadataError(f"{name} is above the {most >> 20} MB limit for such metadata.")
    return bytes(parts)


def parse_json(raw: bytes) -> Any:
    if raw.count(b"[") + raw.count(b"{") > _MOST_CONTAINERS:
        raise ValueError(f"it has over {_MOST_CONTAINERS:,} lists and objects")
    try:
        level = [document := json.loads(raw)]
    except RecursionError:
        raise _too_deep() from None
    for _ in range(MOST_DEPTH):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return document
        level = [item for c in containers for item in (c.values() if isinstance(c, dict) else c)]
    raise _too_deep()


def parse_xml(raw: bytes) -> Element:
    """The tree, with tags that have lost their namespace's prefix."""
    builder, parser, open_tags = TreeBuilder(), expat.ParserCreate(), []

    def start(tag: str, attrs: dict[str, str]) -> None:
        open_tags.append(tag.rpartition(":")[2])
        if len(open_tags) > MOST_DEPTH:
            raise _too_deep()
        builder.start(open_tags[-1], attrs)

    def refuse(*declaration: Any) -> None:
        raise ValueError("it has a document type, which could define entities")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(raw, True)
    except expat.ExpatError as error:
        raise ValueError(f"its XML is not well formed ({error})") from None
    return builder.close()


def parse_odl(raw: bytes) -> dict[str, Any]:
    """The nested groups of NAME = value lines that Landsat's MTL.txt has."""
    groups: list[dict[str, Any]] = [{}]
    for line in raw.decode("utf-8-sig", "replace").splitlines():
        name, _, value = (part.strip().strip('"') for part in line.partition("="))
        if name == "GROUP":
            if len(groups) > MOST_DEPTH:
                raise _too_deep()
            groups.append(groups[-1].setdefault(value, {}))
        elif name == "END_GROUP" and len(groups) > 1:
            groups.pop()
        elif value:
            groups[-1][name] = value
    if len(groups) > 1:
        raise ValueError("it ends within a group")
    return groups[0]


def _too_deep() -> ValueError:
    return ValueError(f"it is nested more than {MOST_DEPTH} deep")
