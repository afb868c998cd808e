"""Damage to a raster that GDAL passes over in silence."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any
from xml.parsers import expat

from kexp_dask.io.gdal import open_raster, rasterio
from kexp_dask.io.gdal_names import is_gdal_name, split
from kexp_dask.io.read import archives
from kexp_dask.io.read.formats import is_there
from kexp_dask.io.storage.locations import (
    filesystem,
    is_url,
    joined,
    parent_and_name,
    redact,
    suffix_of,
)

_MOST_TIFF_DIRECTORIES = 64


def check_whole(path: str, dataset: Any, sizes: Mapping[str, int | None]) -> None:
    """Raise OSError if a part of an open raster is cut short. `sizes` are `open_raster`'s."""
    if dataset.driver == "ENVI":
        _check_envi(dataset, path)
    if is_gdal_name(path):
        return
    fs, inner = filesystem(path)
    # Other formats fail by themselves when they are read.
    for source in dataset.files[1:] if dataset.driver == "VRT" and not is_url(path) else ():
        if suffix_of(source) not in (".tif", ".tiff", ".jp2"):
            with suppress(rasterio.RasterioIOError), open_raster(source, {}) as opened:
                if opened.driver == "ENVI":
                    _check_envi(opened, source)
    folder, name = parent_and_name(path)
    if dataset.driver == "GTiff":
        known = {"size": sizes[name]} if name in sizes and "http" in fs.protocol else {}
        with fs.open(inner, "rb", block_size=2**16, **known) as file:
            _check_tiff(file)

    def is_beside(location: str) -> bool:
        leaf = parent_and_name(location)[1]
        return sizes[leaf] is not None if leaf in sizes else is_there(location)

    mask, notes = (joined(folder, name + suffix) for suffix in (".msk", ".aux.xml"))
    has_mask = not {"all_valid", "nodata"} & {flag.name for flag in dataset.mask_flag_enums[0]}
    if not has_mask and is_beside(mask):
        raise OSError("its .msk file cannot be read as its mask")
    if is_beside(notes):
        try:
            # Only the structure matters, and GDAL writes text in any encoding.
            expat.ParserCreate("iso-8859-1").Parse(
                fs.cat_file(filesystem(notes)[1]).strip(b"\xef\xbb\xbf"), True
            )
        except expat.ExpatError as error:
            raise OSError(f"its .aux.xml file is not whole ({error})") from None


def _size_of(path: str) -> int | None:
    if not is_gdal_name(path):
        fs, inner = filesystem(path)
        return fs.size(inner)
    parts = split(path)
    is_member = parts and archives.is_archive(parts.file)
    return archives.sizes(parts.file).get(parts.inner) if parts and is_member else None


def _check_envi(dataset: Any, path: str) -> None:
    size = _size_of(path)
    header = dataset.tags(ns="ENVI")
    itemsize = dataset.read(1, window=((0, 1), (0, 1))).itemsize
    needed = dataset.count * dataset.height * dataset.width * itemsize
    needed += int(header.get("header_offset", 0))
    if size is not None and size < needed and header.get("file_compression", "0") == "0":
        raise OSError(f"{redact(path)} has {size} of its {needed} bytes")


def _check_tiff(file: IO[bytes]) -> None:
    """A mask is listed after the image, and GDAL reads a file cut before it as unmasked."""

    def number(code: str) -> int:
        raw = file.read(struct.calcsize(order + code))
        if len(raw) < struct.calcsize(order + code):
            raise OSError("it ends within the list of its masks and overviews")
        return int(struct.unpack(order + code, raw)[0])

    order = "<" if file.read(2) == b"II" else ">"
    count, entry_bytes, pointer = ("Q", 20, "Q") if number("H") == 43 else ("H", 12, "I")
    file.seek(struct.calcsize(order + pointer))
    for _ in range(_MOST_TIFF_DIRECTORIES):
        if not (offset := number(pointer)):
            return
        file.seek(offset)
        file.seek(number(count) * entry_bytes, 1)
