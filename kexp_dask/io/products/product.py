"""A product as its metadata declares it. No image is opened until it is chosen."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from kexp_dask.geo.grid import Grid
from kexp_dask.io.feature import Feature
from kexp_dask.io.products.metadata import MetadataError
from kexp_dask.io.products.sensors import Sensor
from kexp_dask.io.read.raster import Band, bands_of
from kexp_dask.io.read.scene import CloudLayer
from kexp_dask.io.storage.locations import is_url

LACKS = "has no asset for"


class Asset(NamedTuple):
    """One band of a product."""

    feature: Feature  # what it leaves empty is taken from the file
    location: str | None  # None if the product lacks it
    scale: tuple[float, float] | None = None  # gain and offset, if not the file's own
    number: int = 1
    grid: Grid | None = None  # for an image that has lost its own

    def open(self, files: dict[str, list[Band]]) -> Band:
        """Raises FileNotFoundError if it is not there. `files` keeps what has been opened."""
        if self.location is None:
            raise FileNotFoundError("it has no file for it")
        if self.location not in files:
            files[self.location] = _placed(bands_of(self.location, is_trusted=False), self.grid)
        if self.number > len(files[self.location]):
            raise FileNotFoundError(f"its file has only {len(files[self.location])} bands")
        band = files[self.location][self.number - 1]
        own, declared = band.feature, self.feature
        gain, offset = self.scale or (own.gain, own.offset)
        lacking = (
            name for name in ("nodata", "wavelength", "units") if not getattr(declared, name)
        )
        filled: dict[str, Any] = {name: getattr(own, name) for name in lacking}
        return band._replace(feature=declared._replace(gain=gain, offset=offset, **filled))


@dataclass(frozen=True)
class Product:
    title: str
    time: datetime.datetime | None
    assets: tuple[Asset, ...]
    sensor: Sensor | None = None
    cloud_layer: Asset | None = None
    doubts: tuple[str, ...] = ()  # what it lacks, or what had to be guessed

    def __post_init__(self) -> None:
        for name, scale in ((asset.feature.name, asset.scale) for asset in self.assets):
            if scale and not (scale[0] and np.isfinite(scale).all()):
                raise MetadataError(
                    f"The metadata of {self.title} is damaged: it gives {name} a gain of "
                    f"{scale[0]} and an offset of {scale[1]}."
                )

    def open_cloud_layer(self) -> CloudLayer | None:
        if self.sensor is None or self.cloud_layer is None:
            return None
        try:
            band = self.cloud_layer.open({})
        except FileNotFoundError:
            return None
        return CloudLayer(band.having(nodata=()), self.sensor.meanings())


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
    if declared and grid.transform is None:
        # The image may have been reduced in size, but it covers the same ground.
        down, across = np.divide(declared.shape, grid.shape).tolist()
        grid = Grid(grid.shape, declared.crs, declared.transform @ Affine.scale(across, down))
    elif declared and grid.crs is None:
        grid = replace(grid, crs=declared.crs)
    file = replace(file, grid=grid, is_costly=file.is_costly or is_url(file.path))
    return [band._replace(file=file) for band in bands]
