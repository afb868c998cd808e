"""NetCDF files, classic and HDF5-based, with their groups."""

import posixpath
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._optional import require
from kexp_dask.geo.window import Window
from kexp_dask.io.read.container import Container, Stored
from kexp_dask.io.storage.locations import absolute, check_file, filesystem, is_url, naming_errors
from kexp_dask.io.storage.retries import DAMAGED, retrying

# The NetCDF and HDF5 libraries crash when two threads enter them. The lock is per process.
LIBRARY_LOCK = threading.Lock()


def open_netcdf(path: str) -> Container:
    """Variables in groups are named by their path, as in PRODUCT/no2."""
    check_file(path)
    location = absolute(path)
    arrays, attrs = {}, {}
    with naming_errors("read", path, DAMAGED):
        engine = _engine_for(location)
        for group in _groups(location, engine):
            with _open(location, engine, group) as dataset:
                attrs[group] = dict(dataset.attrs)
                for leaf, variable in dataset.variables.items():
                    name = posixpath.join(group, str(leaf))
                    arrays[name] = _describe(location, engine, name, variable)
    return Container(path, arrays, attrs)


def _groups(path: str, engine: str) -> list[str]:
    """The root, which is "", and all groups below it."""
    if engine == "scipy":
        return [""]
    with LIBRARY_LOCK, ExitStack() as stack:
        library = require("netCDF4" if engine == "netcdf4" else engine, "netcdf", "Reading NetCDF")
        opener = library.Dataset if engine == "netcdf4" else library.File
        found = [("", stack.enter_context(opener(readable(path, stack), "r")))]
        for name, group in found:
            found += [(posixpath.join(name, key), each) for key, each in group.groups.items()]
    return [name for name, _ in found]


def readable(path: str, stack: ExitStack) -> Any:
    """A local path as it is, and a remote one as a file that `stack` closes."""
    fs, inner = filesystem(path)
    return stack.enter_context(fs.open(inner, "rb")) if is_url(path) else path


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
    with LIBRARY_LOCK, netcdf4.Dataset(path, memory=np.memmap(path, mode="r")) as dataset:
        for variable in dataset.variables.values():
            try:
                variable[(slice(-1, None),) * variable.ndim]
            except RuntimeError as error:
                raise OSError(f"the end of {variable.name} is missing") from error


@contextmanager
def _open(path: str, engine: str, group: str) -> Iterator[xr.Dataset]:
    with LIBRARY_LOCK, ExitStack() as stack:
        source = readable(path, stack)
        options: dict[str, Any] = {"group": group} if group else {}
        yield stack.enter_context(
            xr.open_dataset(source, engine=engine, decode_cf=False, cache=False, **options)
        )


def _describe(path: str, engine: str, name: str, variable: Any) -> Stored:
    return Stored(
        variable.dims,
        variable.shape,
        variable.dtype.newbyteorder("="),
        tuple(variable.encoding.get("chunksizes") or (1,) * variable.ndim),
        partial(retrying, path, partial(_read, path, engine, name)),
        dict(variable.attrs),
        {"is_netcdf": True},
    )


def _read(path: str, engine: str, name: str, window: Window) -> np.ndarray:
    group, leaf = posixpath.split(name)
    with _open(path, engine, group) as dataset:
        values = dataset.variables[leaf][window].values
        return values.astype(values.dtype.newbyteorder("="), copy=False)
