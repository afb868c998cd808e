"""Which kind of file a location is."""

import re
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum

from kexp_dask.io.gdal_names import is_gdal_name, split
from kexp_dask.io.storage.locations import (
    FileError,
    absolute,
    file_info,
    filesystem,
    is_url,
    is_zarr_store,
    joined,
    naming_errors,
    open_stream,
    parent_and_name,
    redact,
    slashed,
    suffix_of,
)
from kexp_dask.io.tables import is_table


class Kind(StrEnum):
    RASTER = "raster"
    NETCDF = "NetCDF file"
    HDF5 = "HDF5 file"
    ZARR = "Zarr store"
    NPY = ".npy file"
    NPZ = ".npz file"
    TABLE = "table"


RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".vrt", ".img")
_KIND_OF_SUFFIX = {
    **dict.fromkeys([".nc", ".nc4", ".cdf", ".netcdf"], Kind.NETCDF),
    **dict.fromkeys([".h5", ".hdf5", ".he5"], Kind.HDF5),
    **dict.fromkeys(RASTER_SUFFIXES, Kind.RASTER),
    ".npy": Kind.NPY,
    ".npz": Kind.NPZ,
    ".zarr": Kind.ZARR,
}
LANDSAT_METADATA = re.compile(r".*_MTL\.(txt|xml|json)")
SAFE_METADATA = re.compile(r"MTD_MSIL(1C|2A)\.xml")
SAFE_NAMES = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_KIND_OF_DRIVER = {"NETCDF": Kind.NETCDF, "HDF5": Kind.HDF5}


def kind_of(path: str) -> Kind:
    """A satellite product counts as a raster."""
    if is_gdal_name(path) or LANDSAT_METADATA.fullmatch(redact(path)) or _has_json_suffix(path):
        return Kind.RASTER
    if kind := _KIND_OF_SUFFIX.get(suffix_of(path)):
        return kind
    if suffix_of(path) in (".xls", ".xlsb", ".ods"):
        raise ValueError(
            f"{redact(path)} is a kind of spreadsheet that is not read: save it as CSV or .xlsx."
        )
    with naming_errors("read", path):
        if ".zarr/" in slashed(path) or (not is_stac(path) and is_zarr_store(*filesystem(path))):
            return Kind.ZARR
    try:
        # GDAL knows many more formats than are listed here.
        return Kind.TABLE if is_table(path) else Kind.RASTER
    except FileError:
        # A folder of Parquet files must be listed to be read. A product's need not be.
        if is_url(path) and usual_metadata_in(path):
            return Kind.RASTER
        raise


def usual_metadata_in(folder: str) -> list[str]:
    """The metadata of a product, sought by name where its folder cannot be listed."""
    name = parent_and_name(absolute(folder))[1]
    usual = (*SAFE_NAMES, f"{name}_MTL.txt", f"{name}_MTL.json", f"{name}_MTL.xml")
    return [each for each in usual if is_there(joined(absolute(folder), each))]


def is_there(location: str) -> bool:
    """S3 answers "forbidden" for a missing key to those who may not list the bucket."""
    with naming_errors("read", location):
        try:
            return file_info(*filesystem(location)) is not None
        except PermissionError:
            return False


def may_be_product(path: str) -> bool:
    return not is_gdal_name(path) and suffix_of(path) not in RASTER_SUFFIXES


def is_stac(path: str, sure: bool = False) -> bool:
    """By its suffix, unless one must be `sure`; an API's address has none."""
    if _has_json_suffix(path) and not sure:
        return True
    fs, _ = filesystem(path)
    if not (_has_json_suffix(path) or "http" in fs.protocol):
        return False
    with suppress(OSError), open_stream(path) as file:
        start = file.read(2**16)
        return start.lstrip()[:1] in b"{[" and bool(
            re.search(b'"(stac_version|assets|features)"', start)
        )
    return False


def _has_json_suffix(path: str) -> bool:
    return suffix_of(path) in (".json", ".geojson")


def as_variables(paths: Sequence[str]) -> tuple[Kind, str, list[str]] | None:
    """The one NetCDF or HDF5 file, and the variables in it, that GDAL's names stand for."""
    parts = [part for path in paths if is_gdal_name(path) and (part := split(path)) and part.inner]
    files = {(part.driver, part.file) for part in parts}
    if len(parts) < len(paths) or len(files) != 1 or parts[0].driver not in _KIND_OF_DRIVER:
        return None
    return _KIND_OF_DRIVER[parts[0].driver], parts[0].file, [part.inner for part in parts]


def files_behind(paths: Sequence[str]) -> set[str]:
    """`paths` and the files that GDAL reads through them, such as the sources of a VRT."""
    found = {part.file for path in paths if is_gdal_name(path) and (part := split(path))}
    waiting = [path for path in paths if not is_gdal_name(path)]
    found.update(waiting)
    while waiting:
        path = waiting.pop()
        # What cannot be opened is reported when it is read.
        with suppress(ImportError, OSError, ValueError):
            if not is_url(path) and kind_of(path) == Kind.RASTER:
                from kexp_dask.io.gdal import files_of

                new = set(files_of(absolute(path))) - found
                found |= new
                waiting += [file for file in new if suffix_of(file) == ".vrt"]
    return found
