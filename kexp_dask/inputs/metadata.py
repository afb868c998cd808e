"""Nodata, scale and offset, as attributes give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kexp_dask.engine.source import Array
from kexp_dask.engine.units import Encoding
from kexp_dask.io.bands import stored_value

# Each gives one or more values for all features; "nodatavals" and "nodata" may give one for each.
_NODATA = ("_FillValue", "missing_value")
ENCODING_NAMES = (*_NODATA, "nodata", "nodatavals", "scale_factor", "add_offset")


def encoding_from(attrs: Mapping[str, Any], n_features: int, dtype: np.dtype) -> Encoding:
    markers = [
        np.full(n_features, value) for name in _NODATA for value in _numbers(attrs.get(name))
    ]
    for name in ("nodata", "nodatavals"):
        if len(values := _numbers(attrs.get(name))) in (1, n_features):
            markers.append(np.broadcast_to(values, n_features))
    if _is_unsigned(attrs) and dtype.kind == "u":
        markers = [row % 256**dtype.itemsize for row in markers]
    nodata = [
        [stored_value(value, dtype) for value in row] for row in markers if not np.isnan(row).all()
    ]
    # rioxarray gives the first band's scale_factor, and adds "scales" where bands differ.
    gain = _per_feature(attrs, ("scales", "scale_factor"), 1, n_features)
    offset = _per_feature(attrs, ("offsets", "add_offset"), 0, n_features)
    if not gain.all():
        raise ValueError("X has a scale_factor of 0 in its metadata, which would erase its values")
    return Encoding(np.unique(np.reshape(nodata, (len(nodata), n_features)), axis=0), gain, offset)


def with_declared_sign(values: Array, attrs: Mapping[str, Any]) -> Array:
    """Classic NetCDF has no unsigned types, and marks the signed ones that stand for them."""
    is_disguised = _is_unsigned(attrs) and values.dtype.kind == "i"
    return values.astype(f"u{values.dtype.itemsize}") if is_disguised else values


def _is_unsigned(attrs: Mapping[str, Any]) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true"


def join_encodings(encodings: Sequence[Encoding]) -> Encoding:
    """The encoding of single features put side by side."""
    nodata = np.full((max(len(each.nodata) for each in encodings), len(encodings)), np.nan)
    for feature, each in enumerate(encodings):
        nodata[: len(each.nodata), feature] = each.nodata[:, 0]
    _, gains, offsets = zip(*encodings, strict=True)
    return Encoding(nodata, np.concatenate(gains), np.concatenate(offsets))


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.array([] if value is None else value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        return np.array([])


def _per_feature(
    attrs: Mapping[str, Any], names: Sequence[str], default: float, n_features: int
) -> np.ndarray:
    name = next((name for name in names if len(_numbers(attrs.get(name)))), None)
    values = np.array([default]) if name is None else _numbers(attrs[name])
    if len(values) not in (1, n_features) or not np.isfinite(values).all():
        raise ValueError(
            f"X has {n_features} features, but its attribute {name!r} is {attrs[str(name)]!r}. "
            "If you selected bands, correct that attribute, or select them as you open the file"
        )
    return np.full(n_features, values, dtype=np.float64)
