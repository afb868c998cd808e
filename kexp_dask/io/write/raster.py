"""GeoTIFF, COG and PNG output of (..., y, x) maps, through one GDAL writer in this process."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._optional import require
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.window import Window
from kexp_dask.io.gdal import grid_profile, rasterio
from kexp_dask.io.lazy import CHUNK_BYTES
from kexp_dask.io.legend import KEEPS_VALUES, Legend
from kexp_dask.io.storage.atomic import atomic_output
from kexp_dask.io.storage.locations import (
    Location,
    absolute,
    filesystem,
    naming_errors,
    redact,
    suffix_of,
)
from kexp_dask.io.write.streaming import write_here

_TILE = 256
_SIDECAR = ".aux.xml"  # where GDAL keeps what the format cannot hold
# GDAL's default, a twentieth of the machine's memory, would fill with finished tiles.
_CACHE_BYTES = 64 * 2**20
# On class maps, GDAL's default level of 6 takes over three times as long and saves 5%.
_DEFLATE_LEVEL = 4
_COMPRESSION = {"compress": "deflate", "bigtiff": "if_safer"}
_COG = {"driver": "COG", "overview_resampling": "nearest", "level": _DEFLATE_LEVEL, **_COMPRESSION}


def write_class_geotiff(
    labels: xr.DataArray, grid: Grid, path: Location, legend: Legend, cog: bool
) -> None:
    """A band of class numbers for each map in `labels`."""
    with _output(path, _COG if cog else None, legend) as file:
        _write_classes(file, labels, grid, legend)


def write_class_png(labels: xr.DataArray, grid: Grid, path: Location, legend: Legend) -> None:
    """One map in its classes' colours, transparent where missing."""
    with _output(path, {"driver": "PNG"}) as file:
        if len(legend.colors) <= np.iinfo(np.uint8).max:
            _write_classes(file, labels, Grid(grid.shape), legend)
            return
        # Too many for a palette. The label -1 takes the last colour.
        table = np.array([*_opaque(legend), (0, 0, 0, 0)], np.uint8).T
        plane = labels.data.reshape(grid.shape)
        channels = [plane.map_blocks(channel.take, dtype=np.uint8) for channel in table]
        with _create(file, da.stack(channels), Grid(grid.shape), photometric="rgb", alpha="yes"):
            pass


def write_float_geotiff(values: xr.DataArray, grid: Grid, path: Location) -> None:
    """A float32 band for each map in `values`, with NaN as nodata."""
    with _output(path, None) as file, _create(file, values.data, grid, nodata=np.nan) as dataset:
        _name_bands(dataset, values)


def _write_classes(file: Path, labels: xr.DataArray, grid: Grid, legend: Legend) -> None:
    # The cast turns -1 into the type's largest value, which is above every class.
    dtype = np.min_scalar_type(len(legend.colors))
    nodata = np.iinfo(dtype).max
    # TIFF has a colour table only for a single band of up to 16 bits.
    colored = labels.size == np.prod(grid.shape) and dtype.itemsize <= 2
    options = {"photometric": "palette"} if colored else {}
    with _create(file, labels.data.astype(dtype), grid, nodata=nodata, **options) as dataset:
        _name_bands(dataset, labels)
        dataset.update_tags(1, **legend.as_tags())
        if legend.keeps_values:
            dataset.update_tags(**{KEEPS_VALUES.upper(): "YES"})
        if colored:
            dataset.write_colormap(1, dict(enumerate(_opaque(legend))) | {nodata: (0, 0, 0, 0)})


def _opaque(legend: Legend) -> list[tuple[int, ...]]:
    return [(*color, 255) for color in legend.colors]


def _name_bands(dataset: Any, array: xr.DataArray) -> None:
    steps = [
        [f"{dim} {step}" for step in array.get_index(dim).astype(str)] for dim in array.dims[:-2]
    ]
    dataset.descriptions = [", ".join(parts) or "class" for parts in itertools.product(*steps)]


def small_cache() -> Any:
    # Only settings that no read depends on: they hold for the whole process.
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES)


