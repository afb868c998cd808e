"""Recognise the kind of an input, and find its features."""

import math
import numbers
import os
import sys
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from sklearn.utils import check_array

from kexp_dask._messages import listing
from kexp_dask.engine.source import Array
from kexp_dask.engine.units import Encoding
from kexp_dask.inputs.data import Input
from kexp_dask.inputs.metadata import encoding_from, with_declared_sign
from kexp_dask.io import open_data

MOST_FEATURES = 100_000


def as_input(X: Any, feature_dim: Any = None, n_features: int | None = None) -> Input:
    """`n_features`, where a fitted model knows it, helps to find the axis of a plain array."""
    if is_paths(X):
        X = open_data(X)
    if _is_instance(X, "zarr", "Group"):
        arrays = sorted(name for name, member in X.members(None) if hasattr(member, "shape"))
        raise ValueError(
            f"X is a Zarr group, where an array is needed. Pass one of its arrays "
            f"({listing(arrays) or 'it has none'}), or open it with xarray"
        )
    if _is_instance(X, "xarray", "DataArray") or _is_instance(X, "xarray", "Dataset"):
        from kexp_dask.inputs.labelled import from_xarray

        data = from_xarray(X, feature_dim)
    elif _is_instance(X, "pandas", "DataFrame") or _is_instance(X, "dask.dataframe", "DataFrame"):
        data = _from_frame(X)
    elif _is_instance(X, "zarr", "Array"):
        from kexp_dask.io.read.zarr_stores import stored_attributes

        _check_dtype(X.dtype)
        data = _from_array(da.from_zarr(X), feature_dim, n_features, stored_attributes(X))
    else:
        data = _from_array(_plain_array(X), feature_dim, n_features, {})
    _check_dtype(data.values.dtype)
    _check_feature_count(data.values.shape, data.n_features)
    return data


def is_paths(X: Any) -> bool:
    paths = X if isinstance(X, list | tuple) and X else [X]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _check_dtype(dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers")
    if dtype.kind not in "biuf":
        kind = "text" if dtype.kind in "OSTU" else "values"
        raise ValueError(f"X must hold real numbers, but holds {kind} of dtype {dtype}")


def _check_feature_count(shape: tuple[int, ...], n_features: int) -> None:
    if n_features == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if n_features > MOST_FEATURES:
        raise ValueError(
            f"X has {n_features:,} features, above the limit of {MOST_FEATURES:,}. "
            "Is it transposed, or is feature_dim wrong?"
        )


def _plain_array(X: Any) -> Array:
    if isinstance(X, da.Array):
        return X
    if hasattr(X, "to_dask_array"):
        return X.to_dask_array()
    if isinstance(X, np.ndarray) and X.dtype != object:
        return X if np.ma.isMaskedArray(X) else np.asarray(X)
    if isinstance(X, list | tuple):
        X = np.ma.array(X) if any(map(np.ma.isMaskedArray, X)) else np.asarray(X)
        if X.dtype != object:
            return X
    return check_array(
        X, ensure_all_finite=False, ensure_2d=False, allow_nd=True, ensure_min_samples=0
    )


def _from_array(
    values: Array, feature_dim: Any, n_features: int | None, attrs: Mapping[str, Any]
) -> Input:
    if values.ndim < 2:
        raise ValueError(
            f"X must have rows and features, but has shape {values.shape}. "
            "Reshape your data with X.reshape(-1, 1) if it has a single feature"
        )
    axis = _feature_axis(values.shape, feature_dim, n_features)
    if isinstance(values, da.Array) and math.isnan(values.shape[axis]):
        values = values.copy().compute_chunk_sizes()
    values = with_declared_sign(values, attrs)
    return Input(values, axis, encoding_from(attrs, values.shape[axis], values.dtype))


def _feature_axis(shape: tuple[int, ...], feature_dim: Any, n_features: int | None) -> int:
    if isinstance(feature_dim, numbers.Integral):
        if not -len(shape) <= int(feature_dim) < len(shape):
            raise ValueError(f"feature_dim={feature_dim} is not an axis of X, of shape {shape}")
        return int(feature_dim) % len(shape)
    if feature_dim is not None and n_features is None:
        raise ValueError(
            f"feature_dim={feature_dim!r} is a name, but X has no named dimensions: give a number"
        )
    if shape[-1] != n_features and _looks_band_first(shape):
        raise ValueError(
            f"X has shape {shape}, which looks like bands before pixels. Say where its features "
            f"are: feature_dim={int(np.argmin(shape))}, or feature_dim=-1 for the last axis"
        )
    return len(shape) - 1


def _looks_band_first(shape: tuple[int, ...]) -> bool:
    # A short last axis is bands, even after a shorter one such as time.
    if len(shape) < 3 or shape[-1] <= (4 if len(shape) == 3 else 16):
        return False
    return 2 * min(shape[:-2]) <= min(shape[-2:])


def _from_frame(frame: Any) -> Input:
    dtypes = list(frame.dtypes)
    if wrong := [f"{name} ({d})" for name, d in frame.dtypes.items() if d.kind not in "biuf"]:
        raise ValueError(
            f"X must hold real numbers, but has text or other values in: {listing(wrong)}. "
            "Drop or encode those columns"
        )
    # pandas' own dtypes mark gaps with NA, for which only floats have a value.
    is_plain = bool(dtypes) and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    dtype = np.result_type(*set(dtypes)) if is_plain else np.dtype(np.float64)
    if hasattr(frame, "to_dask_array"):
        values = frame.astype(dtype).to_dask_array()
    else:
        values = frame.to_numpy(dtype) if is_plain else frame.to_numpy(dtype, na_value=np.nan)
    names = tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None
    stored = tuple(np.dtype(getattr(each, "numpy_dtype", each.type)) for each in dtypes)
    return Input(values, 1, Encoding.plain(len(dtypes)), names, stored_dtypes=stored)
