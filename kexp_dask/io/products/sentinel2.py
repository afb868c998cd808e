"""Sentinel-2 in the SAFE format, Level-1C and Level-2A."""

import re
from xml.etree.ElementTree import Element

from kexp_dask.io.feature import Feature
from kexp_dask.io.products import sensors
from kexp_dask.io.products.folders import Folder
from kexp_dask.io.products.metadata import parse_xml, parsing
from kexp_dask.io.products.product import Asset, Product, parse_time
from kexp_dask.io.products.sensors import SENTINEL_2
from kexp_dask.io.read.formats import is_there

_IMAGE = re.compile(r"_(?:B0?(\d{1,2}A?)|(SCL))(?:_(\d\d)m)?$")
_SUFFIXES = (".jp2", ".tif")


def open_safe(folder: Folder, name: str) -> Product:
    where, raw = folder.describe(name), folder.read(name)
    with parsing(where, "the metadata of a Sentinel-2 product"):
        root = parse_xml(raw)
        images = _images(root)
        if not images:
            raise ValueError("it lists no images")
        tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
        gain = 1 / float(_text(root, *tags))
        offsets = {
            int(each.attrib["band_id"]): float(each.text or "")
            for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
            for each in root.iter(tag)
        }
        usual = usual_offset(root.findtext(".//PROCESSING_BASELINE") or "") or 0
        special = _special_values(root)
        assets = [
            Asset(
                band,
                _locate(folder, images.get(str(band.description), [])),
                (gain, offsets.get(band_id, usual) * gain),
                nodata=(special.get("NODATA", 0),),
                saturated=(special.get("SATURATED", sensors.S2_SATURATED),),
            )
            for band_id, band in enumerate(SENTINEL_2.bands)
            if not band.aside or band.description in images
        ]
        cloud_layer = Asset(Feature("SCL"), _locate(folder, images.get("SCL", [])))
        title = root.findtext(".//PRODUCT_URI") or where
        time = parse_time(_text(root, "PRODUCT_START_TIME"))
    return Product(title.strip().removesuffix(".SAFE"), time, tuple(assets), cloud_layer)


def usual_offset(baseline: str) -> float | None:
    """What is added to the counts of one of ESA's baselines. Old dates have new baselines too.

    Sen2Cor gives 99.99 to what it makes on anyone else's machine, which tells nothing.
    """
    if (
        not (found := re.fullmatch(r"N?(\d\d?)(?:\.\d+|\d\d)?", baseline.strip()))
        or found[1] == "99"
    ):
        return None
    return sensors.S2_OFFSET if int(found[1]) >= sensors.S2_OFFSET_BASELINE else 0


def _special_values(root: Element) -> dict[str, float]:
    return {
        _text(each, "SPECIAL_VALUE_TEXT"): float(_text(each, "SPECIAL_VALUE_INDEX"))
        for each in root.iter("Special_Values")
    }


def _text(root: Element, *tags: str) -> str:
    for tag in tags:
        if text := root.findtext(f".//{tag}"):
            return text.strip()
    raise KeyError(tags[0])


def _images(root: Element) -> dict[str, list[str]]:
    """The files of each band without their suffix, finest first."""
    names = [(each.text or "").strip() for each in root.iter() if each.tag.startswith("IMAGE_FILE")]
    found = [(match, name) for name in names if (match := _IMAGE.search(name))]
    images: dict[str, list[str]] = {}
    for match, name in sorted(found, key=lambda pair: pair[0][3] or ""):
        images.setdefault(match[2] or f"B{match[1]}", []).append(name)
    return images


def _locate(folder: Folder, names: list[str]) -> str | None:
    """The finest image. Its suffix is not taken from the metadata, which converters leave be."""
    options = [place for name in names[:1] for s in _SUFFIXES if (place := folder.locate(name + s))]
    present = (place for place in options if folder.members is not None or is_there(place))
    return next(present, options[0] if options else None)
