"""What is known of each sensor's bands and cloud layer."""

import re
from typing import NamedTuple

import numpy as np

from kexp_dask.io.feature import UNUSUAL, Feature
from kexp_dask.io.products.quality import QUALITY_LAYERS


class Sensor(NamedTuple):
    # Each has STAC's common name, by which sensors are matched, and its code as a description.
    # Its nodata and scale hold only where a product and its files declare none.
    bands: tuple[Feature, ...]
    cloud_layer: str  # among the QUALITY_LAYERS

    def meanings(self) -> np.ndarray:
        """Of each 16-bit value of the cloud layer."""
        meanings = QUALITY_LAYERS[self.cloud_layer].meanings
        assert meanings is not None
        return meanings()


def _bands(table: str, aliases: dict[str, str], nodata: int = 0) -> tuple[Feature, ...]:
    """From "code:wavelength:name" entries, with a star on those that are features by default."""
    bands = []
    for code, wavelength, starred in (entry.split(":") for entry in table.split()):
        name, others = starred.rstrip("*"), [code]
        if number := re.fullmatch(r"B(\d+)", code):
            others += [f"B{number[1]:0>2}", number[1], f"SR_{code}", f"ST_{code}"]
        others += [alias for alias, meant in aliases.items() if meant == name]
        band = Feature(name, code, None if "*" in starred else UNUSUAL, (nodata,))
        units = None if name.startswith("lwir") else "reflectance"
        names = tuple(dict.fromkeys(others))
        bands.append(band._replace(other_names=names, wavelength=float(wavelength), units=units))
    return tuple(bands)


def _scaled(bands: tuple[Feature, ...]) -> tuple[Feature, ...]:
    """In ten thousandths of reflectance, and hundredths of a degree Celsius."""
    return tuple(band._replace(gain=1e-4 if band.units else 0.01) for band in bands)


def _landsat(table: str, aliases: dict[str, str] | None = None) -> Sensor:
    return Sensor(_bands(table, aliases or _OF_LANDSAT), "QA_PIXEL")


_SWIR = {"swir1": "swir16", "swir2": "swir22"}
_OF_LANDSAT = _SWIR | {"nir08": "nir", "lwir11": "lwir", "thermal": "lwir"}
_OF_MSS = {"nir08": "rededge", "nir09": "nir"}  # as STAC catalogues call them
_TM = (
    "B1:485:blue* B2:560:green* B3:660:red* B4:830:nir* B5:1650:swir16* B6:11450:lwir "
    "B7:2215:swir22*"
)
_OLI = (
    "B1:443:coastal B2:482:blue* B3:561:green* B4:655:red* B5:865:nir* B6:1609:swir16* "
    "B7:2201:swir22* B8:590:pan B9:1373:cirrus"
)

# By the letter after L in a product's name; T is TM up to Landsat 5.
LANDSAT = {
    "M": _landsat("B1:550:green* B2:650:red* B3:750:rededge* B4:950:nir*", _OF_MSS),
    "T": _landsat(_TM),
    "E": _landsat(f"{_TM} B8:710:pan"),
    "O": _landsat(_OLI),
    "C": _landsat(f"{_OLI} B10:10895:lwir B11:12005:lwir12"),
}
# Landsat 1 to 3 numbered the same bands from 4.
EARLY_MSS = _landsat("B4:550:green* B5:650:red* B6:750:rededge* B7:950:nir*", _OF_MSS)

# In the order of the band_id in its metadata.
SENTINEL_2 = Sensor(
    _bands(
        "B1:443:coastal B2:490:blue* B3:560:green* B4:665:red* B5:705:rededge1* B6:740:rededge2* "
        "B7:783:rededge3* B8:842:nir* B8A:865:nir08* B9:945:nir09 B10:1375:cirrus "
        "B11:1610:swir16* B12:2190:swir22*",
        _SWIR,
    ),
    "SCL",
)
# Reflectance is (DN + offset)/quantification, and the offset is 0 before this baseline.
S2_QUANTIFICATION, S2_OFFSET, S2_OFFSET_BASELINE = 10_000, -1000, 4
S2_SATURATED = 65535
# Copernicus's cloudless mosaics, which have no offset.
S2_MOSAIC = Sensor(
    _scaled(_bands("B2:490:blue* B3:560:green* B4:665:red* B8:842:nir*", {}, -32768)), "SCL"
)
S2_MOSAIC_NAME = re.compile(r"Sentinel-2_mosaic_\d{4}|sentinel-2-global-mosaics|S2MSI_L3__MC")

