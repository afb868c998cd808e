"""The quality layers that come with imagery: how each is known, and what its values mean."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kexp_dask.io.feature import CLEAR, CLOUD, FILL, SHADOW

# CLEAR, SHADOW, CLOUD or FILL for each value of a layer, once that is cast to uint16.
Meanings = Callable[[], np.ndarray]


class QualityLayer(NamedTuple):
    pattern: re.Pattern[str]  # to search for in a file's name or a band's description
    band: int
    meanings: Meanings | None  # None if it does not tell where clouds are


def _meanings(
    fill: Sequence[int] = (),
    cloud: Sequence[int] = (),
    shadow: Sequence[int] = (),
    fill_bits: int = 0,
    cloud_bits: int = 0,
    shadow_bits: int = 0,
) -> np.ndarray:
    value = np.arange(2**16)
    kinds = (fill, fill_bits), (cloud, cloud_bits), (shadow, shadow_bits)
    marks = [np.isin(value, classes) | (value & bits != 0) for classes, bits in kinds]
    return np.select(marks, [FILL, CLOUD, SHADOW], CLEAR).astype(np.uint8)


def _layer(words: str, **marks: Sequence[int] | int) -> QualityLayer:
    pattern = re.compile(rf"(?<![a-z0-9])(?:{words})(?![a-z0-9])", re.IGNORECASE)
    return QualityLayer(pattern, 1, partial(_meanings, **marks) if marks else None)  # type: ignore[arg-type]


_MINUS_ONE = (255, 65535)  # as a byte without a sign, and with one
# Snow is kept wherever a layer tells it from cloud. The first layer that matches holds.
QUALITY_LAYERS = {
    # Landsat Collection 2. Bits 1 to 3 are dilated cloud, cirrus and cloud.
    "QA_PIXEL": _layer("qa_pixel", fill_bits=0b1, cloud_bits=0b1110, shadow_bits=0b10000),
    # Landsat Collection 1.
    "pixel_qa": _layer("pixel_?qa", fill_bits=0b1, cloud_bits=0b100000, shadow_bits=0b1000),
    # Sentinel-2. 1 is defective, and 10 cirrus.
    "SCL": _layer("scl", fill=(0, 1), cloud=(8, 9, 10), shadow=(3,)),
    "QA60": _layer("qa60", cloud_bits=0b11 << 10),
    # Three layers share a name: Digital Earth Australia's, the Fmask program's own, and HLS's.
    "oa_fmask": _layer(r"oa_fmask|ga_(?:ls|s2)\w+_3.*_fmask", fill=(0,), cloud=(2,), shadow=(3,)),
    "Fmask4": _layer("fmask4|cfmask", fill=(255,), cloud=(4,), shadow=(2,)),
    # Bit 1 is cloud, and bit 2 lies next to cloud or shadow.
    "Fmask": _layer("fmask", fill=(255,), cloud_bits=0b110, shadow_bits=0b1000),
    # Planet. Its first band is 1 where there is no cloud, haze, shadow or snow.
    "udm2": _layer("udm2", cloud=(0,)),
    "VIIRS pixel reliability": _layer(
        r"v(?:np|j\d)13.*pixel[ _]reliability",
        fill=(252, 65532, *_MINUS_ONE),
        cloud=(9,),
        shadow=(7,),
    ),
    "MODIS pixel reliability": _layer(
        "(?:pixel[ _]?)?reliability|summaryqa", fill=_MINUS_ONE, cloud=(3,)
    ),
    "QA_RADSAT": _layer("qa_radsat|radsat_?qa"),
    "aerosol": _layer("qa_aerosol|aerosol_qa|sr_aerosol|atmos_opacity"),
    "angles": _layer("[sv][za]a|(?:solar|sun|view|sensor)[ _]?(?:zenith|azimuth)"),
    "cloud probability": _layer("cldprb|snwprb|msk_[a-z]{6}"),
    "udm": _layer("udm"),
    "BQA": _layer("bqa"),
    "QA": _layer("qa|vi[ _]quality|detailedqa|qc_(?:day|night|[25][05]0m)|state_(?:1km|500m)"),
}


def quality_layer_named_in(text: str) -> str | None:
    """The key in QUALITY_LAYERS of the layer that a file's name or a band's description shows."""
    return next((key for key, layer in QUALITY_LAYERS.items() if layer.pattern.search(text)), None)
