"""What a band measures, by which bands of different sensors are told apart and matched."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from kexp_dask._messages import listing
from kexp_dask.inputs.metadata.features import labels_of, locate
from kexp_dask.io.feature import Feature

# STAC's common names, each with its usual wavelength in nanometres and its other spellings.
_COMMON = {
    "coastal": (443, "coastalaerosol"),
    "blue": (482, ""),
    "green": (560, ""),
    "red": (660, ""),
    "rededge1": (705, ""),
    "rededge2": (740, ""),
    "rededge3": (783, ""),
    "nir": (842, "nearinfrared nirbroad nir1"),
    "nir08": (865, "nirnarrow narrownir"),
    "nir09": (945, "watervapor watervapour"),
    "cirrus": (1375, ""),
    "swir16": (1610, "swir1"),
    "swir22": (2200, "swir2"),
    "lwir": (10900, "lwir11 tirs1"),
    "lwir12": (12000, "tirs2"),
}
_SPELT = {word: name for name, (_, more) in _COMMON.items() for word in (name, *more.split())}
# Near infrared lies from 830 to 865 nm, whereas the red edges are 5% apart.
_TOLERANCE = 0.045


def common_name(feature: Feature) -> str | None:
    called = feature.name, feature.description, *feature.other_names
    words = (re.sub(r"[\W_]", "", str(name).lower()) for name in called)
    return next((_SPELT[word] for word in words if word in _SPELT), None)


def wavelength_of(feature: Feature) -> float | None:
    """Its own, or the usual one for its name."""
    name = common_name(feature)
    return feature.wavelength or (float(_COMMON[name][0]) if name else None)


def are_unlike(one: Feature, other: Feature) -> bool:
    """Whether they are known to measure different things."""
    return bool(_TOLERANCE < _distances(one, *_spectrum([other]))[0] < np.inf)


def alike_among(
    wanted: Sequence[Feature], offered: Sequence[Feature], by_name: list[int] | None
) -> list[int] | None:
    """The position of each wanted band: as found `by_name`, unless one measures another thing."""
    if by_name and not any(map(are_unlike, wanted, (offered[n] for n in by_name))):
        return by_name
    if not any(map(wavelength_of, wanted)):
        return None
    spectrum, labels = _spectrum(offered), labels_of(offered)
    found = [_counterpart(each, spectrum, labels) for each in wanted]
    positions = [position for position in found if position is not None]
    return positions if len(set(positions)) == len(wanted) else None


def told_apart(features: Sequence[Feature]) -> list[str]:
    """Their labels, with what they measure where those do not say it."""
    told = []
    for label, each in zip(labels_of(features), features, strict=True):
        meaning = common_name(each) or (each.wavelength and f"{each.wavelength:g} nm")
        is_plain = not meaning or common_name(Feature(label))
        told.append(label if is_plain else f"{label} ({meaning})")
    return told


def warn_of_units(ours: Sequence[Feature], theirs: Sequence[Feature], whose: str) -> None:
    """`whose` names both sides, as in "a and b"."""
    pairs = zip(ours, theirs, strict=True)
    if odd := [(a, b) for a, b in pairs if a.units and b.units and a.units != b.units]:
        warnings.warn(
            f"{whose} have {listing(labels_of([a for a, _ in odd]))} in different units, "
            f"{odd[0][0].units} and {odd[0][1].units}, which are not converted. A satellite "
            "product gives reflectance if you pass its folder in place of its files.",
            stacklevel=2,
        )


def _spectrum(features: Sequence[Feature]) -> tuple[np.ndarray, np.ndarray]:
    wavelengths = np.array([wavelength_of(each) for each in features], float)
    return wavelengths, np.array([common_name(each) or "" for each in features])


def _counterpart(
    band: Feature, spectrum: tuple[np.ndarray, np.ndarray], labels: Sequence[str]
) -> int | None:
    if not wavelength_of(band):
        found = locate(label := labels_of([band]), labels)
        # A mere number says nothing once the other bands have moved.
        return found[0] if found and not label[0].isdecimal() else None
    distances = _distances(band, *spectrum)
    (nearest,) = np.nonzero(distances == min(distances.min(), _TOLERANCE))
    return int(nearest[0]) if len(nearest) == 1 else None


def _distances(band: Feature, wavelengths: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Infinite where that is not known. Bands of one common name are always near."""
    apart = np.abs(np.log(wavelengths / (wavelength_of(band) or np.nan)))
    apart[names == (common_name(band) or "none")] /= 1000
    return np.where(np.isnan(apart), np.inf, apart)
