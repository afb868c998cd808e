"""One STAC item as a product.

What a band, its asset or the item declares comes first, in that order, and then what its file
does. A table fills in the rest, if the item is of that table's product.
"""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from affine import Affine

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.io.feature import Feature
from kexp_dask.io.products import landsat, sensors
from kexp_dask.io.products.folders import read_metadata
from kexp_dask.io.products.metadata import MetadataError
from kexp_dask.io.products.product import (
    LACKS,
    Asset,
    Files,
    Product,
    Scale,
    lacking,
    opened,
    parse_time,
)
from kexp_dask.io.products.quality import QUALITY_LAYERS, quality_layer_named_in
from kexp_dask.io.products.sensors import SENTINEL_2, Sensor
from kexp_dask.io.products.sentinel2 import usual_offset
from kexp_dask.io.products.side_by_side import side_by_side
from kexp_dask.io.products.stac_links import Fields, is_data_image, is_image, location_of
from kexp_dask.io.read.raster import Band
from kexp_dask.io.storage.locations import is_url, pure_path, redact
from kexp_dask.io.wavelengths import in_nanometres

NOT_DOWNLOADED = "kexp:not_downloaded"

_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_INHERITED = ("nodata", "raster:scale", "raster:offset")
_QUALITY_ROLES = {"cloud", "cloud-shadow", "data-mask", "saturation", "snow-ice", "quality"}
_QUALITY = "a quality layer"
_FIRST_DAY_WITH_OFFSET = datetime.datetime(2022, 1, 25)
# With ESA's offset this count is a reflectance of -0.02, which few pixels fall below.
_LEAST_WITH_OFFSET, _MOST_DARK_SHARE = 800, 0.05
_ESA_GAPS = {0, sensors.S2_SATURATED}
_OFFSET_IS_APPLIED = "earthsearch:boa_offset_applied", "sentinel:boa_offset_applied"
_BASELINES = "s2:processing_baseline", "sentinel:processing_baseline", "processing:version"


