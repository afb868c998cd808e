"""The names that a raster gives to its values."""

import re
from xml.etree import ElementTree

from kexp_dask._optional import require
from kexp_dask.io.gdal import rasterio
from kexp_dask.io.gdal_names import portable
from kexp_dask.io.read.raster import quietly_open
from kexp_dask.io.storage.locations import naming_errors


def class_names_of(path: str) -> dict[int, str]:
    """From GDAL's categories, or else from tags such as CLASS_0."""
    copying = require("rasterio.shutil", "raster", "Reading rasters")
    with (
        naming_errors("read", path),
        quietly_open(portable(path), {}) as dataset,
        rasterio.MemoryFile(ext="vrt") as copy,
    ):
        tags = dataset.tags(1)
        # rasterio shows categories only in a VRT.
        copying.copy(dataset, copy.name, driver="VRT")
        text = copy.read().decode(errors="replace")
    categories = ElementTree.fromstring(text).iterfind("VRTRasterBand/CategoryNames/Category")
    return {value: each.text for value, each in enumerate(categories) if each.text} or {
        int(key[6:]): name for key, name in tags.items() if re.fullmatch(r"CLASS_\d+", key)
    }
