"""What are the physical units?

xarray keeps attributes through arithmetic. So floats that no longer carry the record of their
file may have a scale, a marker or a valid range that was true of other numbers, and a glimpse of
the values decides.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._messages import INPUT, warn
from kexp_dask.inputs.metadata.attributes import NODATA_NAMES, SCALED_BANDS
from kexp_dask.inputs.metadata.glimpses import glimpses
from kexp_dask.inputs.metadata.missing import UNBOUNDED, Range, declared_bounds, stored_markers
from kexp_dask.io.feature import Feature

# Where `open_data` records it, since xarray's writers would cast to a "dtype".
STORED_DTYPE = "kexp_dtype"

_MOST_PACKED = 2**16
# Values up to this size are an index or a reflectance, and no counts with a fine scale.
_MOST_RATIO, _FINE_GAIN = 2.0, 0.01
# The same under a new name, since unsigned differences wrap and simple ratios pass 2.
_MOST_NEW_RATIO, _FINER_GAIN = 100.0, 0.001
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
    is_scaled = any(map(_is_scaled, features))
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
    return (_rescaled(features, values, array) if doubts_scale else features), valid


def _rescaled(
    features: Sequence[Feature], values: np.ndarray, array: xr.DataArray
) -> Sequence[Feature]:
    if values.size and _are_whole(values, 0):
        return features
    gains, offsets = np.array([(each.gain, each.offset) for each in features]).T[..., None]
    if any(map(_is_scaled, features)) and _are_counts((values - offsets) / gains):
        return [_unpacked(each, array.dtype) for each in features]
    # Band by band, since an index may lie beside the counts that it came from.
    now, has_index, is_doubtful = [], False, False
    for each, seen in zip(features, values, strict=True):
        if seen.size and _are_whole(seen, 0):
            now.append(each)
        elif _is_scaled(each) and _are_counts((seen - each.offset) / each.gain):
            now.append(_unpacked(each, array.dtype))
        elif _is_ratio(each, seen, array.attrs.get(SCALED_BANDS)):
            now.append(_as_ratio(each, seen))
            has_index |= now[-1] != each
        else:
            now.append(each)
            is_doubtful |= _is_scaled(each)
    if has_index:
        is_scaled = any(map(_is_scaled, features))
        stale = "scale, offset and any nodata value near 0" if is_scaled else "nodata value"
        warn(
            f"{INPUT} looks computed from other data, as an index is, so the {stale} in its "
            "metadata no longer apply. If a value marks its gaps, pass it as nodata. An index "
            "of stored counts may be wrong: compute it from open_data(..., decode=True)."
        )
    if is_doubtful:
        warn(
            f"{INPUT} has a scale_factor or add_offset, which is applied, though its values are no "
            "longer whole numbers. If you have applied it yourself, remove it from X's attributes "
            "and coordinates."
        )
    return now


def _is_scaled(feature: Feature) -> bool:
    return (feature.gain, feature.offset) != (1, 0)


def _is_ratio(feature: Feature, values: np.ndarray, scaled_names: Any) -> bool:
    if not values.size:
        return False
    is_new = scaled_names is not None and str(feature.name) not in np.ravel(scaled_names)
    if is_new and abs(feature.gain) <= _FINER_GAIN:
        return bool(np.median(np.abs(values)) <= _MOST_NEW_RATIO)
    is_fine = not _is_scaled(feature) or abs(feature.gain) <= _FINE_GAIN
    return is_fine and bool(np.quantile(np.abs(values), 0.75) <= _MOST_RATIO)


def _glimpse(array: xr.DataArray, dim: Hashable | None, features: Sequence[Feature]) -> np.ndarray:
    """(bands, rows) without gaps."""
    markers = [marker for each in features for marker in each.nodata]
    for seen in glimpses(array.data, None if dim is None else array.get_axis_num(dim)):
        values = np.asarray(seen, np.float64)
        gaps = ~np.isfinite(values) | np.isin(values, markers)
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


def _as_ratio(feature: Feature, values: np.ndarray) -> Feature:
    # Dividing by a constant leaves a gap of 0 where it was.
    is_divided = any(_are_whole(values * divisor) for divisor in _USUAL_DIVISORS)
    nodata = tuple(marker for marker in feature.nodata if is_divided or abs(marker) > 1)
    return feature._replace(nodata=nodata, gain=1.0, offset=0.0)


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
