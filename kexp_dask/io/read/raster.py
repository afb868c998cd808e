"""One file of GeoTIFF, PNG, JPEG or whatever else GDAL reads: its bands, and their values."""

import hashlib
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._limits import check_size
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.window import Window
from kexp_dask.io.feature import BAD_BAND, Feature
from kexp_dask.io.gdal import open_raster, raster_grid, rasterio, remote_name, with_remote_sidecars
from kexp_dask.io.gdal_names import Parts, is_gdal_name, portable, split
from kexp_dask.io.lazy import MAX_CHUNK_BYTES
from kexp_dask.io.read import MASK_TAG
from kexp_dask.io.read.raster_checks import check_whole
from kexp_dask.io.signatures import naming_the_kind
from kexp_dask.io.storage.locations import FileError, check_file, is_url, redact
from kexp_dask.io.storage.retries import retrying
from kexp_dask.io.storage.versions import Version
from kexp_dask.io.wavelengths import in_nanometres

# These formats can only be decoded from their start, and their palettes are true colours.
_PICTURE_DRIVERS = ("PNG", "JPEG", "GIF", "WEBP", "BMP")
_UNREADABLE = "It is damaged, or is not a GeoTIFF, PNG, JPEG, Zarr, NetCDF, NumPy or table file."
_HEADER_FACTS = (
    *("dtypes", "nodatavals", "scales", "offsets"),
    *("descriptions", "units", "colorinterp", "mask_flag_enums"),
)
_GLIMPSE_SIDE = 256
_GZIPPED = re.compile(r"/vsigzip/|/vsitar/.*\.t?gz/")


@dataclass(frozen=True, eq=False)
class File:
    """What a task must know to read from a raster."""

    path: str
    sizes: dict[str, int | None]
    grid: Grid
    block: tuple[int, int]
    is_picture: bool
    alphas: tuple[int, ...]
    palette: np.ndarray | None  # (4, entries): red, green, blue, alpha
    is_costly: bool  # whether its values are better kept than read again
    has_transform: bool  # of its own
    had_mask: bool  # whether it was saved from an array that had one
    versions: tuple[Version, ...]  # with those of its sidecars, or of a VRT's sources
    header: str | None  # a digest; None in a product, whose metadata has a say too


class Band(NamedTuple):
    file: File
    number: int
    dtype: np.dtype
    feature: Feature
    mask: int | None = None  # the band through which GDAL gives this band's mask
    other_gaps: tuple[float, ...] = ()  # stored values that are read as its nodata value

    def having(self, **facts: Any) -> "Band":
        return self._replace(feature=self.feature._replace(**facts))

    def holds(self, value: float) -> bool:
        """Whether its type has such a value."""
        if self.dtype.kind not in "iu":
            return True
        limits = np.iinfo(self.dtype)
        return float(value).is_integer() and limits.min <= value <= limits.max

    @property
    def is_alpha(self) -> bool:
        return self.number in self.file.alphas

    @property
    def has_mask(self) -> bool:
        palette = self.file.palette
        return bool(self.mask or self.file.alphas or (palette is not None and not palette[3].all()))

    def glimpse(self) -> np.ndarray:
        """Some values from the middle."""
        starts = [max(size - _GLIMPSE_SIDE, 0) // 2 for size in self.file.grid.shape]
        window = tuple(slice(start, start + _GLIMPSE_SIDE) for start in starts)
        return read_values(self.file, [self], window)


def bands_of(path: str, is_trusted: bool = True) -> list[Band]:
    """A file that metadata names may not be of a kind, such as VRT, that points at others."""
    with naming_the_kind(path, is_raster=True):
        info = {} if is_gdal_name(path) else check_file(path)
        inspect = partial(retrying, path, _inspect, portable(path), info, advice=_UNREADABLE)
        # A product's image needs no file beside it, unless it has no position of its own.
        is_alone = is_url(path) and not is_trusted
        bands = inspect(is_trusted, is_alone)
        if is_alone and bands and not _is_placed(bands[0].file.grid):
            bands = inspect(is_trusted, False)
    if bands:
        check_size(redact(path), bands[0].file.grid.shape, (1, 1), "pixels")
        return bands
    raise ValueError(f"{redact(path)} has no bands of its own: open it alone to see what it holds.")


def _is_placed(grid: Grid) -> bool:
    return bool(grid.crs) and (grid.transform is not None or bool(grid.gcps))


def subdatasets_of(path: str) -> list[str]:
    """GDAL's names of the rasters in a file that has no bands, or else nothing."""
    with quietly_open(portable(path), {}) as dataset:
        listed = {} if dataset.count else dataset.tags(ns="SUBDATASETS")
        return [name for key, name in listed.items() if key.endswith("_NAME")]


def named_after_files(files: Sequence[list[Band]], names: Sequence[str]) -> list[Band]:
    """The bands of several files, each called as its file is, with a number if need be."""
    return [
        band.having(name=name if is_single and band.number == 1 else f"{name}:{band.number}")
        for name, bands in zip(names, files, strict=True)
        for is_single in [len(bands) - len(bands[0].file.alphas) == 1]
        for band in bands
    ]


@contextmanager
def quietly_open(path: str, sizes: dict[str, int | None], is_alone: bool = False) -> Iterator[Any]:
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        open_raster(path, sizes, is_alone) as dataset,
    ):
        yield dataset


