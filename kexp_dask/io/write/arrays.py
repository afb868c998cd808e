"""Zarr and .npy output."""

import os
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.geo.window import Window
from kexp_dask.io.storage.atomic import atomic_output, atomic_store
from kexp_dask.io.storage.locations import Location, is_url, naming_errors
from kexp_dask.io.write.streaming import write_here, write_in_tasks, write_where_reachable


def write_zarr(array: xr.DataArray, path: Location) -> None:
    """A Zarr group that holds `array` under its name, with its coordinates."""
    if "spatial_ref" in array.coords:
        array = array.assign_attrs(grid_mapping="spatial_ref")
    dataset = _storable(array).to_dataset().drop_encoding()
    lazy = {}
    for name, variable in dataset.variables.items():
        if variable.chunks and variable.dtype.kind in "iuf":
            # Zarr's chunks are all of one size, and each must come from a single task.
            lazy[name] = variable.data = variable.data.rechunk(variable.data.chunksize)
        else:
            variable.load()
    with atomic_store(path) as store:
        with naming_errors("write", path):
            # Version 2 opens in older xarray and in GDAL, and has standard consolidated metadata.
            dataset.to_zarr(store, mode="w", zarr_format=2, consolidated=True, compute=False)
        for name, data in sorted(lazy.items(), key=lambda pair: pair[0] != array.name):
            location = f"{store}/{name}"
            write = partial(_write_chunk, location, os.fspath(path))
            if is_url(store):
                write_in_tasks(data, write)
            else:
                # The staging folder has a random name, so to see it is to share this disk.
                write_where_reachable(data, write, partial(os.access, location, os.W_OK))


def _storable(array: xr.DataArray) -> xr.DataArray:
    """Without the coordinates that hold Python's objects, as STAC metadata does."""
    stacked = [dim for dim in array.dims if array.get_index(dim).nlevels > 1]
    array = array.reset_index(stacked)
    for name, coord in dict(array.coords).items():
        items = coord.values.ravel() if coord.dtype == object else ()
        if all(hasattr(each, "calendar") for each in items):
            continue
        if name in array.dims or all(isinstance(each, str) for each in items):
            array = array.assign_coords({name: coord.variable.astype(str)})
        else:
            array = array.drop_vars([name])
    return array


def _write_chunk(location: str, path: str, window: Window, block: np.ndarray) -> None:
    import zarr

    with naming_errors("write", path):
        array = zarr.open_array(location, mode="r+", zarr_format=2)
        # Without a fill value, a chunk that is left out has no defined content.
        array.with_config({"write_empty_chunks": True})[window] = block


def write_npy(array: da.Array, path: Location) -> None:
    """A .npy file, mapped anew for each block so that its pages do not pile up in memory."""
    with atomic_output(path) as file:
        np.lib.format.open_memmap(file, "w+", array.dtype, tuple(map(int, array.shape)))
        if hasattr(os, "posix_fallocate"):
            # A full disk is then an error now, and not a bus error while writing to the map.
            with file.open("rb+") as opened:
                os.posix_fallocate(opened.fileno(), 0, file.stat().st_size)
        write_here(array, partial(_write_mapped, file))


def _write_mapped(file: Path, window: Window, block: np.ndarray) -> None:
    with naming_errors("write", file):
        np.lib.format.open_memmap(file, "r+")[window] = block
