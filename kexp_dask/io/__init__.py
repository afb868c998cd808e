"""Readers and writers of files. Each library is imported when a file first needs it."""

import importlib
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from kexp_dask.io.storage.locations import (
    Location,
    absolute,
    filesystem,
    is_url,
    is_zarr_store,
    naming_errors,
    redact,
    suffix_of,
)

__all__ = ["check_format", "open_data", "pixel_area", "write_bands", "write_labels"]

_LATE_IMPORTS = {
    "check_format": "writers",
    "pixel_area": "grid",
    "write_bands": "writers",
    "write_labels": "writers",
}

_KIND_OF_SUFFIX = {
    **dict.fromkeys([".nc", ".nc4", ".cdf", ".netcdf"], "NetCDF file"),
    **dict.fromkeys([".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg"], "raster"),
    ".npy": ".npy file",
    ".npz": ".npz file",
    ".zarr": "Zarr store",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE_IMPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LATE_IMPORTS[name]}"), name)


def open_data(
    paths: Location | Sequence[Location],
    *,
    bands: Sequence[int | str] | None = None,
    variables: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    **table_options: Any,
) -> Any:
    """Open a file, a store, or one raster per band, lazily and in its stored dtype.

    Parameters
    ----------
    paths
        A path or fsspec URL, or several rasters on one grid.
    bands
        The features to keep, by name or by number from 1.
    variables
        The arrays to read from a NetCDF file, a Zarr group or an .npz file.
    columns, **table_options
        Passed to `read_table`.

    Returns
    -------
    A Dask DataFrame for a table, a Dask array for a file of bare numbers, and otherwise a
    DataArray with its features along `band`. docs/rasters.md describes its metadata.
    """
    files = [os.fspath(path) for path in _as_list(paths)]
    if not files:
        raise ValueError("No input file was given.")
    kinds = [_kind_of(file) for file in files]
    for file, kind in zip(files, kinds, strict=True):
        if len(files) > 1 and kind != "raster":
            raise ValueError(
                f"Several inputs must be rasters, one per band, but {redact(file)} is a {kind}."
            )
    path, kind = files[0], kinds[0]

    if kind == "table":
        from kexp_dask.io.tables import read_table

        _refuse_options(path, kind, bands=bands, variables=variables)
        return read_table(path, columns=columns, **table_options)

    _refuse_options(path, kind, columns=columns, **table_options)
    bands = None if bands is None else _as_list(bands)
    variables = None if variables is None else _as_list(variables)
    if kind == "raster":
        from kexp_dask.io.read.raster import read_rasters

        _refuse_options(path, kind, variables=variables)
        return read_rasters(files, bands)
    if kind == "Zarr store":
        from kexp_dask.io.read.zarr_stores import read_zarr

        return read_zarr(path, variables, bands)
    if kind == "NetCDF file":
        from kexp_dask.io.read.netcdf import read_netcdf

        return read_netcdf(path, variables, bands)

    from kexp_dask.io.read.numpy_files import read_npy, read_npz

    if kind == ".npz file":
        return read_npz(path, variables, bands)
    _refuse_options(path, kind, variables=variables)
    return read_npy(path, bands)


def files_behind(paths: Sequence[str]) -> set[str]:
    """`paths` and the files that GDAL reads through them, such as the sources of a VRT."""
    found, waiting = set(paths), list(paths)
    while waiting:
        path = waiting.pop()
        # What cannot be opened is reported when it is read.
        with suppress(ImportError, OSError, ValueError):
            if not is_url(path) and _kind_of(path) == "raster":
                from kexp_dask.io.gdal import files_of

                new = set(files_of(absolute(path))) - found
                found |= new
                waiting += [file for file in new if suffix_of(file) == ".vrt"]
    return found


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | int | os.PathLike) else list(value)


def _kind_of(path: str) -> str:
    if kind := _KIND_OF_SUFFIX.get(suffix_of(path)):
        return kind
    if suffix_of(path) in (".xls", ".xlsx", ".ods"):
        raise ValueError(f"{redact(path)} is a spreadsheet: save it as CSV first.")
    with naming_errors("read", path):
        if ".zarr/" in path or is_zarr_store(*filesystem(path)):
            return "Zarr store"

    from kexp_dask.io.tables import is_table

    # GDAL knows many more formats than are listed here.
    return "table" if is_table(path) else "raster"


def _refuse_options(path: str, kind: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(
            f"{redact(path)} is a {kind}, which takes no {' or '.join(given)}. Choose from a "
            "raster with bands, from NetCDF or Zarr with variables, from a table with columns."
        )
