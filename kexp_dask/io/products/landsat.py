"""Landsat Collection 2, from its MTL file in any of its three forms."""

import math
from collections.abc import Mapping
from typing import Any

from kexp_dask.io.feature import Feature
from kexp_dask.io.products.folders import Folder
from kexp_dask.io.products.metadata import MetadataError, parse_json, parse_odl, parse_xml, parsing
from kexp_dask.io.products.product import Asset, Product, parse_time
from kexp_dask.io.products.sensors import landsat_sensor

Groups = Mapping[str, Mapping[str, Any]]

_ROOT = "LANDSAT_METADATA_FILE"


def open_landsat(folder: Folder, name: str) -> Product:
    where, raw = folder.describe(name), folder.read(name)
    with parsing(where, "a Landsat MTL file"):
        groups = parse_mtl(raw, where)
        contents, image = groups["PRODUCT_CONTENTS"], groups["IMAGE_ATTRIBUTES"]
        title = str(contents["LANDSAT_PRODUCT_ID"])
        if (sensor := landsat_sensor(title)) is None:
            raise MetadataError(
                f"{where} is of {title}, which has no optical bands. Name its band files instead."
            )
        assets = []
        for band in sensor.bands:
            key = _key(band, contents, "FILE_NAME")
            if key or not band.aside:
                location = key and folder.locate(contents[f"FILE_NAME_{key}"])
                scale = scale_of(band, groups) if key else (1, 0)
                assets.append(Asset(band, location, scale, nodata=band.nodata))
        quality = contents.get("FILE_NAME_QUALITY_L1_PIXEL")
        cloud_layer = Asset(Feature(sensor.cloud_layer), quality and folder.locate(quality))
        time = parse_time(f"{image['DATE_ACQUIRED']}T{image.get('SCENE_CENTER_TIME', '00:00')}")
    return Product(title, time, tuple(assets), cloud_layer)


def parse_mtl(raw: bytes, where: str) -> Groups:
    start = raw.lstrip(b"\xef\xbb\xbf \t\r\n")[:1]
    if start == b"<":
        root = parse_xml(raw)
        document = {root.tag: {group.tag: {e.tag: e.text for e in group} for group in root}}
    else:
        document = parse_json(raw) if start == b"{" else parse_odl(raw)
    if "L1_METADATA_FILE" in document:
        raise MetadataError(
            f"{where} is of a Landsat product from before Collection 2. Name its band files "
            "instead, or download the scene again."
        )
    return document[_ROOT]


def scale_of(band: Feature, groups: Groups) -> tuple[float, float]:
    """The gain and offset that give reflectance, or for a thermal band kelvin or radiance."""
    is_thermal = band.name.startswith("lwir")
    # A Level-2 file repeats the names of Level-1 in groups of their own.
    if str(groups["PRODUCT_CONTENTS"]["PROCESSING_LEVEL"]).startswith("L2"):
        quantity = "TEMPERATURE" if is_thermal else "REFLECTANCE"
        group, sun = groups[f"LEVEL2_SURFACE_{quantity}_PARAMETERS"], 1.0
    else:
        quantity = "RADIANCE" if is_thermal else "REFLECTANCE"
        group = groups["LEVEL1_RADIOMETRIC_RESCALING"]
        elevation = float(groups["IMAGE_ATTRIBUTES"]["SUN_ELEVATION"])
        sun = math.sin(math.radians(elevation)) if elevation > 0 and not is_thermal else 1.0
    key = _key(band, group, f"{quantity}_MULT") or band.description
    return float(group[f"{quantity}_MULT_{key}"]) / sun, float(group[f"{quantity}_ADD_{key}"]) / sun


def _key(band: Feature, group: Mapping[str, Any], prefix: str) -> str | None:
    number = str(band.description)[1:]
    keys = f"BAND_{number}", f"BAND_ST_{band.description}", f"BAND_{number}_VCID_1"
    return next((key for key in keys if f"{prefix}_{key}" in group), None)
