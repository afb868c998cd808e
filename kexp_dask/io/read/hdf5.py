"""HDF5 files that are not NetCDF, and so name no dimensions."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kexp_dask._optional import require
from kexp_dask.geo.georeference import crs_attributes
from kexp_dask.geo.window import Window
from kexp_dask.io.read.container import Container, Stored
from kexp_dask.io.read.netcdf import LIBRARY_LOCK, open_netcdf, readable
from kexp_dask.io.storage.locations import absolute, check_file, is_url, naming_errors
from kexp_dask.io.storage.retries import DAMAGED, retrying

h5py = require("h5py", "netcdf", "Reading HDF5")


def open_hdf5(path: str) -> Container:
    check_file(path)
    location = absolute(path)
    with naming_errors("read", path, DAMAGED), _open(location) as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        is_netcdf = "_NCProperties" in file.attrs
        arrays = {name: _describe(location, each) for name, each in datasets.items() if each.shape}
    if is_netcdf:
        return open_netcdf(path)
    return Container(path, _with_eos_grids(location, arrays), holds_images=True)


@contextmanager
def _open(path: str) -> Iterator[Any]:
    with LIBRARY_LOCK, ExitStack() as stack:
        yield stack.enter_context(h5py.File(readable(path, stack), "r"))


def _describe(path: str, dataset: Any) -> Stored:
    attrs = {}
    for key in set(dataset.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST", "CLASS"}:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            value = dataset.attrs[key]
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    scales = [[dataset] if dataset.is_scale else dim.values() for dim in dataset.dims]
    labels = tuple(
        posixpath.basename(found[0].name) if found else dim.label
        for dim, found in zip(dataset.dims, scales, strict=True)
    )
    return Stored(
        labels if all(labels) else (),
        dataset.shape,
        dataset.dtype.newbyteorder("="),
        dataset.chunks or (1,) * dataset.ndim,
        partial(retrying, path, partial(_read, path, dataset.name)),
        attrs,
    )


def _read(path: str, name: str, window: Window) -> np.ndarray:
    with _open(path) as file:
        return np.asarray(file[name][window])


def _with_eos_grids(path: str, arrays: dict[str, Stored]) -> dict[str, Stored]:
    """HDF-EOS keeps its georeferencing in a text of its own, which GDAL understands."""
    gridded = [name for name in arrays if name.startswith("HDFEOS/GRIDS/") and not is_url(path)]
    for name in gridded:
        from kexp_dask.io.gdal import open_raster, raster_grid

        inner = name.replace(" ", "_")
        with suppress(OSError), open_raster(f'HDF5:"{path}"://{inner}', {}) as dataset:
            grid = raster_grid(dataset)
            if grid.crs and grid.transform:
                placed = {"crs": crs_attributes(grid)["crs_wkt"], "transform": grid.transform[:6]}
                arrays[name] = replace(arrays[name], attrs=arrays[name].attrs | placed)
    return arrays
