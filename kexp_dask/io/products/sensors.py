"""What is known of each sensor's bands and cloud layer."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kexp_dask.io.feature import UNUSUAL, Feature
from kexp_dask.io.read.scene import CLEAR, CLOUD, FILL, SHADOW

NODATA = 0  # in all of them


class Sensor(NamedTuple):
    # Each has STAC's common name, by which sensors are matched, and its code as a description.
    bands: tuple[Feature, ...]
    cloud_layer: str
    meanings: Callable[[], np.ndarray]  # of each 16-bit value of that layer


def _qa_pixel() -> np.ndarray:
    """Bit 0 is fill; 1 to 3 dilated cloud, cirrus and cloud; 4 shadow, which may be "clear" too."""
    value = np.arange(2**16)
    marks = [value & bits != 0 for bits in (0b1, 0b1110, 0b10000)]
    return np.select(marks, [FILL, CLOUD, SHADOW], CLEAR).astype(np.uint8)


def _scl() -> np.ndarray:
    """0 is nodata and 1 defective; 8 and 9 are cloud, and 10 cirrus; 3 is cloud shadow."""
    value = np.arange(2**16)
    marks = [np.isin(value, classes) for classes in ((0, 1), (8, 9, 10), (3,))]
    return np.select(marks, [FILL, CLOUD, SHADOW], CLEAR).astype(np.uint8)


def _bands(table: str, aliases: dict[str, str]) -> tuple[Feature, ...]:
    """From "code:wavelength:name" entries, with a star on those that are features by default."""
    bands = []
    for code, wavelength, starred in (entry.split(":") for entry in table.split()):
        name, others = starred.rstrip("*"), [code]
        if number := re.fullmatch(r"B(\d+)", code):
            others += [f"B{number[1]:0>2}", number[1], f"SR_{code}", f"ST_{code}"]
        others += [alias for alias, meant in aliases.items() if meant == name]
        band = Feature(name, code, None if "*" in starred else UNUSUAL, (NODATA,))
        units = None if name.startswith("lwir") else "reflectance"
        names = tuple(dict.fromkeys(others))
        bands.append(band._replace(other_names=names, wavelength=float(wavelength), units=units))
    return tuple(bands)


def _landsat(table: str) -> Sensor:
    aliases = _SWIR | {"nir08": "nir", "lwir11": "lwir", "thermal": "lwir"}
    return Sensor(_bands(table, aliases), "QA_PIXEL", _qa_pixel)


_SWIR = {"swir1": "swir16", "swir2": "swir22"}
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
    "M": _landsat("B1:550:green* B2:650:red* B3:750:rededge* B4:950:nir*"),
    "T": _landsat(_TM),
    "E": _landsat(f"{_TM} B8:710:pan"),
    "O": _landsat(_OLI),
    "C": _landsat(f"{_OLI} B10:10895:lwir B11:12005:lwir12"),
}
# The gain and offset of Collection 2, Level-2.
LANDSAT_REFLECTANCE, LANDSAT_KELVIN = (2.75e-5, -0.2), (0.00341802, 149.0)

# In the order of the band_id in its metadata.
SENTINEL_2 = Sensor(
    _bands(
        "B1:443:coastal B2:490:blue* B3:560:green* B4:665:red* B5:705:rededge1* B6:740:rededge2* "
        "B7:783:rededge3* B8:842:nir* B8A:865:nir08* B9:945:nir09 B10:1375:cirrus "
        "B11:1610:swir16* B12:2190:swir22*",
        _SWIR,
    ),
    "SCL",
    _scl,
)
# Reflectance is (DN + offset)/quantification, and the offset is 0 before this baseline.
S2_QUANTIFICATION, S2_OFFSET, S2_OFFSET_BASELINE = 10_000, -1000, 4.0


def landsat_sensor(product_id: str) -> Sensor | None:
    """The sensor of a product of Landsat 4 to 9, from a name such as LC08_L2SP_..."""
    found = re.match(r"L([MTEOC])0([4-9])_L[12]", product_id)
    if found is None or (found[1] == "T" and int(found[2]) > 5):
        return None
    return LANDSAT[found[1]]
