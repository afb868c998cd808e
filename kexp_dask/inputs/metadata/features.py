"""Which are the features, and what are they called?"""

import numbers
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError, arg, listing, reasons, warn
from kexp_dask.io.feature import ALPHA, CLOUD_LAYER, UNUSUAL, Feature

_BAND_DIMS = (
    *("band", "bands", "feature", "features", "variable"),
    *("channel", "channels", "wavelength", "wavelengths"),
)


def date_label(step: Any) -> str:
    return str(np.datetime_as_string(step, "auto") if isinstance(step, np.datetime64) else step)


def band_dimension(dims: Sequence[Hashable], feature_dim: Any = None) -> Hashable | None:
    """The dimension along which an array's metadata may differ."""
    usual = next((dim for name in _BAND_DIMS for dim in dims if str(dim).lower() == name), None)
    # Bands are features whatever else is. A channel may be a row, as in a recording.
    if usual in ("band", "variable"):
        return usual
    return named_dimension(dims, feature_dim) or usual


def named_dimension(dims: Sequence[Hashable], wanted: Any) -> Hashable | None:
    """The dimension with this name or number."""
    if isinstance(wanted, numbers.Integral):
        return dims[int(wanted)] if -len(dims) <= int(wanted) < len(dims) else None
    if wanted in dims:
        return wanted
    # `open_data` calls it band, whatever the file did.
    return "band" if "band" in dims and str(wanted).lower() in _BAND_DIMS else None


def likely_feature_axis(shape: Sequence[int]) -> int:
    """Where an array without dimension names seems to have its features."""
    # A short last axis is bands, even after a shorter one such as time.
    if len(shape) < 3 or shape[-1] <= (4 if len(shape) == 3 else 16):
        return len(shape) - 1
    return int(np.argmin(shape)) if 2 * min(shape[:-2]) <= min(shape[-2:]) else len(shape) - 1


def plain_feature_axis(shape: tuple[int, ...], feature_dim: Any, n_features: int | None) -> int:
    """The last axis, unless `feature_dim` says otherwise or the shape contradicts it."""
    if len(shape) < 2:
        raise ValueError(
            f"X must have rows and features, but has shape {shape}. "
            "Reshape your data with X.reshape(-1, 1) if it has a single feature"
        )
    if isinstance(feature_dim, numbers.Integral):
        if not -len(shape) <= int(feature_dim) < len(shape):
            raise ArgumentError(
                f"{arg('feature_dim', feature_dim)} is not an axis of {INPUT}, of shape {shape}"
            )
        return int(feature_dim) % len(shape)
    if feature_dim is not None and n_features is None:
        raise ArgumentError(
            f"{arg('feature_dim', repr(feature_dim))} is a name, but {INPUT} has no named "
            "dimensions: give a number"
        )
    if shape[-1] != n_features and (axis := likely_feature_axis(shape)) != len(shape) - 1:
        raise ArgumentError(
            f"{INPUT} has shape {shape}, which looks like bands before pixels. Say where its "
            f"features are: {arg('feature_dim', axis)}, or {arg('feature_dim', -1)} for the last "
            "axis"
        )
    return len(shape) - 1


def image_dimensions(shape: tuple[int, ...], feature_dim: Any, where: str) -> tuple[str, ...]:
    """Names for the axes of an image whose format has no convention for their order."""
    if feature_dim is not None:
        axis = plain_feature_axis(shape, feature_dim, None)
    elif len(shape) == 2:
        return "y", "x"
    elif len(shape) == 3 and 2 * min(shape) <= sorted(shape)[1]:
        axis = int(np.argmin(shape))
        warn(
            f"{where} does not name the axes of its {shape} array, so the shortest is taken for "
            f"the bands. Give {arg('feature_dim', axis)} to confirm that, or another axis."
        )
    else:
        raise ValueError(
            f"{where} does not name the axes of its {shape} array. Give the number of the one "
            "that holds the bands, from 0, as feature_dim."
        )
    dims = ["y", "x"] if len(shape) == 3 else [f"dim_{n}" for n in range(len(shape) - 1)]
    return (*dims[:axis], "band", *dims[axis:])


def is_mask_like(values: np.ndarray) -> bool:
    """Whether these could be an alpha band: a few levels, or mostly clear or opaque."""
    at_ends = (values == 0) | (values == values.max())
    return len(np.unique(values)) <= 4 or bool(at_ends.mean() > 0.5)


def usual_bands(features: Sequence[Feature]) -> list[int]:
    """The positions of the features that are read unless others are asked for."""
    kept = [position for position, feature in enumerate(features) if not feature.aside]
    return kept or list(range(len(features)))


def announce_left_out(left_out: Mapping[str, str], where: str, option: str) -> None:
    # Alpha and clouds are used for what they are, and a product's defaults surprise nobody.
    if told := reasons(
        {name: why for name, why in left_out.items() if why not in (ALPHA, CLOUD_LAYER, UNUSUAL)}
    ):
        warnings.warn(
            f"{where}: these {option} are left out: {told}. To use any of them, name all that "
            f"you want with {option} (--{option}).",
            stacklevel=2,
        )


def choose_bands(wanted: Sequence[int | str], features: Sequence[Feature], where: str) -> list[int]:
    positions = [find_band(band, features, where) for band in wanted]
    check_each_once(positions, wanted)
    return positions


def check_each_once(found: Sequence[Any], wanted: Sequence[Any]) -> None:
    if not found or len(set(found)) < len(found):
        raise ArgumentError(
            f"{arg('bands')} must name at least one band, and each once; got {list(wanted)}."
        )


def find_band(band: int | str, features: Sequence[Feature], where: str) -> int:
    """The position of a band, by a name, a description or a number from 1."""
    names, descriptions = [f.name for f in features], [f.description for f in features]
    if isinstance(band, str):
        for fold in (str, str.casefold):
            for labels in (names, descriptions):
                found = [i for i, label in enumerate(labels) if fold(str(label)) == fold(band)]
                if len(found) == 1:
                    return found[0]
    for position, feature in enumerate(features):
        if str(band).casefold() in map(str.casefold, feature.other_names):
            return position
    if any(name.isdecimal() for each in features for name in each.other_names):
        known = [f"{each.name} ({each.description})" for each in features]
        raise ValueError(f"There is no band {band!r} in {where}. It has: {listing(known)}.")
    if str(band).isdecimal() and 1 <= int(band) <= len(names):
        return int(band) - 1
    known = [label for label in (*names, *descriptions) if isinstance(label, str)]
    raise ValueError(
        f"There is no single band {band!r} in {where}. Give a number from 1 to {len(names)}"
        + (f", or one of: {listing(known)}." if known else ".")
    )


def labels_of(features: Sequence[Feature]) -> list[str]:
    """The most telling name of each feature."""
    return [
        each.description if each.description and each.is_numbered else str(each.name)
        for each in features
    ]


def locate(wanted: Sequence[str], labels: Sequence[str]) -> list[int] | None:
    """The position of each name, in either case, if each is there once."""
    for fold in (str, str.casefold):
        places: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            places.setdefault(fold(label), []).append(position)
        found = [places.get(fold(name), []) for name in wanted]
        if all(len(each) == 1 for each in found) and len(set(map(fold, wanted))) == len(wanted):
            return [position for (position,) in found]
    return None