@contextmanager
def _output(
    path: Location, conversion: dict[str, Any] | None, legend: Legend | None = None
) -> Iterator[Path]:
    """Yield where to write a GeoTIFF, which becomes `path` after any `conversion`."""
    with (
        ExitStack() as until_placed,
        atomic_output(path) as staged,
        small_cache(),
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
    ):
        yield staged
        with naming_errors("write", path, "Check the free space on the disk."):
            _check_complete(staged)
            if conversion:
                # COG and PNG can only be written as a copy of a finished raster.
                copying = require("rasterio.shutil", "raster", "Writing")
                plain = staged.rename(staged.with_name(f"{staged.name}.tif"))
                if (notes := Path(f"{staged}{_SIDECAR}")).exists():
                    notes.rename(f"{plain}{_SIDECAR}")
                copying.copy(plain, staged, **conversion)
                _check_complete(staged)
        notes = Path(f"{staged}{_SIDECAR}")
        sidecar = notes.read_bytes() if notes.exists() and suffix_of(path) != ".png" else None
        sidecar = legend.in_sidecar(sidecar) if legend and legend.names else sidecar
        until_placed.enter_context(_sidecar_first(path, sidecar))


@contextmanager
def _sidecar_first(path: Location, sidecar: bytes | None) -> Iterator[None]:
    """So that no map appears without its legend. If the map then fails, the old one is put back."""
    fs, target = filesystem(path)

    def put(content: bytes | None, suffix: str = _SIDECAR) -> None:
        if content is not None:
            with atomic_output(absolute(path) + suffix) as staged:
                staged.write_bytes(content)
            return
        with suppress(FileNotFoundError, PermissionError):
            fs.rm_file(target + suffix)

    old = None
    with suppress(FileNotFoundError, PermissionError, IsADirectoryError):
        old = fs.cat_file(target + _SIDECAR)
    put(sidecar)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            put(old)
        raise
    # A GIS would show the overviews and the mask of the map that was replaced.
    for suffix in ".ovr", ".msk":
        put(None, suffix)
    if sidecar and b"<SRS" in sidecar:
        warnings.warn(
            f"A GeoTIFF cannot hold this CRS, so it is in {redact(path)}{_SIDECAR}: keep the two "
            "files together, or write .zarr.",
            stacklevel=2,
        )


@contextmanager
def _create(file: Path, maps: da.Array, grid: Grid, **options: Any) -> Iterator[Any]:
    """Yield a new GeoTIFF for its metadata, then fill it with `maps`, of shape (..., y, x)."""
    numbers = np.arange(1, np.prod(maps.shape[:-2], dtype=int) + 1).reshape(maps.shape[:-2])
    profile = {"photometric": "minisblack", "zlevel": _DEFLATE_LEVEL, **_COMPRESSION, **options}
    profile |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    profile |= grid_profile(grid) | {"count": numbers.size}
    with rasterio.open(file, "w", driver="GTiff", dtype=maps.dtype, **profile) as dataset:
        yield dataset

        def write(window: Window, block: np.ndarray) -> None:
            with naming_errors("write", file, "Check the free space on the disk."):
                dataset.write(
                    block.reshape(-1, *block.shape[-2:]),
                    indexes=np.ravel(numbers[window[:-2]]).tolist(),
                    window=rasterio.windows.Window.from_slices(*window[-2:]),
                )

        write_here(_in_whole_tiles(maps), write)


def _in_whole_tiles(maps: da.Array) -> da.Array:
    """Rechunk so that no compressed tile is written twice, moving edges as little as may be."""
    *layers, height, width = maps.chunksize
    rows = max(1, round(height / _TILE)) * _TILE
    most_tiles = CHUNK_BYTES // (rows * _TILE * maps.itemsize * int(np.prod(layers)))
    columns = max(1, min(-(-width // _TILE), most_tiles)) * _TILE
    return maps.rechunk({maps.ndim - 2: rows, maps.ndim - 1: columns}, method="tasks")


def _check_complete(file: Path) -> None:
    """GDAL writes its last tiles on closing, and rasterio does not report a failure there."""
    size = file.stat().st_size
    with rasterio.open(file) as dataset:
        if dataset.driver == "PNG":
            dataset.read(window=((dataset.height - 1, dataset.height), (0, dataset.width)))
            return
        for band in dataset.indexes:
            for (row, column), _ in dataset.block_windows(band):
                start, length = (
                    int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or start + length > size:
                    raise OSError("some tiles did not reach the disk")
