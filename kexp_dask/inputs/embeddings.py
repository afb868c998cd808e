"""AlphaEarth's embeddings, whose int8 values stand for sign(v)·(v/127.5)²."""

import re
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask.inputs.request import Request
from kexp_dask.io.feature import Feature

_N_BANDS, _NODATA = 64, -128
_NAME = re.compile(r"A[0-5]\d|A6[0-3]")
_STORED = np.arange(256, dtype=np.uint8).view(np.int8)
_DECODED = np.where(_STORED == _NODATA, np.nan, np.sign(_STORED) * (_STORED / 127.5) ** 2)
_GLIMPSE_ROWS, _LENGTH_TOLERANCE = 256, 0.03


def are_named_so(features: Sequence[Feature], dtype: np.dtype) -> bool:
    return dtype == np.int8 and all(
        _NAME.fullmatch(str(each.description or each.name)) and (each.gain, each.offset) == (1, 0)
        for each in features
    )


def decoded_if_such(
    values: Any, axis: int | None, features: tuple[Feature, ...], request: Request
) -> tuple[Any, tuple[Feature, ...]]:
    # A model of an earlier release was fitted to the integers themselves.
    is_of_integers = request.sought is not None and request.sought.has_large_centers
    if is_of_integers or not _are_embeddings(values, axis, features):
        return values, features
    return decoded(values), tuple(each.as_physical() for each in features)


def _are_embeddings(values: Any, axis: int | None, features: Sequence[Feature]) -> bool:
    """By their bands' names; or else by their rows, which have a length of 1 once decoded."""
    if are_named_so(features, values.dtype):
        return True
    if values.dtype != np.int8 or len(features) != _N_BANDS or axis is None:
        return False
    rows = np.moveaxis(values, axis, -1)
    if isinstance(rows, da.Array):
        rows = rows.blocks[tuple(count // 2 for count in rows.numblocks[:-1])].compute()
    rows = np.reshape(rows, (-1, _N_BANDS))
    lengths = np.linalg.norm(decoded(rows[:: max(len(rows) // _GLIMPSE_ROWS, 1)]), axis=1)
    lengths = lengths[np.isfinite(lengths)]
    return len(lengths) > 0 and bool(np.all(np.abs(lengths - 1) < _LENGTH_TOLERANCE))


def decoded(values: Any) -> Any:
    """float32, with NaN for nodata."""
    if isinstance(values, da.Array):
        return values.map_blocks(decoded, meta=np.empty((0,) * values.ndim, np.float32))
    return _DECODED.astype(np.float32)[np.ma.filled(values, _NODATA).view(np.uint8)]