def _inspect(path: str, info: dict[str, Any], is_trusted: bool, is_alone: bool) -> list[Band]:
    size = info.get("size")
    sizes: dict[str, int | None] = {remote_name(path): size} if is_url(path) and size else {}
    with quietly_open(path, sizes, is_alone) as dataset:
        if not dataset.count:
            return []
        if not (is_trusted or dataset.driver.startswith(("GTiff", "JP2"))):
            raise FileError(
                f"{redact(path)} is neither GeoTIFF nor JPEG 2000, as a product's band must be. "
                "Name the file itself, if you trust it."
            )
        check_whole(path, dataset, sizes)
        colors = [color.name for color in dataset.colorinterp]
        block, palette = dataset.block_shapes[0], None
        if is_picture := dataset.driver in _PICTURE_DRIVERS:
            block = (max(1, MAX_CHUNK_BYTES // (dataset.width * 4)), dataset.width)
            if colors == ["palette"]:
                palette = np.array(list(dataset.colormap(1).values()), dtype=np.uint8).T
        alphas = tuple(number for number, color in enumerate(colors, 1) if color == "alpha")
        is_costly = dataset.driver.startswith("JP2") or bool(_GZIPPED.match(path))
        own = raster_grid(dataset)
        grid = with_remote_sidecars(own, path, sizes) if sizes else own
        file = File(
            path,
            sizes,
            grid,
            block,
            is_picture,
            alphas,
            palette,
            is_costly,
            bool(own.transform),
            MASK_TAG in dataset.tags(),
            _versions(path, info, dataset),
            _header(dataset, grid, palette) if is_trusted else None,
        )
        if palette is None:
            return _describe_bands(file, dataset)
        channels = enumerate(("red", "green", "blue"), 1)
        return [Band(file, n, palette.dtype, Feature(n, color)) for n, color in channels]


def _versions(path: str, info: dict[str, Any], dataset: Any) -> tuple[Version, ...]:
    if is_url(path) and not is_gdal_name(path):
        return (Version.of(path, info),)
    names = (path, *dataset.files)
    local = (split(name) if is_gdal_name(name) else Parts("", name, "") for name in names)
    files = dict.fromkeys(each.file for each in local if each and not is_url(each.file))
    # GDAL and QGIS note statistics and overviews there, of a file that they only read.
    return tuple(Version.of(file) for file in files if not file.endswith((".aux.xml", ".ovr")))


def _header(dataset: Any, grid: Grid, palette: np.ndarray | None) -> str:
    facts = [getattr(dataset, name) for name in _HEADER_FACTS]
    colors = None if palette is None else palette.tolist()
    return hashlib.sha256(repr((grid, facts, colors)).encode()).hexdigest()[:16]


def are_alike(files: Sequence[File]) -> bool:
    """Whether they declare now what they did when they were opened."""
    return all(f.header and bands_of(f.path)[0].file.header == f.header for f in files)


def _describe_bands(file: File, dataset: Any) -> list[Band]:
    usable = re.findall(r"[\d.eE+-]+", dataset.tags(ns="ENVI").get("bbl", ""))
    bands, units = [], dataset.units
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
        is_unmarked = nodata is None or flags == {"per_dataset", "nodata"}
        mask = None
        if flags in ({"per_dataset"}, {"per_dataset", "nodata"}):
            mask = 1
        elif not flags:
            mask = number
        is_bad = len(usable) == dataset.count and float(usable[number - 1]) == 0
        feature = Feature(
            number,
            description or None,
            aside=BAD_BAND if is_bad else None,
            nodata=() if is_unmarked else (nodata,),
            gain=scale,
            offset=offset,
            wavelength=_wavelength(dataset, number),
            units=units[number - 1] or None,
        )
        bands.append(Band(file, number, dtype, feature, mask))
    return bands


def _wavelength(dataset: Any, number: int) -> float | None:
    tags = {key.lower(): value for key, value in dataset.tags(number).items()}
    if "wavelength" in tags:
        return in_nanometres(
            tags["wavelength"], tags.get("wavelength_units", tags.get("wavelength_unit"))
        )
    return in_nanometres(dataset.tags(number, "IMAGERY").get("CENTRAL_WAVELENGTH_UM"), "um")


@contextmanager
def _open(file: File) -> Iterator[Any]:
    if not file.has_transform:
        # catch_warnings is not safe in threads, and a picture needs no such warning.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with open_raster(file.path, dict(file.sizes)) as dataset:
        yield dataset


def read_values(file: File, bands: list[Band], window: Window) -> np.ndarray:
    """(bands, y, x)"""
    values = retrying(file.path, _read_values, file, bands, window)
    # One marker for all gaps, before resampling could blend the others into data.
    for plane, band in zip(values, bands, strict=True):
        for marker in filter(band.holds, band.feature.nodata[:1]):
            for other in band.other_gaps:
                plane[plane == other] = marker
    return values


def read_mask(file: File, bands: list[Band], window: Window) -> np.ndarray:
    """(1, y, x): 1 where the file's masks leave all these bands usable, and otherwise 0."""
    if not any(band.has_mask for band in bands):
        return np.ones((1, *file.grid.part(window).shape), np.uint8)
    return retrying(file.path, _read_mask, file, bands, window)[np.newaxis].view(np.uint8)


def _read_values(file: File, bands: list[Band], window: Window) -> np.ndarray:
    numbers = [band.number for band in bands]
    area = rasterio.windows.Window.from_slices(*window)
    with _open(file) as dataset:
        if file.palette is not None:
            return file.palette[np.subtract(numbers, 1)].take(dataset.read(1, window=area), axis=1)
        if len({band.dtype for band in bands}) > 1:
            return np.stack([dataset.read(number, window=area) for number in numbers])
        return dataset.read(numbers, window=area)


def _read_mask(file: File, bands: list[Band], window: Window) -> np.ndarray:
    area = rasterio.windows.Window.from_slices(*window)
    with _open(file) as dataset:
        if file.palette is not None:
            return file.palette[3][dataset.read(1, window=area)] > 0
        # GDAL ignores an alpha band unless it is the second of two or the fourth of four.
        layers = [dataset.read(number, window=area) for number in file.alphas]
        masks = {band.mask for band in bands if band.mask}
        layers += [dataset.read_masks(number, window=area) for number in masks]
    return np.all(layers, axis=0)
