"""A product as its metadata declares it. No image is opened until it is chosen."""

import datetime
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from affine import Affine

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.io.feature import Feature
from kexp_dask.io.products.metadata import MetadataError
from kexp_dask.io.products.quality import QUALITY_LAYERS
from kexp_dask.io.products.sensors import Sensor
from kexp_dask.io.products.side_by_side import side_by_side
from kexp_dask.io.read.raster import Band, bands_of, read_values
from kexp_dask.io.read.scene import CloudLayer
from kexp_dask.io.storage.locations import is_url

LACKS = "has no asset for"
# No reflectance, and no temperature, is as great as this. Hardly any scene's counts are all less.
_MOST_REFLECTANCE, _MOST_KELVIN = 10, 400
_STRIP_ROWS = 512

Scale = tuple[float, float]  # gain and offset
Files = dict[str, list[Band]]  # those that have been opened, by location


class Asset(NamedTuple):
    """One band of a product.

    What its metadata declares comes first, then what its file does, and then its sensor's table.
    """

    feature: Feature  # from the table
    location: str | None  # None if the product lacks it
    scale: Scale | None = None  # as the metadata declares it
    number: int = 1
    grid: Grid | None = None  # for an image that has lost its own
    nodata: tuple[float, ...] = ()  # as the metadata declares it
    saturated: tuple[float, ...] = ()

    def stored(self, files: Files) -> Band:
        """Raises FileNotFoundError if it is not there."""
        if self.location is None:
            raise FileNotFoundError("it has no file for it")
        bands = opened(self.location, self.grid, files)
        if self.number > len(bands):
            raise FileNotFoundError(f"its file has only {len(bands)} bands")
        return bands[self.number - 1]

    def open(self, files: Files) -> Band:
        """As `stored`, with all that is known of it."""
        band = self.stored(files)
        own, usual = band.feature, self.feature
        is_own = self.scale or (usual.gain, usual.offset) == (1, 0) or self.is_physical(band)
        source = own if is_own else usual
        gain, offset = self.scale or (source.gain, source.offset)
        markers = (*self.nodata, *own.nodata) or usual.nodata
        held = [each for each in dict.fromkeys((*markers, *self.saturated)) if band.holds(each)]
        feature = usual._replace(
            gain=gain,
            offset=offset,
            nodata=tuple(held[:1]),
            wavelength=usual.wavelength or own.wavelength,
            units=usual.units or own.units,
        )
        return band._replace(feature=feature, other_gaps=tuple(held[1:]))

    def is_physical(self, band: Band) -> bool:
        """Whether its file has a scale of its own, or floats that have been scaled already."""
        if (band.feature.gain, band.feature.offset) != (1, 0):
            return True
        most = _MOST_REFLECTANCE if self.feature.units == "reflectance" else _MOST_KELVIN
        return band.dtype.kind == "f" and not np.any(self.some_values(band) > most)

    def some_values(self, band: Band) -> np.ndarray:
        """Positive ones: from the middle, or else from the first rows that have any."""
        gaps = (*self.nodata, *self.saturated, *band.feature.nodata, np.inf)
        height, width = band.file.grid.shape
        strips = (
            read_values(band.file, [band], (slice(top, top + _STRIP_ROWS), slice(0, width)))
            for top in range(0, height, _STRIP_ROWS)
        )
        for values in chain([band.glimpse()], strips):
            if len(found := values[(values > 0) & ~np.isin(values, gaps)]):
                break
        return found


@dataclass(frozen=True)
class Product:
    title: str
    time: datetime.datetime | None
    assets: tuple[Asset, ...]
    cloud_layer: Asset | None = None  # named as one of the QUALITY_LAYERS
    doubts: tuple[str, ...] = ()  # what it lacks, or what had to be guessed
    files: Files = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for name, scale in ((asset.feature.name, asset.scale) for asset in self.assets):
            if scale and not (scale[0] and np.isfinite(scale).all()):
                raise MetadataError(
                    f"The metadata of {self.title} is damaged: it gives {name} a gain of "
                    f"{scale[0]} and an offset of {scale[1]}."
                )

    @property
    def locations(self) -> list[str]:
        """Of its images."""
        return [
            each.location for each in (*self.assets, self.cloud_layer) if each and each.location
        ]

    def open_cloud_layer(self) -> CloudLayer | None:
        layer = self.cloud_layer
        if layer is None or (meanings := QUALITY_LAYERS[layer.feature.name].meanings) is None:
            return None
        try:
            band = layer.stored(self.files)
        except FileNotFoundError:
            return None
        return CloudLayer(band.having(nodata=()), meanings())


def opened(location: str, declared: Grid | None, files: Files) -> list[Band]:
    if location not in files:
        files[location] = _placed(bands_of(location, is_trusted=False), declared)
    return files[location]


def open_ahead(chosen: Iterable[tuple[Product | None, Sequence[int]]], with_clouds: bool) -> None:
    """Open the remote files of these bands side by side. Opening each again reports any fault."""
    remote = {
        (id(product), asset.location): (asset, product.files)
        for product, positions in chosen
        if product
        for asset in (*(product.assets[n] for n in positions), with_clouds and product.cloud_layer)
        if asset and asset.location and is_url(asset.location)
    }

    def open_one(pair: tuple[Asset, Files]) -> None:
        with suppress(FileNotFoundError):
            pair[0].stored(pair[1])

    with suppress(OSError, ValueError):
        side_by_side(open_one, list(remote.values()))


def lacking(sensor: Sensor, assets: Sequence[Asset]) -> tuple[str, ...]:
    """A doubt, if some of a sensor's usual bands are not among these."""
    present = {asset.feature.name for asset in assets}
    names = [band.name for band in sensor.bands if not (band.aside or band.name in present)]
    return (f"{LACKS} the usual bands {listing(names)}",) if names else ()


def parse_time(text: object) -> datetime.datetime | None:
    """An ISO date or time, in UTC."""
    try:
        time = datetime.datetime.fromisoformat(str(text))
        return time.astimezone(datetime.UTC).replace(tzinfo=None) if time.tzinfo else time
    except (ValueError, OverflowError):
        return None


def _placed(bands: list[Band], declared: Grid | None) -> list[Band]:
    file = bands[0].file
    grid = file.grid
    if grid.gcps or grid.rpcs:
        declared = None  # What a catalogue gives for such an image is only its bounding box.
    if declared and grid.transform is None:
        # The image may have been reduced in size, but it covers the same ground.
        down, across = np.divide(declared.shape, grid.shape).tolist()
        grid = Grid(grid.shape, declared.crs, declared.transform @ Affine.scale(across, down))
    elif declared and grid.crs is None:
        grid = replace(grid, crs=declared.crs)
    file = replace(file, grid=grid, is_costly=file.is_costly or is_url(file.path))
    return [band._replace(file=file) for band in bands]
