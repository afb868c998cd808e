"""What a file is, once it has failed to open: a sound file of another kind is not damaged."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from kexp_dask._messages import listing
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.storage.locations import (
    FileError,
    Location,
    absolute,
    is_url,
    open_stream,
    redact,
    suffix_of,
)

VECTOR_ADVICE = (
    "It can be a mask or a reference (--mask, --reference). To cluster its attributes, export "
    "them as GeoParquet or CSV, as with ogr2ogr."
)
_TO_GEOTIFF = "Convert it to GeoTIFF, with QGIS or a gdal_translate that has that driver."
_TO_TABLE = "Save its data as CSV, Parquet, NetCDF or .npy."
_UNPACK = "Unpack it on a local disk, and name what it holds."
_IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".vrt", ".img", ".asc")
_HDF5_SUFFIXES = ".h5 .hdf5 .he5 .nc .nc4 .cdf .netcdf"
# Known by these alone where OGR cannot be asked: on a server, or without the vector extra.
VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".kmz", ".gpx", ".fgb", ".gml", ".gdb")


class _Signature(NamedTuple):
    start: bytes  # a regular expression
    noun: str
    advice: str = ""  # by default, to give it the first of the suffixes
    suffixes: str = ""  # under which it is read, so that a failure has some other cause


_SIGNATURES = (
    _Signature(rb"\x0e\x03\x13\x01", "an HDF4 file, which is not read", _TO_GEOTIFF),
    _Signature(rb"msid[\x00-\x08]", "a MrSID image, which is not read", _TO_GEOTIFF),
    _Signature(rb"e[\x02\x03]", "an ECW image, which is not read", _TO_GEOTIFF),
    _Signature(rb"%PDF-", "a PDF document, which is not read", _TO_GEOTIFF),
    _Signature(
        rb"LASF.{0,20}\x00", "a LAS or LAZ point cloud", "Grid it to a GeoTIFF, as with PDAL."
    ),
    _Signature(rb"MATLAB \d\.\d MAT-file", "a MATLAB file, which is not read", _TO_TABLE),
    _Signature(rb"(?:ARROW1|FEA1)\x00", "an Arrow or Feather file, which is not read", _TO_TABLE),
    _Signature(rb"\x80[\x02-\x05]", "a Python pickle, which is never opened", _TO_TABLE),
    _Signature(rb"\$FL[23]|<stata_dta>", "an SPSS or Stata file, which is not read", _TO_TABLE),
    _Signature(
        rb"\xd0\xcf\x11\xe0",
        "an Office file that has a password, or is in the old .xls format",
        "Open it, and save it as CSV or as .xlsx without a password.",
    ),
    _Signature(
        rb"version https://git-lfs", "a Git LFS pointer, and not the data", "Run git lfs pull."
    ),
    _Signature(
        rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html)",
        "a web page, such as a server sends when it wants a login",
        "Log in, and download the file itself.",
    ),
    _Signature(rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    _Signature(rb"PK\x03\x04", "a zip archive", _UNPACK, ".zip .npz .xlsx .xlsm"),
    _Signature(rb"\x1f\x8b", "compressed with gzip", _UNPACK, ".gz .tgz"),
    _Signature(rb"BZh\d1AY", "compressed with bzip2", _UNPACK, ".bz2"),
    _Signature(rb"\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed with xz or zstd", _UNPACK, ".xz .zst"),
    _Signature(rb"\x89HDF", "an HDF5 or NetCDF file", suffixes=_HDF5_SUFFIXES),
    _Signature(rb"CDF[\x01\x02\x05]", "a NetCDF file", suffixes=".nc .nc4 .cdf .netcdf"),
    _Signature(rb"PAR1\x15", "a Parquet file", suffixes=".parquet .parq .pq .geoparquet"),
    _Signature(rb"\x93NUMPY", "a NumPy array", suffixes=".npy"),
)
# GDAL reads it under any name that is not another reader's.
_TIFF = _Signature(rb"II[*+]\x00|MM\x00[*+]", "a TIFF image", suffixes=".tif")


@contextmanager
def naming_the_kind(path: Location, is_raster: bool = False) -> Iterator[None]:
    """If opening `path` fails because it is some other kind of file, say which, and what to do."""
    try:
        yield
    except (OSError, ValueError) as error:
        if isinstance(error, FileNotFoundError) or is_gdal_name(str(path)):
            raise
        if "missing codec" in str(error):
            told: str | None = f"has a compression that this GDAL lacks. {_TO_GEOTIFF}"
        else:
            start = _start_of(path)
            told = _by_signature(start, suffix_of(path), is_raster)
            if is_raster and not told:
                told = _as_vectors(path) or _as_text(start, suffix_of(path), error)
        if told is None:
            raise
        raise (FileError if isinstance(error, OSError) else ValueError)(
            f"{redact(path)} {told}"
        ) from None


def _start_of(path: Location) -> bytes:
    with suppress(Exception), open_stream(path) as file:
        return bytes(file.read(256))
    return b""


def _as_text(start: bytes, suffix: str, error: Exception) -> str | None:
    """Text that no driver knows. Under a raster's suffix, it has replaced the raster."""
    is_text = start and not re.search(rb"[\x00-\x08\x0e-\x1f]", start)
    if suffix in _IMAGE_SUFFIXES or not is_text or "not recognized as" not in str(error):
        return None
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "is XML, but no metadata of a product that is known. Name its images instead."
    return "is text, and no raster. If it is a table, rename it to end in .csv or .txt."


def _by_signature(start: bytes, suffix: str, is_raster: bool) -> str | None:
    for each in _SIGNATURES if is_raster else (*_SIGNATURES, _TIFF):
        # Only tables are unpacked as they are read.
        suffixes = [] if is_raster and each.advice == _UNPACK else each.suffixes.split()
        if re.match(each.start, start, re.DOTALL) and suffix not in (*suffixes, *VECTOR_SUFFIXES):
            return f"is {each.noun}. {each.advice or f'Rename it to end in {suffixes[0]}.'}"
    return None


def _as_vectors(path: Location) -> str | None:
    suffix = suffix_of(path)
    try:
        import pyogrio
    except ImportError:
        pyogrio = None
    if pyogrio is None or is_url(path):
        is_named_so = suffix in VECTOR_SUFFIXES
        return f"is a vector file, by its name. {VECTOR_ADVICE}" if is_named_so else None
    # OGR takes a folder for its shapefiles, and opens whatever a VRT names.
    if suffix in ("", ".vrt", ".xml"):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = pyogrio.list_layers(absolute(path))
    except (OSError, RuntimeError, ValueError):
        return None
    words = {"Point": "points", "Line": "lines", "Polygon": "polygons"}
    kinds = [name for word, name in words.items() if any(word in str(k) for k in layers[:, 1])]
    holds = f" that holds {listing(kinds)}" if kinds else ""
    return f"is a vector file{holds}, and no raster. {VECTOR_ADVICE}" if len(layers) else None
