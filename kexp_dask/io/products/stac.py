"""STAC items, from version 0.7 to 1.1.

Only a few fields are needed, and they are read as plain JSON, so that no link is followed but an
asset's. A catalogue's word on Sentinel-2's offset is often wrong or absent, so that is worked out.
"""

import datetime
import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

from affine import Affine

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.io.feature import Feature
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.products import landsat, sensors
from kexp_dask.io.products.folders import read_metadata
from kexp_dask.io.products.metadata import MOST_STAC_BYTES, MetadataError, parse_json, parsing
from kexp_dask.io.products.product import LACKS, Asset, Product, parse_time
from kexp_dask.io.products.sensors import SENTINEL_2, Sensor
from kexp_dask.io.products.sentinel2 import usual_offset
from kexp_dask.io.read.raster import bands_of
from kexp_dask.io.storage.access import options_for
from kexp_dask.io.storage.locations import absolute, check_file, is_url, redact, suffix_of
from kexp_dask.io.wavelengths import in_nanometres

Fields = Mapping[str, Any]

_NOUN = "a STAC item or item collection"
_IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2")
_PICTURES = ("visual", "visual-jp2", "overview", "preview", "thumbnail")
_NOT_DOWNLOADED = "kexp:not_downloaded"
_REMOTE = re.compile(r"(?:https?|s3a?|gs|gcs|az|abfss?)://", re.IGNORECASE)
_FIRST_DAY_WITH_OFFSET = datetime.datetime(2022, 1, 25)


def open_stac(path: str) -> list[Product]:
    if not is_url(path):
        check_file(path)
    raw = read_metadata(absolute(path), MOST_STAC_BYTES)
    with parsing(redact(path), _NOUN):
        document = parse_json(raw)
    return from_items(document, absolute(path), redact(path))


def from_items(document: Any, base: str, where: str) -> list[Product]:
    """`document` is an item, a collection or a list of them, whose links start from `base`."""
    with parsing(where, _NOUN):
        is_list = isinstance(document, list)
        items = document if is_list else document.get("features", [document])
        if not items:
            raise MetadataError(f"{where} holds no items.")
        if not is_list and any(link.get("rel") == "next" for link in document.get("links", ())):
            warnings.warn(
                f"{where} is one page of a search, and only its {len(items)} items are read.",
                stacklevel=2,
            )
        items = [_as_downloaded(items[0], base)] if len(items) == 1 else items
        return [_Item(item, base).product() for item in items]


def _as_downloaded(item: Fields, base: str) -> Fields:
    """If some bands have local links, or lie beside the item, it is read from local files alone."""
    if is_url(base) or not Path(base).is_file():
        return item
    folder, name = Path(base).parent, str(item["id"])
    is_its_folder = folder.name == name or len(list(folder.glob("*.json"))) == 1
    remote = {key: asset for key, asset in item["assets"].items() if is_url(str(asset["href"]))}
    files = {key: posixpath.basename(urlsplit(asset["href"]).path) for key, asset in remote.items()}
    beside = {
        key: {**remote[key], "href": f"./{file}", "alternate": {}}
        for key, file in files.items()
        if (is_its_folder or name in file) and (folder / file).is_file()
    }
    here = beside | {key: asset for key, asset in item["assets"].items() if key not in remote}
    bands = set(_Item(item, base).band_keys().values()) - {None}
    if not any(key in bands if bands else _is_data_image(key, here[key]) for key in here):
        return item
    left = [key for key, asset in remote.items() if key not in here and _is_data_image(key, asset)]
    return {**item, "assets": here, _NOT_DOWNLOADED: left}


def _is_data_image(key: str, asset: Fields) -> bool:
    kind, roles = str(asset.get("type")), asset.get("roles") or ["data"]
    is_image = "tiff" in kind or "jp2" in kind or suffix_of(asset["href"]) in _IMAGE_SUFFIXES
    is_data = "data" in roles or "reflectance" in roles
    return is_image and is_data and key not in _PICTURES


