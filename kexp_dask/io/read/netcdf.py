"""NetCDF files, classic and HDF5-based."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._optional import require
from kexp_dask.io.read.cf import Stored, assemble, choose_variables, inherit_encoding
from kexp_dask.io.read.lazy import DAMAGED, Window, read_window
from kexp_dask.io.storage.locations import absolute, file_version, filesystem, is_url, naming_errors

# The NetCDF and HDF5 libraries crash when two threads enter them. The lock is per process.
_LIBRARY_LOCK = threading.Lock()
# What the library puts in floats that were never written, if the file names no other value.
_DEFAULT_FLOAT_FILL = 9.969209968386869e36


def read_netcdf(
    path: str, variables: Sequence[str] | None, bands: Sequence[int | str] | None
) -> xr.DataArray:
    """The variables of a NetCDF file's root group as features."""
    version = file_version(path)
    location = absolute(path)
    with naming_errors("read", path, DAMAGED):
        engine = _engine_for(location)
        with _open(location, engine) as dataset:
            arrays = {
                str(name): _describe(location, engine, str(name), variable)
                for name, variable in dataset.variables.items()
            }
            attrs = dict(dataset.attrs)
    names = choose_variables(arrays, variables, path, attrs.get("coordinates", ""))
    for name in names:
        arrays[name] = inherit_encoding(arrays[name], attrs)
        if arrays[name].dtype.kind == "f" and arrays[name].dtype.itemsize >= 4:
            arrays[name].attrs.setdefault("_FillValue", _DEFAULT_FLOAT_FILL)
    return assemble(arrays, names, bands, path=path, version=version)


def _engine_for(path: str) -> str:
    fs, inner = filesystem(path)
    # The NetCDF library pads a truncated classic file with zeros; SciPy refuses it.
    magic = fs.cat_file(inner, start=0, end=4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        return "scipy"
    # Only h5netcdf reads from a file object.
    module = "h5netcdf" if is_url(path) else "netCDF4"
    require(module, "netcdf", "Reading NetCDF")
    if magic == b"CDF\x05":
        if is_url(path):
            raise ValueError("a CDF-5 file can only be read from a local disk")
        _check_length(path)
    return module.lower()


def _check_length(path: str) -> None:
    """SciPy cannot read CDF-5, but the NetCDF library does check bounds within a memory map."""
    netcdf4 = require("netCDF4", "netcdf", "Reading NetCDF")
    with _LIBRARY_LOCK, netcdf4.Dataset(path, memory=np.memmap(path, mode="r")) as dataset:
        for variable in dataset.variables.values():
            try:
                variable[(slice(-1, None),) * variable.ndim]
            except RuntimeError as error:
                raise OSError(f"the end of {variable.name} is missing") from error


@contextmanager
def _open(path: str, engine: str) -> Iterator[xr.Dataset]:
    with _LIBRARY_LOCK, ExitStack() as stack:
        fs, inner = filesystem(path)
        source = stack.enter_context(fs.open(inner, "rb")) if is_url(path) else path
        yield stack.enter_context(
            xr.open_dataset(source, engine=engine, decode_cf=False, cache=False)
        )


def _describe(path: str, engine: str, name: str, variable: Any) -> Stored:
    block = variable.encoding.get("chunksizes") or (1,) * variable.ndim
    read = partial(read_window, path, partial(_read, path, engine, name))
    dtype = variable.dtype.newbyteorder("=")
    return Stored(variable.dims, variable.shape, dtype, tuple(block), dict(variable.attrs), read)


def _read(path: str, engine: str, name: str, window: Window) -> np.ndarray:
    with _open(path, engine) as dataset:
        values = dataset.variables[name][window].values
        return values.astype(values.dtype.newbyteorder("="), copy=False)
