"""Zarr and .npy output."""

import os
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.io.lazy import Window
from kexp_dask.io.storage.locations import Location, is_url, naming_errors
from kexp_dask.io.storage.outputs import atomic_output, atomic_store
from kexp_dask.io.write.streaming import active_client, write_here, write_in_tasks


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
        write = write_in_tasks if _workers_reach(store) else write_here
        for name, data in lazy.items():
            write(data, partial(_write_chunk, f"{store}/{name}", os.fspath(path)))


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


def _workers_reach(store: str) -> bool:
    """Whether tasks may write for themselves. A local store is otherwise written from here."""
    if is_url(store):
        return True
    client = active_client()
    return client is not None and all(client.run(os.path.isdir, store).values())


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
    np.lib.format.open_memmap(file, "r+")[window] = block