class _Item:
    def __init__(self, item: Fields, base: str) -> None:
        self.assets: Mapping[str, Fields] = item["assets"]
        self.properties: Fields = item["properties"]
        self.id, self.base = str(item["id"]), base
        self.time = parse_time(self.properties.get("datetime") or self._get("start_datetime"))
        self.not_downloaded: list[str] = item.get(_NOT_DOWNLOADED, [])
        self.doubts: list[str] = []

    @cached_property
    def sensor(self) -> Sensor | None:
        names = self.id, str(self._get("landsat:product_id"))
        sensor = next(filter(None, map(sensors.landsat_sensor, names)), None)
        platform = f"{self._get('platform')} {self._get('constellation')} {self.id}".lower()
        return sensor or (SENTINEL_2 if re.search(r"sentinel.?2|\bs2[a-d]_", platform) else None)

    def band_keys(self) -> dict[Feature, str | None]:
        bands = self.sensor.bands if self.sensor else ()
        return {band: self._find([band.name, *band.other_names]) for band in bands}

    def product(self) -> Product:
        sensor, keys = self.sensor, self.band_keys()
        if sensor is None or not any(keys.values()):
            if self.not_downloaded:
                self.doubts.append(
                    f"{LACKS} {listing(self.not_downloaded)} among its downloaded files"
                )
            unknown = tuple(self._unknown_assets())
            return Product(self.id, self.time, unknown, doubts=tuple(self.doubts))

        mtl = None if sensor is SENTINEL_2 or "_L2" in self.id else self._mtl()
        assets = [
            self._placed(Asset(band, None, self._scale(sensor, band, key, mtl)), key)
            for band, key in keys.items()
            if key
        ]
        if lacking := [band.name for band, key in keys.items() if not (band.aside or key)]:
            self.doubts.append(f"{LACKS} the usual bands {listing(lacking)}")
        key = self._find([sensor.cloud_layer])
        cloud_layer = self._placed(Asset(Feature(sensor.cloud_layer), None), key) if key else None
        return Product(self.id, self.time, tuple(assets), sensor, cloud_layer, tuple(self.doubts))

    def _get(self, *names: str) -> Any:
        return next((self.properties[name] for name in names if name in self.properties), None)

    def _find(self, names: list[str]) -> str | None:
        """The key of the finest image of one of these names, as in red, B04_10m or SR_B4.TIF."""
        pattern = rf"(?:{'|'.join(map(re.escape, names))})(?:_\d\dm)?(?:\.tiff?)?"
        return min((key for key in self.assets if re.fullmatch(pattern, key, re.I)), default=None)

    def _scale(self, sensor: Sensor, band: Feature, key: str, mtl: Any) -> tuple[float, float]:
        declared = _band_fields(self.assets[key])[0]
        gain, offset = declared.get("scale"), declared.get("offset")
        if sensor is SENTINEL_2:
            gain = float(gain or 1 / sensors.S2_QUANTIFICATION)
            if self._get("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied") is True:
                return gain, 0.0
            return gain, self._sentinel_offset() * gain if offset is None else float(offset)
        if mtl is not None:
            return landsat.scale_of(band, mtl)
        if gain is not None:
            return float(gain), float(offset or 0)
        if "_L2" not in self.id:
            raise MetadataError(
                f"{self.id} gives no scale for {key}, and there is no MTL file with its bands."
            )
        return sensors.LANDSAT_KELVIN if band.name == "lwir" else sensors.LANDSAT_REFLECTANCE

    def _sentinel_offset(self) -> float:
        names = "s2:processing_baseline", "sentinel:processing_baseline", "processing:version"
        uri = f"{self._get('s2:product_uri', 'sentinel:product_id')} {self.id}"
        in_name = re.search(r"_N(\d\d)(\d\d)_", uri)
        if baseline := self._get(*names) or (in_name and f"{in_name[1]}.{in_name[2]}"):
            return usual_offset(baseline)
        if self.time is None or self.time < _FIRST_DAY_WITH_OFFSET:
            return 0
        self.doubts.append("names no processing baseline, so its offset is taken from its date")
        return sensors.S2_OFFSET

    def _mtl(self) -> Any:
        if (key := self._find(["MTL.json", "MTL.txt", "MTL.xml"])) is None:
            return None
        location = self._location(self.assets[key])
        return landsat.parse_mtl(read_metadata(location), redact(location))

    def _unknown_assets(self) -> Iterator[Asset]:
        """Of a sensor that has no table: every band of every image that holds data."""
        for key, asset in self.assets.items():
            if not _is_data_image(key, asset):
                continue
            bands = _band_fields(asset)
            if not asset.keys() & {"bands", "eo:bands", "raster:bands"}:
                bands = [
                    {"name": each.feature.description}
                    for each in bands_of(self._location(asset), is_trusted=False)
                ]
            for number, band in enumerate(bands, 1):
                own = key if len(bands) == 1 else band.get("name") or f"{key}:{number}"
                scale = float(band.get("scale", 1)), float(band.get("offset", 0))
                nodata = band.get("nodata")
                feature = Feature(
                    str(band.get("common_name") or own),
                    other_names=(str(own), str(band.get("name") or own)),
                    nodata=() if nodata is None else (float(nodata),),
                    wavelength=in_nanometres(band.get("center_wavelength"), "um"),
                )
                is_scaled = band.keys() & {"scale", "offset"}
                yield self._placed(Asset(feature, None, scale if is_scaled else None, number), key)

    def _placed(self, described: Asset, key: str) -> Asset:
        fields = {**self.properties, **self.assets[key]}
        shape, transform = fields.get("proj:shape"), fields.get("proj:transform")
        epsg = fields.get("proj:epsg")
        crs = fields.get("proj:code") or (epsg and f"EPSG:{epsg}") or fields.get("proj:wkt2")
        grid = None
        if shape and transform and crs:
            affine = Affine(*map(float, transform[:6]))
            grid = Grid((int(shape[0]), int(shape[1])), str(crs), affine)
        return described._replace(location=self._location(self.assets[key]), grid=grid)

    def _location(self, asset: Fields) -> str:
        href = str(asset["href"])
        if options_for("s3://").get("requester_pays"):
            href = str(asset.get("alternate", {}).get("s3", {}).get("href", href))
        is_relative = not re.match(r"/|\\|\w+:", href)
        if is_url(self.base) and self.base.startswith("http") and not re.match(r"\w+:", href):
            href = urljoin(self.base, href)
        elif is_relative and is_url(self.base):
            scheme, _, inner = self.base.partition("://")
            href = f"{scheme}://{posixpath.normpath(posixpath.join(inner, '..', href))}"
        elif is_relative:
            href = absolute(Path(self.base).parent / href)
        # What comes from a server may not send us to this machine's files, or to GDAL's drivers.
        is_allowed = _REMOTE.match(href) or not (is_url(href) or is_url(self.base))
        if not is_allowed or is_gdal_name(href) or "::" in href.partition("?")[0]:
            raise MetadataError(f"The item {self.id} points at {redact(href)}, which is refused.")
        return href


def _band_fields(asset: Fields) -> list[dict[str, Any]]:
    """What an asset says of each of its bands, without the prefixes of the extensions."""
    lists = [asset.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
    bands = []
    for number in range(max(1, *map(len, lists))):
        parts = [asset, *(each[number] for each in lists if number < len(each))]
        fields = {k: v for part in parts if isinstance(part, dict) for k, v in part.items()}
        bands.append({re.sub("^(eo|raster):", "", name): value for name, value in fields.items()})
    return bands
