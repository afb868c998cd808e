"""Writing labels and memberships, in the format that the output's suffix names."""

import math
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.io.grid import as_map
from kexp_dask.io.storage.locations import Location, redact, suffix_of
from kexp_dask.io.write.arrays import write_npy, write_zarr

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".zarr": "Zarr", ".png": "PNG", ".npy": "NumPy"}
_MAX_TIFF_BANDS = 65535


def check_format(
    path: Location,
    like: Any,
    *,
    cog: bool = False,
    feature_dim: Hashable | None = None,
    memberships: bool = False,
) -> None:
    """Refuse an output that could not hold the labels, or `memberships`, of the input `like`.

    `like` is what `open_data` returned, with its features along `feature_dim`. Tables of
    labels have a writer and a check of their own.
    """
    if hasattr(like, "columns"):
        like = da.empty((1, 1))
    array = like if isinstance(like, xr.DataArray) else xr.DataArray(like)
    if feature_dim is None:
        feature_dim = "band" if "band" in array.dims else -1
    if isinstance(feature_dim, int) and -array.ndim <= feature_dim < array.ndim:
        feature_dim = array.dims[feature_dim]
    if feature_dim not in array.dims:
        raise ValueError(f"feature_dim={feature_dim!r} is not among the dimensions {array.dims}.")
    _format_for(path, array.isel({feature_dim: 0}, drop=True), cog=cog, memberships=memberships)


def write_labels(
    labels: xr.DataArray | da.Array, path: Location, *, n_clusters: int, cog: bool = False
) -> None:
    """Write class numbers, -1 where missing, as GeoTIFF, Zarr, PNG or .npy.

    An existing output is replaced: call `check_output` first.
    """
    array = _as_lazy(labels, np.int32).rename("labels")
    kind = _format_for(path, array, cog=cog)
    if kind == "Zarr":
        # Not _FillValue, by which xarray would turn the labels into floats.
        write_zarr(array.assign_attrs(nodata=-1, n_clusters=int(n_clusters)), path)
    elif kind == "NumPy":
        write_npy(array.data, path)
    else:
        from kexp_dask.io.write.raster import write_class_geotiff, write_class_png

        if kind == "PNG":
            write_class_png(array, path, n_clusters)
        else:
            write_class_geotiff(array, path, n_clusters, cog)


def write_bands(values: xr.DataArray | da.Array, path: Location) -> None:
    """Write (..., cluster) memberships, NaN where missing, as GeoTIFF, Zarr or .npy."""
    array = _as_lazy(values, np.float32).rename("memberships")
    if "cluster" not in array.dims:
        array = array.rename({array.dims[-1]: "cluster"})
    kind = _format_for(path, array.isel(cluster=0, drop=True), memberships=True)
    if kind == "Zarr":
        write_zarr(array, path)
    elif kind == "NumPy":
        write_npy(array.data, path)
    else:
        from kexp_dask.io.write.raster import write_float_geotiff

        write_float_geotiff(array.transpose("cluster", ...), path)


def _as_lazy(values: Any, dtype: type) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        array = values.drop_vars("valid_mask", errors="ignore")
        data = da.asarray(array.data).astype(dtype)
        lazy = xr.DataArray(data, dims=array.dims, coords=array.coords)
        lazy.encoding = {key: v for key, v in array.encoding.items() if key == "grid_mapping"}
        return lazy
    data = da.asarray(values).astype(dtype)
    # The partitions of a table have no length until they are read.
    return xr.DataArray(data.compute_chunk_sizes() if math.isnan(data.size) else data)


def _format_for(
    path: Location, labels: xr.DataArray, *, cog: bool = False, memberships: bool = False
) -> str:
    name = redact(path)
    formats = {s: kind for s, kind in _FORMATS.items() if not (memberships and kind == "PNG")}
    kind = formats.get(suffix_of(path))
    if kind is None:
        raise ValueError(f"Cannot write {name}: its name must end in one of {', '.join(formats)}.")
    if cog and kind != "GeoTIFF":
        raise ValueError(f"Cannot write {name} as a COG: end its name in .tif, or drop --cog.")
    if kind in ("GeoTIFF", "PNG"):
        try:
            _check_maps(labels, kind)
        except ValueError as error:
            raise ValueError(
                f"Cannot write {name} as {kind}: {error}. Write .zarr or .npy instead."
            ) from None
    return kind


def _check_maps(labels: xr.DataArray, kind: str) -> None:
    if labels.ndim < 2:
        raise ValueError("the input is a list of rows and not an image")
    labels, _ = as_map(labels, evenly_spaced=kind == "GeoTIFF")
    n_maps = math.prod(labels.shape[:-2])
    most = 1 if kind == "PNG" else _MAX_TIFF_BANDS
    if n_maps > most:
        along = " and ".join(map(str, labels.dims[:-2]))
        raise ValueError(f"there are {n_maps} maps along {along}, and the format holds {most}")
