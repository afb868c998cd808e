"""What are the physical units?

xarray keeps attributes through arithmetic. So floats that no longer carry the record of their
file may have a scale, a marker or a valid range that was true of other numbers, and a glimpse of
the values decides.
"""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from kexp_dask.inputs.attributes import NODATA_NAMES, Attributes, numbers
from kexp_dask.inputs.features import Feature
from kexp_dask.inputs.missing import UNBOUNDED, Range, stored_markers
from kexp_dask.inputs.request import reading_of

_GLIMPSE_ROWS = 4096
_MOST_PACKED = 2**16
# Values up to this size are an index or a reflectance, and no counts with a fine scale.
_MOST_RATIO, _FINE_GAIN = 2.0, 0.01
_USUAL_DIVISORS = (10_000, 255, 65_535)


def scale_of(attrs: Attributes) -> tuple[float, float]:
    """A band's gain and offset."""
    # rioxarray gives the first band's scale_factor, and adds "scales" where bands differ.
    gain, offset = (
        np.concatenate([*(numbers(attrs.get(name)) for name in names), [default]])[0]
        for names, default in ((("scales", "scale_factor"), 1), (("offsets", "add_offset"), 0))
    )
    if gain == 0:
        raise ValueError("X has a scale_factor of 0 in its metadata, which would erase its values")
    if not np.isfinite([gain, offset]).all():
        raise ValueError(f"X has a scale_factor of {gain} and an add_offset of {offset}")
    return float(gain), float(offset)


def as_they_are_now(
    array: xr.DataArray, dim: Hashable | None, features: Sequence[Feature], valid: Range
) -> tuple[Sequence[Feature], Range]:
    """The features and the valid range, less whatever arithmetic has made untrue."""
    if array.dtype.kind != "f" or not array.size:
        return features, valid
    is_scaled = any((each.gain, each.offset) != (1, 0) for each in features)
    # An integer beside floats was the marker of other data, and an index can well be 0.
    has_small_marker = any(
        isinstance(marker := array.attrs.get(name), np.integer) and abs(int(marker)) <= 1
        for name in NODATA_NAMES
    )
    is_as_read = (
        array.encoding.keys() & {"dtype", "rasterio_dtype"} or reading_of(array) is not None
    )
    if is_as_read or not (is_scaled or has_small_marker or valid != UNBOUNDED):
        return features, valid

    values = _glimpse(array, dim, features)
    valid = _checked_range(values, valid)
    if values.size and _are_whole(values, 0):
        return features, valid
    gains, offsets = np.array([(each.gain, each.offset) for each in features]).T[..., None]
    if is_scaled and _are_counts((values - offsets) / gains):
        return [_unpacked(each, array.dtype) for each in features], valid
    is_ratio = values.size > 0 and np.quantile(np.abs(values), 0.95) <= _MOST_RATIO
    if is_ratio and (not is_scaled or np.abs(gains).max() <= _FINE_GAIN):
        return _as_ratios(features, values, is_scaled), valid
    if is_scaled:
        warnings.warn(
            "X has a scale_factor or add_offset, which is applied, though its values are no "
            "longer whole numbers. If you have applied it yourself, remove it from X's attributes "
            "and coordinates.",
            stacklevel=2,
        )
    return features, valid


def _glimpse(array: xr.DataArray, dim: Hashable | None, features: Sequence[Feature]) -> np.ndarray:
    """(bands, rows) without gaps, spread over one chunk."""
    others = [each for each in array.dims if each != dim]
    most = max(int(_GLIMPSE_ROWS ** (1 / max(len(others), 1))), 1)
    for place in (0.5, 0.25, 0.75) if array.chunks else (0,):
        window = {}
        for each in others:
            edges = np.cumsum([0, *array.chunksizes.get(each, [array.sizes[each]])])
            start, stop = edges[int(place * (len(edges) - 1)) :][:2].tolist()
            window[each] = slice(start, stop, max((stop - start) // most, 1))
        seen = array.variable.isel(window).transpose(..., *others).values
        values = seen.reshape(array.sizes[dim] if dim else 1, -1).astype(np.float64)
        gaps = ~np.isfinite(values) | np.isin(values, [m for each in features for m in each.nodata])
        if (values := values[:, ~gaps.any(axis=0)]).size:
            break
    return values


def _are_whole(values: np.ndarray, tolerance: float = 0.05) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) <= tolerance))


def _are_counts(values: np.ndarray) -> bool:
    """Whether these can be the integers of a file. Means of a few would share a factor."""
    if not (values.size and _are_whole(values) and np.abs(values).max() <= _MOST_PACKED):
        return False
    return bool(np.gcd.reduce(np.diff(np.rint(values).astype(np.int64)), axis=None) == 1)


def _unpacked(feature: Feature, dtype: np.dtype) -> Feature:
    """The feature once its scale has been applied, to its gaps too."""
    stored, gain, offset = np.array(feature.nodata, dtype), feature.gain, feature.offset
    # By a product or by a quotient, which round differently.
    ways = stored * gain + offset, (stored + round(offset / gain)) / (1 / gain)
    is_exact = np.isclose(*ways, rtol=1e-6, atol=0)
    gaps = stored_markers([*ways[0], *ways[1][is_exact]], dtype)
    return feature._replace(nodata=gaps, gain=1.0, offset=0.0)


def _as_ratios(features: Sequence[Feature], values: np.ndarray, is_scaled: bool) -> list[Feature]:
    # Dividing by a constant leaves a gap of 0 where it was.
    is_divided = any(_are_whole(values * divisor) for divisor in _USUAL_DIVISORS)
    kept = [
        each._replace(
            nodata=tuple(m for m in each.nodata if is_divided or abs(m) > 1), gain=1.0, offset=0.0
        )
        for each in features
    ]
    if kept != list(features):
        stale = "scale, offset and any nodata value near 0" if is_scaled else "nodata value"
        warnings.warn(
            f"X looks computed from other data, as an index is, so the {stale} in its metadata "
            "no longer apply. If a value marks its gaps, pass it as nodata.",
            stacklevel=2,
        )
    return kept


def _checked_range(values: np.ndarray, valid: Range) -> Range:
    outside = np.mean((values < valid[0]) | (values > valid[1])) if values.size else 0
    if outside:
        outcome = "is taken to be in other units, and ignored" if outside > 0.5 else "is applied"
        warnings.warn(
            f"About {outside:.0%} of X lies outside the valid range in its attributes, which "
            f"{outcome}. If X was computed from other data, remove or correct that range.",
            stacklevel=2,
        )
    return UNBOUNDED if outside > 0.5 else valid