# NASA's Harmonized Landsat Sentinel-2. Its usual bands are the six that both satellites have, and
# it is B8A, not B8, that it adjusts to match Landsat's near infrared.
_L30 = _bands(
    "B1:443:coastal B2:482:blue* B3:561:green* B4:655:red* B5:865:nir* B6:1609:swir16* "
    "B7:2201:swir22* B9:1373:cirrus B10:10895:lwir B11:12005:lwir12",
    _OF_LANDSAT,
    -9999,
)
_S30 = _bands(
    "B1:443:coastal B2:482:blue* B3:561:green* B4:655:red* B5:705:rededge1 B6:740:rededge2 "
    "B7:783:rededge3 B8:842:nir_broad B8A:865:nir* B9:945:nir09 B10:1375:cirrus "
    "B11:1609:swir16* B12:2201:swir22*",
    _SWIR | {"nir08": "nir", "nir": "nir_broad"},  # as Sentinel-2 itself has them
    -9999,
)
HLS = {"L30": Sensor(_scaled(_L30), "Fmask"), "S30": Sensor(_scaled(_S30), "Fmask")}

# A product's id, a tile of Analysis Ready Data or Earth Engine's id; or else an older scene's id.
_LANDSAT_NAME = re.compile(
    r"(?<![a-z0-9])L([MTEOC])(?:0([1-9])_(?:L[12][a-z]{2}_|CU_|AK_|HI_)?\d{6}_\d{8}"
    r"|([1-9])\d{13}[a-z]{3}\d\d)",
    re.IGNORECASE,
)
# A product's name, a granule's or a STAC item's; or an image's, which has its tile and time.
_SENTINEL_2_NAME = re.compile(
    r"(?<![a-z0-9])(?:S2[A-D]_(?:MSIL[12][AC]|OPER_|USER_|T?\d\d?[a-z]{3}_\d{8})"
    r"|T\d\d[a-z]{3}_(?:A\d{6}_)?\d{8}T\d{6}(?:_B[018][\dA]|_SCL|_AOT|_WVP|$))",
    re.IGNORECASE,
)
HLS_NAME = re.compile(r"(?<![a-z0-9])HLS2?[._-]?([LS]30)(?![a-z0-9])", re.IGNORECASE)
# Words that suggest a sensor without proving it, for those that number their bands differently.
_HINTS = {
    "Landsat 4-7": r"(?:landsat[ _-]?|l[te]?0?)[457]",
    "Landsat 8-9": r"(?:landsat[ _-]?|l[co]?0?)[89]|l30",
    "Sentinel-2": r"(?:sentinel[ _-]?|s)2[a-d]?|s30|t\d\d[c-x][a-z]{2}",
}


def sensor_hinted_in(path: str) -> str | None:
    """By the file's name, or else by the nearest folder's."""
    for part in reversed(path.lower().split("/")):
        for sensor, words in _HINTS.items():
            if re.search(rf"(?<![a-z0-9])(?:{words})(?![a-z0-9])", part):
                return sensor
    return None


def landsat_sensor(product_id: str) -> Sensor | None:
    """The sensor of a Landsat product, from a name such as LC08_L2SP_..."""
    found = re.match(r"L([MTEOC])0([1-9])_L[12]", product_id)
    return found and _of_landsat(found[1], int(found[2]))


def landsat_level_2(band: Feature) -> tuple[float, float]:
    """The gain and offset of Collection 2, for kelvin or for reflectance."""
    return (0.00341802, 149.0) if band.name == "lwir" else (2.75e-5, -0.2)


def sensor_named_in(file_name: str) -> Sensor | None:
    """The sensor whose codes a band's file has, if its name shows that for sure."""
    if found := HLS_NAME.search(file_name):
        return HLS[found[1].upper()]
    if found := _LANDSAT_NAME.search(file_name):
        return _of_landsat(found[1].upper(), int(found[2] or found[3]))
    return SENTINEL_2 if _SENTINEL_2_NAME.search(file_name) else None


def _of_landsat(letter: str, satellite: int) -> Sensor | None:
    if satellite < 4:
        return EARLY_MSS if letter == "M" else None
    return None if letter == "T" and satellite > 5 else LANDSAT[letter]
