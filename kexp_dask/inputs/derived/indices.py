"""Spectral indices, as further bands."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from kexp_dask._messages import INPUT, ArgumentError, listing
from kexp_dask.inputs.metadata.features import labels_of
from kexp_dask.inputs.metadata.glimpses import glimpses
from kexp_dask.inputs.metadata.spectrum import common_name, wavelength_of
from kexp_dask.io.feature import BAD_BAND, Feature
from kexp_dask.io.products.sensors import SENTINEL_2


def _contrast(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # Corrected reflectance dips below 0 over water, where a plain sum would vanish or change sign.
    return (a - b) / (np.abs(a) + np.abs(b))


def _evi(nir: np.ndarray, red: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)


def _savi(nir: np.ndarray, red: np.ndarray) -> np.ndarray:
    return 1.5 * (nir - red) / (nir + red + 0.5)


INDICES: dict[str, tuple[Callable[..., np.ndarray], tuple[str, ...]]] = {
    "ndvi": (_contrast, ("nir", "red")),
    "evi": (_evi, ("nir", "red", "blue")),
    "savi": (_savi, ("nir", "red")),
    "ndwi": (_contrast, ("green", "nir")),
    "mndwi": (_contrast, ("green", "swir16")),
    "ndmi": (_contrast, ("nir", "swir16")),
    "nbr": (_contrast, ("nir", "swir22")),
    "ndbi": (_contrast, ("swir16", "nir")),
}
# The least, best and greatest wavelength of each band, in nanometres.
_ROLES = {
    "blue": (450, 480, 520),
    "green": (520, 560, 600),
    "red": (620, 660, 690),
    "nir": (760, 840, 900),
    "swir16": (1550, 1610, 1750),
    "swir22": (2080, 2200, 2350),
}
# The units of loose files whose offset is in their product's metadata alone.
OFFSET_COUNTS = "Landsat counts", "Sentinel-2 counts"
_MOST_REFLECTANCE = 2.0


class Output(NamedTuple):
    """A feature to make from the bands that were read: one of them, or an index."""

    name: str
    sources: tuple[str, ...]  # their names
    is_index: bool = False


def index_feature(name: str) -> Feature:
    return Feature(name, name.upper(), units="1")


def sources_of(index: str, features: Sequence[Feature], where: str) -> list[int]:
    """The positions of the bands from which an index is computed."""
    roles = INDICES[index][1]
    found = {role: _with_role(role, features) for role in roles}
    if None in found.values():
        known = _as_of_sentinel_2(features, where)
        found = {role: _with_role(role, known) for role in roles}
    if lacking := [role for role, position in found.items() if position is None]:
        raise ValueError(
            f"{index} needs the bands {listing(roles)}, but {where} has no {listing(lacking)}: "
            f"its bands are {listing(labels_of(features))}. A band is known by its name, its "
            "description or its wavelength."
        )
    return [position for position in found.values() if position is not None]


def computed(
    values: Any, axis: int, features: Sequence[Feature], outputs: Sequence[Output]
) -> tuple[Any, tuple[Feature, ...]]:
    """The outputs, from physical values. Those of a stack's bands are made for each date."""
    place = {(each.band_name, each.date): n for n, each in enumerate(features)}
    steps = []
    made: list[Feature] = []
    for date in dict.fromkeys(each.date for each in features):
        for output in outputs:
            if not any((name, date) in place for name in output.sources):
                continue
            sources = [place.get((n, date), place.get((n, None), 0)) for n in output.sources]
            formula, feature = None, features[sources[0]]
            if output.is_index:
                formula, feature = INDICES[output.name][0], index_feature(output.name)
                feature = feature if date is None else feature.at(date)
            steps.append((formula, sources))
            made.append(feature._replace(place=len(made)))
    units = {features[n].units for formula, used in steps if formula for n in used}
    for each in units.intersection(OFFSET_COUNTS):
        warnings.warn(
            f"An index of {each} is wrong if they have an offset, as those of Landsat Collection 2 "
            "and of Sentinel-2 since 2022 do. Pass the product's folder in place of its files.",
            stacklevel=2,
        )
    # A ratio is the same in any unit, but the others add constants.
    sensitive = {n for formula, used in steps if formula not in (None, _contrast) for n in used}
    if doubtful := [n for n in sorted(sensitive) if features[n].units != "reflectance"]:
        _check_reflectance(values[(slice(None),) * axis + (doubtful,)], axis)
    chunks = (*values.chunks[:axis], (len(steps),), *values.chunks[axis + 1 :])
    apply = partial(_applied, steps, axis)
    return da.map_blocks(apply, values, chunks=chunks, meta=values._meta), tuple(made)


def _applied(steps: Sequence[tuple[Any, list[int]]], axis: int, block: np.ndarray) -> np.ndarray:
    bands = np.moveaxis(block, axis, 0)
    result = np.empty((len(steps), *bands.shape[1:]), block.dtype)
    for layer, (formula, sources) in zip(result, steps, strict=True):
        with np.errstate(all="ignore"):
            layer[...] = formula(*(bands[n] for n in sources)) if formula else bands[sources[0]]
    result[np.isinf(result)] = np.nan
    return np.moveaxis(result, 0, axis)


def _check_reflectance(values: Any, axis: int) -> None:
    for seen in glimpses(values, axis):
        if (seen := np.abs(seen[np.isfinite(seen) & (seen != 0)])).size:
            if (typical := np.median(seen)) > _MOST_REFLECTANCE:
                raise ArgumentError(
                    f"evi and savi need reflectance from 0 to 1, but the bands of {INPUT} are "
                    f"near {typical:.0f}. Give them their scale, or take ndvi, which needs none."
                )
            return


def _with_role(role: str, features: Sequence[Feature]) -> int | None:
    least, best, most = _ROLES[role]
    near = {
        position: (common_name(each) != role, abs(wavelength - best))
        for position, each in enumerate(features)
        if (wavelength := wavelength_of(each))
        and (common_name(each) == role or (least <= wavelength <= most and each.aside != BAD_BAND))
    }
    found = [position for position, rank in near.items() if rank == min(near.values())]
    return found[0] if len(found) == 1 else None


def _as_of_sentinel_2(features: Sequence[Feature], where: str) -> Sequence[Feature]:
    """With the common names of its codes, if they have its B8. Landsat's B8 is seldom taken."""
    codes = [label.upper() for label in labels_of(features)]
    if not {"B8", "B08", "B8A"} & set(codes) or any(each.other_names for each in features):
        return features
    if not {"B08", "B8A", "B12"} & set(codes):
        warnings.warn(f"The bands of {where} are taken for Sentinel-2's, by B8.", stacklevel=2)
    band_of = {code: b for b in SENTINEL_2.bands for code in b.other_names if code[0] == "B"}
    return [band_of.get(code, each) for code, each in zip(codes, features, strict=True)]
