"""What is known of each sensor's bands and cloud layer."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kexp_dask.io.read.scene import CLEAR, CLOUD, FILL, SHADOW


class BandFacts(NamedTuple):
    code: str
    name: str  # the common name, as in STAC, by which sensors are matched
    wavelength: float  # of its middle, in nanometres
    is_usual: bool = False  # whether it is a feature by default


class Sensor(NamedTuple):
    bands: tuple[BandFacts, ...]
    cloud_layer: str
    meanings: Callable[[], np.ndarray]  # of each 16-bit value of that layer
    other_names: dict[str, str]  # and the common name that each stands for

    def names_of(self, band: BandFacts) -> tuple[str, ...]:
        """All that a band answers to, beside its common name."""
        codes = [band.code]
        if number := re.fullmatch(r"B(\d+)", band.code):
            codes += [f"B{number[1]:0>2}", number[1], f"SR_{band.code}", f"ST_{band.code}"]
        others = [other for other, name in self.other_names.items() if name == band.name]
        return tuple(dict.fromkeys([*codes, *others]))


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


def _bands(table: str) -> tuple[BandFacts, ...]:
    """From "code:wavelength:name" entries, with a star on those that are features by default."""
    entries = (entry.split(":") for entry in table.split())
    return tuple(
        BandFacts(code, name.rstrip("*"), float(wavelength), name.endswith("*"))
        for code, wavelength, name in entries
    )


_SWIR = {"swir1": "swir16", "swir2": "swir22"}
_OF_LANDSAT = "QA_PIXEL", _qa_pixel, _SWIR | {"nir08": "nir", "lwir11": "lwir", "thermal": "lwir"}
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
    "M": Sensor(_bands("B1:550:green* B2:650:red* B3:750:rededge* B4:950:nir*"), *_OF_LANDSAT),
    "T": Sensor(_bands(_TM), *_OF_LANDSAT),
    "E": Sensor(_bands(f"{_TM} B8:710:pan"), *_OF_LANDSAT),
    "O": Sensor(_bands(_OLI), *_OF_LANDSAT),
    "C": Sensor(_bands(f"{_OLI} B10:10895:lwir B11:12005:lwir12"), *_OF_LANDSAT),
}
# The gain and offset of Collection 2, Level-2.
LANDSAT_REFLECTANCE, LANDSAT_KELVIN = (2.75e-5, -0.2), (0.00341802, 149.0)

# In the order of the band_id in its metadata.
SENTINEL_2 = Sensor(
    _bands(
        "B1:443:coastal B2:490:blue* B3:560:green* B4:665:red* B5:705:rededge1* B6:740:rededge2* "
        "B7:783:rededge3* B8:842:nir* B8A:865:nir08* B9:945:nir09 B10:1375:cirrus "
        "B11:1610:swir16* B12:2190:swir22*"
    ),
    "SCL",
    _scl,
    _SWIR,
)
# Reflectance is (DN + offset)/quantification, and the offset is 0 before this baseline.
S2_QUANTIFICATION, S2_OFFSET, S2_OFFSET_BASELINE = 10_000, -1000, 4.0

NODATA = 0  # in all of them


def landsat_sensor(product_id: str) -> Sensor | None:
    """The sensor of a product of Landsat 4 to 9, from a name such as LC08_L2SP_..."""
    found = re.match(r"L([MTEOC])0([4-9])_L[12]", product_id)
    if found is None or (found[1] == "T" and int(found[2]) > 5):
        return None
    return LANDSAT[found[1]]
