"""GeoTIFF, PNG, JPEG and whatever else GDAL reads: one file, or one file per band."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kexp_dask.io.bands import Encoding, choose_bands, encoding_coords, names_of_files, stored_value
from kexp_dask.io.gdal import open_raster, rasterio
from kexp_dask.io.grid import Grid, georeference, grid_difference
from kexp_dask.io.read.lazy import (
    MAX_CHUNK_BYTES,
    Window,
    check_numeric,
    lazy_array,
    plan_chunks,
    read_window,
)
from kexp_dask.io.storage.locations import absolute, file_version, naming_errors, redact

# These formats can only be decoded from their start, and their palettes are true colours.
_PICTURE_DRIVERS = ("PNG", "JPEG", "GIF", "WEBP", "BMP")
_UNREADABLE = "It is damaged, or is not a GeoTIFF, PNG, JPEG, Zarr, NetCDF, NumPy or table file."


@dataclass(frozen=True, eq=False)
class _File:
    """What a task must know to read from a raster."""

    path: str
    version: str
    sizes: dict[str, int | None]
    grid: Grid
    block: tuple[int, int]
    alphas: tuple[int, ...]
    palette: np.ndarray | None  # (4, entries): red, green, blue, alpha


class _Band(NamedTuple):
    file: _File
    number: int
    description: str | None
    dtype: np.dtype
    encoding: Encoding
    mask: int | None  # the band through which GDAL gives this band's mask


def read_rasters(paths: Sequence[str], wanted: Sequence[int | str] | None) -> xr.DataArray:
    """Stack the bands of `paths` as (band, y, x)."""
    per_file = [_inspect(path) for path in paths]
    bands = [band for file_bands in per_file for band in file_bands]
    names = _band_names(paths, per_file)
    if wanted is None:
        chosen = [i for i, band in enumerate(bands) if band.number not in band.file.alphas]
    else:
        where = paths[0] if len(paths) == 1 else f"the {len(paths)} files"
        chosen = choose_bands(wanted, names, where, [band.description for band in bands])
    bands = [bands[i] for i in chosen]
    _check_bands(bands)

    files = list(dict.fromkeys(band.file for band in bands))
    grid, versions = files[0].grid, [file.version for file in files]
    dtype = np.result_type(*{band.dtype for band in bands})
    shape = (len(bands), *grid.shape)
    chunks = plan_chunks(shape, (len(bands), *_common_block(files)), dtype.itemsize, 0)
    coords: dict[str, Any] = {"band": [names[i] for i in chosen]}
    coords |= encoding_coords([band.encoding for band in bands])
    if masked := [band for band in bands if _is_masked(band)]:
        mask = lazy_array(
            partial(_read_valid, masked), grid.shape, np.dtype(bool), chunks[1:], versions
        )
        coords["valid_mask"] = (("y", "x"), mask)
    data = lazy_array(partial(_read_bands, bands), shape, dtype, chunks, versions)
    array = xr.DataArray(data, dims=("band", "y", "x"), coords=coords).rename(None)
    if all(band.description for band in bands):
        array.attrs["long_name"] = tuple(band.description for band in bands)
    return georeference(array, grid)


def _inspect(path: str) -> list[_Band]:
    version = file_version(path)
    sizes: dict[str, int | None] = {}
    with (
        naming_errors("read", path, _UNREADABLE),
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        open_raster(absolute(path), sizes) as dataset,
    ):
        if not dataset.count:
            raise ValueError("it holds no bands")
        colors = [color.name for color in dataset.colorinterp]
        block, palette = dataset.block_shapes[0], None
        if dataset.driver in _PICTURE_DRIVERS:
            block = (max(1, MAX_CHUNK_BYTES // (dataset.width * 4)), dataset.width)
            if colors == ["palette"]:
                palette = np.array(list(dataset.colormap(1).values()), dtype=np.uint8).T
        alphas = tuple(number for number, color in enumerate(colors, 1) if color == "alpha")
        file = _File(absolute(path), version, sizes, Grid.of(dataset), block, alphas, palette)
        if palette is not None:
            return [
                _Band(file, number, color, palette.dtype, Encoding(), None)
                for number, color in enumerate(("red", "green", "blue"), 1)
            ]
        return _describe_bands(file, dataset)


def _describe_bands(file: _File, dataset: Any) -> list[_Band]:
    bands = []
    for number, description, type_name, nodata, scale, offset, mask_flags in zip(
        dataset.indexes,
        dataset.descriptions,
        dataset.dtypes,
        dataset.nodatavals,
        dataset.scales,
        dataset.offsets,
        dataset.mask_flag_enums,
        strict=True,
    ):
        dtype = np.dtype("complex64" if type_name == "complex_int16" else type_name)
        flags = {flag.name for flag in mask_flags}
        # Both flags mean one transparent colour, whose channels are not missing on their own.
        if nodata is None or flags == {"per_dataset", "nodata"}:
            nodata = np.nan
        mask = None
        if flags in ({"per_dataset"}, {"per_dataset", "nodata"}):
            mask = 1
        elif not flags:
            mask = number
        encoding = Encoding(stored_value(nodata, dtype), scale, offset)
        bands.append(_Band(file, number, description, dtype, encoding, mask))
    return bands


def _band_names(paths: Sequence[str], per_file: list[list[_Band]]) -> Sequence[int | str]:
    if len(paths) == 1:
        return [band.number for band in per_file[0]]
    return [
        name if len(bands) - len(band.file.alphas) == band.number == 1 else f"{name}:{band.number}"
        for name, bands in zip(names_of_files(paths), per_file, strict=True)
        for band in bands
    ]


def _check_bands(bands: list[_Band]) -> None:
    first = bands[0].file
    for band in bands:
        check_numeric(band.dtype, band.file.path)
        if band.number in band.file.alphas:
            raise ValueError(
                f"Band {band.number} of {redact(band.file.path)} is an alpha band, which is a mask "
                "and not a feature. Leave it out, or change its colour interpretation in the file."
            )
        if band.file is not first and (difference := grid_difference(band.file.grid, first.grid)):
            raise ValueError(
                f"{redact(band.file.path)} is not on the grid of {redact(first.path)}: "
                f"{difference}. Leave it out, or resample it to that grid (gdalwarp)."
            )


def _common_block(files: list[_File]) -> list[int]:
    """The smallest block that is whole in every file, if that is not far above the largest."""
    return [
        math.lcm(*sides) if math.lcm(*sides) <= 4 * max(sides) else max(sides)
        for sides in zip(*(file.block for file in files), strict=True)
    ]


def _is_masked(band: _Band) -> bool:
    palette = band.file.palette
    return bool(band.mask or band.file.alphas or (palette is not None and not palette[3].all()))


@contextmanager
def _open(file: _File) -> Iterator[Any]:
    if file.grid.transform is None:
        # catch_warnings is not safe in threads, and a picture needs no such warning.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with open_raster(file.path, dict(file.sizes)) as dataset:
        yield dataset


def _by_file(bands: list[_Band]) -> list[tuple[_File, list[_Band]]]:
    return [(file, list(group)) for file, group in groupby(bands, key=lambda band: band.file)]


def _read_bands(bands: list[_Band], window: Window) -> np.ndarray:
    parts = [
        read_window(file.path, partial(_read_values, file, group), window[1:])
        for file, group in _by_file(bands[window[0]])
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _read_values(file: _File, bands: list[_Band], window: Window) -> np.ndarray:
    numbers = [band.number for band in bands]
    area = rasterio.windows.Window.from_slices(*window)
    with _open(file) as dataset:
        if file.palette is not None:
            return file.palette[np.subtract(numbers, 1)].take(dataset.read(1, window=area), axis=1)
        if len({band.dtype for band in bands}) > 1:
            return np.stack([dataset.read(number, window=area) for number in numbers])
        return dataset.read(numbers, window=area)


def _read_valid(bands: list[_Band], window: Window) -> np.ndarray:
    masks = [
        read_window(file.path, partial(_read_mask, file, group), window)
        for file, group in _by_file(bands)
    ]
    return np.logical_and.reduce(masks)


def _read_mask(file: _File, bands: list[_Band], window: Window) -> np.ndarray:
    area = rasterio.windows.Window.from_slices(*window)
    with _open(file) as dataset:
        if file.palette is not None:
            return file.palette[3][dataset.read(1, window=area)] > 0
        # GDAL ignores an alpha band unless it is the second of two or the fourth of four.
        layers = [dataset.read(number, window=area) for number in file.alphas]
        masks = {band.mask for band in bands if band.mask}
        layers += [dataset.read_masks(number, window=area) for number in masks]
    return np.all(layers, axis=0)
