"""Where a product's files lie: in a folder, local or not, or in an archive."""

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from kexp_dask.io.products.metadata import MOST_BYTES, MetadataError, read_bounded
from kexp_dask.io.read.archives import open_member
from kexp_dask.io.storage.locations import joined, naming_errors, open_stream, redact


@dataclass(frozen=True)
class Folder:
    location: str  # of the folder, or of the archive
    members: Mapping[str, str] | None = None  # GDAL's name for each file of an archive
    prefix: str = ""  # the folder within the archive

    def describe(self, name: str) -> str:
        if self.members is None:
            return redact(joined(self.location, name))
        return f"{posixpath.join(self.prefix, name)} in {redact(self.location)}"

    def read(self, name: str) -> bytes:
        if self.members is None:
            return read_metadata(joined(self.location, name))
        opener = open_member(self.location, posixpath.join(self.prefix, name))
        return read_bounded(opener, self.describe(name))

    def locate(self, name: str) -> str | None:
        """Where to open a file that metadata names, or None if an archive has no such member."""
        if name.startswith("/") or ".." in name.split("/") or set(name) & set("\\:?\0"):
            raise MetadataError(
                f"The metadata in {redact(self.location)} names {name!r:.100}, which lies outside "
                "the product."
            )
        if self.members is None:
            return joined(self.location, name)
        return self.members.get(posixpath.normpath(posixpath.join(self.prefix, name)))


def read_metadata(location: str, most: int = MOST_BYTES) -> bytes:
    return read_bounded(_opened(location), redact(location), most)


@contextmanager
def _opened(location: str) -> Iterator[IO[bytes]]:
    with naming_errors("read", location), open_stream(location) as file:
        yield file
