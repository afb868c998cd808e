"""Scenes of three stripes, and NetCDF files written without xarray."""

import netCDF4
import numpy as np
import rasterio
import xarray as xr

import kexp_dask as kx
from tests.io.scenes import write_tiff

TRUTH = np.tile(np.arange(36) // 12, (30, 1))
DATES = np.array(["2024-01-05", "2024-03-01", "2024-03-11", "2024-06-10", "2024-10-01"], "M8[ns]")


def stripes(n_bands=4, dtype="uint16", low=500, step=900, noise=30):
    """(bands, 30, 36), in which the classes of TRUTH grow brighter."""
    jitter = np.random.default_rng(0).normal(0, noise, (n_bands, *TRUTH.shape))
    return (low + step * TRUTH + 3 * noise * np.arange(n_bands)[:, None, None] + jitter).astype(
        dtype
    )


def described(*descriptions, path="described.tif"):
    write_tiff(path, stripes(len(descriptions)))
    with rasterio.open(path, "r+") as file:
        file.descriptions = descriptions
    return path


def seasons(empty=()):
    """One variable at DATES, of which some are wholly missing."""
    values = stripes(len(DATES), "f4") / 1e4
    values[list(empty)] = np.nan
    return xr.DataArray(values, {"time": DATES}, ("time", "y", "x"), "ndvi")


def fit(X, n_clusters=3, **params):
    return kx.fit(X, n_clusters, random_state=0, n_init=3, **params)


def mapped(X, path="map.tif", **options):
    """The class map of X, as GDAL opens it."""
    kx.write_labels(fit(X).labels_, path, n_clusters=3, **options)
    return rasterio.open(path)


def write_netcdf(path, y, x, units=None, mapping=None, dims=("y", "x")):
    with netCDF4.Dataset(path, "w") as file:
        for dim, axis, values in zip(dims, "yx", (y, x), strict=True):
            file.createDimension(dim, len(values))
            coordinate = file.createVariable(dim, values.dtype, (dim,))
            coordinate[:] = values
            coordinate.axis = axis.upper()
            if units:
                coordinate.units = units
                coordinate.standard_name = f"projection_{axis}_coordinate"
        variable = file.createVariable("v", "f4", dims)
        variable[:] = stripes(1)[0]
        if mapping:
            file.createVariable("crs", "i4").setncatts(mapping)
            variable.grid_mapping = "crs"
    return path
