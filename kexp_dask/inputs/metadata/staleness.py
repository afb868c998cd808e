"""What are the physical units?

xarray keeps attributes through arithmetic. So floats that no longer carry the record of their
file may have a scale, a marker or a valid range that was true of other numbers, and a glimpse of
the values decides.
"""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from kexp_dask._messages import INPUT, warn
from kexp_dask.inputs.metadata.attributes import NODATA_NAMES
from kexp_dask.inputs.metadata.missing import UNBOUNDED, Range, declared_bounds, stored_markers
from kexp_dask.io.feature import Feature

# Where `open_data` records it, since xarray's writers would cast to a "dtype".
STORED_DTYPE = "kexp_dtype"

_GLIMPSE_ROWS = 4096
_MOST_PACKED = 2**16
# Values up to this size are an index or a reflectance, and no counts with a fine scale.
_MOST_RATIO, _FINE_GAIN = 2.0, 0.01
_USUAL_DIVISORS = (10_000, 255, 65_535)


def stored_dtype(array: xr.DataArray) -> np.dtype | None:
    """The type that the array had in its file, if it still carries that record."""
    recorded = (array.encoding.get(key) for key in (STORED_DTYPE, "rasterio_dtype", "dtype"))
    return next((np.dtype(each) for each in recorded if each is not None), None)


def as_they_are_now(
    array: xr.DataArray, dim: Hashable | None, features: Sequence[Feature], valid: Range
) -> tuple[Sequence[Feature], Range]:
    """The features and the valid range, less whatever arithmetic has made untrue."""
    stored = stored_dtype(array)
    is_scaled = any((each.gain, each.offset) != (1, 0) for each in features)
    # An integer beside floats was the marker of other data, and an index can well be 0.
    has_small_marker = any(
        isinstance(marker := array.attrs.get(name), np.integer) and abs(int(marker)) <= 1
        for name in NODATA_NAMES
    )
    is_derived = array.dtype.kind == "f" and (stored is None or stored.kind != "f")
    doubts_scale = is_derived and (is_scaled or has_small_marker)
    kinds = {np.asarray(end).dtype.kind for end in declared_bounds(array.attrs) if end is not None}
    # Some files give the range of packed integers as floats, in physical units.
    is_unlike = stored is not None and stored.kind != "f" and "f" in kinds
    doubts_range = valid != UNBOUNDED and (is_unlike or (is_derived and stored is None))
    if not (array.size and (doubts_scale or doubts_range)):
        return features, valid

    values = _glimpse(array, dim, features)
    if doubts_range and not is_unlike and "f" not in kinds and not _are_whole(values, 0):
        valid = _ignored("bounds the integers that it was decoded from")
    elif doubts_range:
        valid = _checked_range(values, valid, is_sure=is_unlike)
    return (_rescaled(features, values, array.dtype) if doubts_scale else features), valid


def _rescaled(
    features: Sequence[Feature], values: np.ndarray, dtype: np.dtype
) -> Sequence[Feature]:
    is_scaled = any((each.gain, each.offset) != (1, 0) for each in features)
    if values.size and _are_whole(values, 0):
        return features
    gains, offsets = np.array([(each.gain, each.offset) for each in features]).T[..., None]
    if is_scaled and _are_counts((values - offsets) / gains):
        return [_unpacked(each, dtype) for each in features]
    is_ratio = values.size > 0 and np.quantile(np.abs(values), 0.95) <= _MOST_RATIO
    if is_ratio and (not is_scaled or np.abs(gains).max() <= _FINE_GAIN):
        return _as_ratios(features, values, is_scaled)
    if is_scaled:
        warn(
            f"{INPUT} has a scale_factor or add_offset, which is applied, though its values are no "
            "longer whole numbers. If you have applied it yourself, remove it from X's attributes "
            "and coordinates."
        )
    return features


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


def _checked_range(values: np.ndarray, valid: Range, is_sure: bool) -> Range:
    outside = np.mean((values < valid[0]) | (values > valid[1])) if values.size else 0
    if outside > 0.5:
        return _ignored("would leave out most of it, and so seems to be in other units")
    if outside and not is_sure:
        warn(
            f"About {outside:.0%} of {INPUT} lies outside the valid range in its attributes, which "
            "is applied. If X was computed from other data, remove or correct that range."
        )
    return valid


def _ignored(reason: str) -> Range:
    warn(f"The valid range of {INPUT} {reason}. It is ignored: mask any invalid values yourself.")
    return UNBOUNDED