class Item:
    def __init__(self, item: Fields, base: str) -> None:
        self.assets: Mapping[str, Fields] = item["assets"]
        self.properties: Fields = item["properties"]
        self.id, self.base, self.collection = str(item["id"]), base, item.get("collection")
        self.time = parse_time(self._get("datetime", "start_datetime"))
        self.not_downloaded: list[str] = item.get(NOT_DOWNLOADED, [])
        self.doubts: list[str] = []
        self.files: Files = {}

    @cached_property
    def sensor(self) -> Sensor | None:
        names = f"{self.id} {self.collection} {self._get('product:type')}"
        if found := sensors.HLS_NAME.search(names):
            return sensors.HLS[found[1].upper()]
        for name in self.id, str(self._get("landsat:product_id")):
            # Items of Landsat 1 to 3 are read as they declare themselves, in radiance.
            if (sensor := sensors.landsat_sensor(name)) and sensor is not sensors.EARLY_MSS:
                return sensor
        if sensors.S2_MOSAIC_NAME.search(names):
            return sensors.S2_MOSAIC
        platform = f"{self._get('platform')} {self._get('constellation')} {self.id}".lower()
        return SENTINEL_2 if re.search(r"sentinel.?2|\bs2[a-d]_", platform) else None

    @property
    def is_remote(self) -> bool:
        return is_url(self.base) or any(is_url(str(each["href"])) for each in self.assets.values())

    def band_keys(self) -> dict[Feature, str]:
        bands = self.sensor.bands if self.sensor else ()
        return {band: key for band in bands if (key := self._find(*band.other_names, band.name))}

    def product(self) -> Product:
        sensor, keys = self.sensor, self.band_keys()
        if sensor is None or not keys:
            return self._of_unknown_sensor()
        assets = [self._asset(band, key, self._bands(key)[0]) for band, key in keys.items()]
        if sensor is SENTINEL_2:
            assets = self._of_sentinel_2(assets, list(keys.values()))
        elif sensor in sensors.LANDSAT.values():
            assets = self._of_landsat(assets)
        key = self._find(sensor.cloud_layer)
        cloud_layer = self._asset(Feature(sensor.cloud_layer), key, {}) if key else None
        doubts = (*self.doubts, *lacking(sensor, assets))
        return Product(self.id, self.time, tuple(assets), cloud_layer, doubts, self.files)

    def _get(self, *names: str) -> Any:
        given = (self.properties.get(name) for name in names)
        return next((value for value in given if value is not None), None)

    def _find(self, *names: str) -> str | None:
        """The key of the finest image of the first of these names, as in B04_10m or SR_B4.TIF."""
        for name in names:
            pattern = re.compile(rf"{re.escape(name)}(?:_\d\dm)?(?:\.tiff?)?", re.IGNORECASE)
            if keys := list(filter(pattern.fullmatch, self.assets)):
                return min(keys)
        return None

    def _of_landsat(self, assets: list[Asset]) -> list[Asset]:
        if "_L2" in f"{self.id} {self._get('landsat:product_id')}":
            return [_usually(each, sensors.landsat_level_2(each.feature)) for each in assets]
        # Level-1 items declare the scale of radiance, and only this file has that of reflectance.
        if key := self._find("MTL.json", "MTL.txt", "MTL.xml"):
            location = self._location(key)
            mtl = landsat.parse_mtl(read_metadata(location), redact(location))
            return [each._replace(scale=landsat.scale_of(each.feature, mtl)) for each in assets]
        for asset in assets:
            if asset.scale is None and not self._declare_units([asset]):
                raise MetadataError(
                    f"{self.id} gives no scale for {asset.feature.name}, and there is no MTL file "
                    "with its bands."
                )
        return assets

    def _of_sentinel_2(self, assets: list[Asset], keys: list[str]) -> list[Asset]:
        """A catalogue's word on ESA's offset is often wrong or absent, so that is worked out."""
        gain = 1 / sensors.S2_QUANTIFICATION
        if not self._is_from_esa(assets):
            return self._of_sentinel_2_platform(assets)
        saturated = (sensors.S2_SATURATED,)
        assets = [each._replace(nodata=(*each.nodata, 0), saturated=saturated) for each in assets]
        if self._get(*_OFFSET_IS_APPLIED) is True:
            return [
                each._replace(scale=(each.scale[0], 0.0))
                if each.scale
                else _usually(each, (gain, 0))
                for each in assets
            ]
        are_whole = ["offset" in self._bands(key)[0] for key in keys]
        counts = 0 if all(are_whole) else self._esa_offset(assets)
        return [
            _usually(each, (gain, counts * gain))
            if is_whole or each.scale is None
            else each._replace(scale=(each.scale[0], counts * each.scale[0]))
            for each, is_whole in zip(assets, are_whole, strict=True)
        ]

    def _of_sentinel_2_platform(self, assets: list[Asset]) -> list[Asset]:
        """What someone else has made of ESA's product has only its bands' names for sure."""
        if not (assets[0].scale or self._declare_units(assets)):
            self.doubts.append(
                "is not ESA's own product and declares no scale, so 10,000 is taken for a "
                "reflectance of 1, with no offset"
            )
        band = self._opened(assets)
        if band and band.dtype.kind != "u":  # Where there can be negative values, 0 is a value too.
            assets = [each._replace(feature=each.feature._replace(nodata=())) for each in assets]
        return [_usually(each, (1 / sensors.S2_QUANTIFICATION, 0)) for each in assets]

    def _is_from_esa(self, assets: list[Asset]) -> bool:
        """Whether these are ESA's own counts: by the item's word, or if nothing is against it."""
        if {marker for each in assets for marker in each.nodata} - _ESA_GAPS:
            return False
        is_named = sensors.sensor_named_in(f"{self.id} {self._product_name()}") is SENTINEL_2
        is_named |= self._get(*_BASELINES[:2], *_OFFSET_IS_APPLIED) is not None
        if (is_named and assets[0].nodata) or (band := self._opened(assets)) is None:
            return is_named or not assets[0].scale
        if is_named:
            return not any(marker < 0 for marker in band.feature.nodata)
        first, last = (parse_time(self._get(f"{end}_datetime")) for end in ("start", "end"))
        is_composite = first and last and last - first > datetime.timedelta(days=1)
        is_plain = band.dtype == "uint16" and band.feature.nodata in ((), (0,))
        if is_composite or not is_plain or assets[0].scale or assets[0].is_physical(band):
            return False
        if self._offset_by_baseline() is not None or not self._offset_by_date():
            return True
        values = assets[0].some_values(band)
        return int(np.sum(values < _LEAST_WITH_OFFSET)) <= _MOST_DARK_SHARE * len(values)

    def _product_name(self) -> Any:
        return self._get("s2:product_uri", "sentinel:product_id")

    def _esa_offset(self, assets: list[Asset]) -> float:
        if (offset := self._offset_by_baseline()) is not None:
            return offset
        if (offset := self._offset_by_date()) and (
            assets[0].scale or not self._declare_units(assets)
        ):
            self.doubts.append("names no processing baseline, so its offset is taken from its date")
        return offset

    def _offset_by_baseline(self) -> float | None:
        in_name = re.search(r"_N(\d{4})_", f"{self._product_name()} {self.id}")
        offsets = map(usual_offset, (str(self._get(*_BASELINES)), in_name[1] if in_name else ""))
        return next((offset for offset in offsets if offset is not None), None)

    def _offset_by_date(self) -> float:
        return sensors.S2_OFFSET if self.time and self.time >= _FIRST_DAY_WITH_OFFSET else 0

    def _opened(self, assets: Sequence[Asset]) -> Band | None:
        """The first band that is there, as its file declares it. Reading reports any fault."""
        for asset in assets:
            try:
                return asset.stored(self.files)
            except FileNotFoundError:
                continue
            except (OSError, ValueError):
                break
        return None

    def _declare_units(self, assets: Sequence[Asset]) -> bool:
        band = self._opened(assets)
        return band is not None and assets[0].is_physical(band)

    def _of_unknown_sensor(self) -> Product:
        """Every band of every image that holds data, and any quality layer as the mask."""
        if self.not_downloaded:
            self.doubts.append(f"{LACKS} {listing(self.not_downloaded)} among its downloaded files")
        keys = [key for key, asset in self.assets.items() if is_data_image(key, asset)]
        found = side_by_side(
            lambda key: list(self._unknown_assets(key, len(keys) == 1)), keys, self.is_remote
        )
        assets = tuple(asset for each in found for asset in each)
        has_data = not all(each.feature.aside for each in assets)
        cloud_layer = next(self._cloud_layers(assets), None) if has_data else None
        return Product(self.id, self.time, assets, cloud_layer, tuple(self.doubts), self.files)

    def _unknown_assets(self, key: str, is_alone: bool) -> Iterator[Asset]:
        bands, roles = self._bands(key), self.assets[key].get("roles") or ()
        if not self.assets[key].keys() & _BAND_LISTS:
            try:
                stored = opened(self._location(key), self._grid(key), self.files)
            except ValueError as error:  # It is the image's fault, and not the item's.
                raise MetadataError(str(error)) from None
            bands = self._bands(key, [each.feature.description for each in stored], is_alone)
        for number, band in enumerate(bands, 1):
            own = str(key if len(bands) == 1 else band.get("name") or f"{key}:{number}")
            is_quality = quality_layer_named_in(key) or quality_layer_named_in(own)
            feature = Feature(
                str(band.get("common_name") or own),
                aside=_QUALITY if is_quality or _QUALITY_ROLES.intersection(roles) else None,
                other_names=(own, str(band.get("name") or own)),
                wavelength=in_nanometres(band.get("center_wavelength"), "um"),
            )
            yield self._asset(feature, key, band)._replace(number=number)

    def _cloud_layers(self, assets: Sequence[Asset]) -> Iterator[Asset]:
        """An image of its own, or else one band among an image's."""
        for key, asset in self.assets.items():
            if is_image(asset) and quality_layer_named_in(key):
                # Its file's name may tell which of several layers with this name it is.
                name = str(quality_layer_named_in(f"{key} {pure_path(asset['href']).name}"))
                if (layer := QUALITY_LAYERS[name]).meanings:
                    yield self._asset(Feature(name), key, {})._replace(number=layer.band)
        for each in assets:
            found = quality_layer_named_in(each.feature.other_names[0])
            if found and QUALITY_LAYERS[found].meanings:
                yield each._replace(feature=Feature(found), scale=None, nodata=())

    def _bands(
        self, key: str, described: Sequence[str | None] = (None,), is_alone: bool = False
    ) -> list[dict[str, Any]]:
        """What is declared of each band of an asset, without the prefixes of the extensions.

        `described` is what its file calls them, for an asset that lists none.
        """
        asset = self.assets[key]
        own = _listed_bands(asset) or [{"name": each} if each else {} for each in described]
        shared = _listed_bands({name: self.properties.get(name) for name in _BAND_LISTS[1:]})
        # The item's bands are either those of each of its assets, or those of all together.
        is_same = len(shared) == len(own) and not asset.keys() & _BAND_LISTS
        defaults = _plain({name: self.properties.get(name) for name in _INHERITED})
        bands = []
        for number, band in enumerate(own):
            named = [each for each in shared if each.get("name") == band.get("name", key)]
            given = shared[number] if is_same else next(iter(named), {})
            if not (is_same and is_alone):
                given = {k: v for k, v in given.items() if k in ("nodata", "scale", "offset")}
            bands.append(defaults | given | _plain(asset) | band)
        return bands

    def _asset(self, feature: Feature, key: str, band: Fields) -> Asset:
        is_scaled = band.keys() & {"scale", "offset"}
        scale = (float(band.get("scale", 1)), float(band.get("offset", 0))) if is_scaled else None
        if is_scaled and "scale" not in band and feature.description:
            # An offset alone says nothing of a known product's gain.
            is_sentinel = self.sensor is SENTINEL_2
            scale = (1 / sensors.S2_QUANTIFICATION, float(band["offset"])) if is_sentinel else None
        nodata = (float(band["nodata"]),) if "nodata" in band else ()
        return Asset(feature, self._location(key), scale, grid=self._grid(key), nodata=nodata)

    def _grid(self, key: str) -> Grid | None:
        fields = {**self.properties, **self.assets[key]}
        shape, transform = fields.get("proj:shape"), fields.get("proj:transform")
        crs = _crs(self.assets[key]) or _crs(self.properties)
        if not (shape and transform and crs):
            return None
        return Grid((int(shape[0]), int(shape[1])), crs, Affine(*map(float, transform[:6])))

    def _location(self, key: str) -> str:
        return location_of(self.assets[key], self.base, self.id)


def _crs(fields: Fields) -> str | None:
    epsg = fields.get("proj:epsg")
    crs = fields.get("proj:code") or (epsg and f"EPSG:{epsg}") or fields.get("proj:wkt2")
    return str(crs) if crs else None


def _plain(fields: Fields) -> dict[str, Any]:
    given = ((name, value) for name, value in fields.items() if value is not None)
    return {re.sub("^(eo|raster):", "", name): value for name, value in given}


def _listed_bands(fields: Fields) -> list[dict[str, Any]]:
    lists = [fields.get(name) or [] for name in _BAND_LISTS]
    bands: list[dict[str, Any]] = [{} for _ in range(max(map(len, lists)))]
    for listed in lists:
        for band, given in zip(bands, listed, strict=False):
            band |= _plain(given) if isinstance(given, dict) else {}
    return bands


def _usually(asset: Asset, scale: Scale) -> Asset:
    """With the scale that holds if none is declared."""
    return asset._replace(feature=asset.feature._replace(gain=scale[0], offset=scale[1]))
