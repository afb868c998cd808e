"""Small scenes for the tests of readers and writers."""

import dask.array as da
import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

CRS = "EPSG:32633"
TRANSFORM = Affine(10.1, 0, 500_000.3, 0, -10.1, 4_000_000.7)


def random_scene(shape=(3, 70, 90), dtype="uint16", high=200):
    return np.random.default_rng(0).integers(0, high, shape).astype(dtype)


def write_tiff(path, values, mask=None, metadata=None, **options):
    count, height, width = values.shape
    profile = {"crs": CRS, "transform": TRANSFORM, "photometric": "minisblack"} | options
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **profile
    ) as f:
        for name, value in (metadata or {}).items():
            setattr(f, name, value)
        f.write(values)
        if mask is not None:
            f.write_mask(mask)
    return path


def on_grid(values, dims=("band", "y", "x"), chunks=None):
    array = xr.DataArray(da.from_array(values, chunks) if chunks else values, dims=dims)
    array.name = None
    array = array.assign_coords(
        x=TRANSFORM.c + TRANSFORM.a * (np.arange(array.sizes["x"]) + 0.5),
        y=TRANSFORM.f + TRANSFORM.e * (np.arange(array.sizes["y"]) + 0.5),
    )
    return array.rio.write_crs(CRS).rio.write_transform(TRANSFORM)


def random_labels(n_clusters=5, shape=(300, 530), dims=("y", "x"), chunks=(70, 200)):
    """Labels with a whole chunk of class 0 and a whole chunk missing."""
    values = np.random.default_rng(1).integers(-1, n_clusters, shape, dtype=np.int32)
    values[..., :70, :200] = 0
    values[..., 70:140, :200] = -1
    values[..., -1, -1] = n_clusters - 1
    return on_grid(values, dims, chunks)


def missing(array):
    """Where a pixel is missing, by the metadata that the engine reads."""
    bad = array.isnull() | (array == array.coords.get("nodata", np.nan))
    bad = bad.any("band").values
    return bad | ~array["valid_mask"].values if "valid_mask" in array.coords else bad


def read_tiff(source):
    """The classes in a GeoTIFF, with -1 where GDAL finds them missing."""
    with rasterio.open(source) as dataset:
        return dataset.read(masked=True).astype(np.int64).filled(-1)


def cut_short(path, fraction=0.6):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * fraction)])
