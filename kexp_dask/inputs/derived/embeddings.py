"""AlphaEarth's embeddings, whose int8 values stand for sign(v)·(v/127.5)²."""

import re
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask.inputs.metadata.glimpses import glimpses
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.io.feature import Feature

_N_BANDS, _NODATA = 64, -128
_NAME = re.compile(r"A[0-5]\d|A6[0-3]")
_STORED = np.arange(256, dtype=np.uint8).view(np.int8)
_DECODED = np.where(_STORED == _NODATA, np.nan, np.sign(_STORED) * (_STORED / 127.5) ** 2)
_LENGTH_TOLERANCE = 0.03


def verdict(values: Any, axis: int | None, features: Sequence[Feature], fitted: Recipe) -> Recipe:
    """Whether int8 values are embeddings: as at the fit, by their names, or by their rows."""
    if values.dtype != np.int8:
        return Recipe()
    if fitted.embeddings is not None:
        return Recipe(embeddings=fitted.embeddings)
    are_named_so = all(
        _NAME.fullmatch(str(each.description or each.name)) and (each.gain, each.offset) == (1, 0)
        for each in features
    )
    has_as_many = len(features) == _N_BANDS and axis is not None
    return Recipe(embeddings=are_named_so or (has_as_many and _have_length_1(values, axis)))


def _have_length_1(values: Any, axis: int | None) -> bool:
    for seen in glimpses(values, axis, is_thorough=True):
        lengths = np.linalg.norm(decoded(seen), axis=0)
        if len(lengths := lengths[lengths > 0]):
            return bool(np.all(np.abs(lengths - 1) < _LENGTH_TOLERANCE))
    return False


def decoded(values: Any) -> Any:
    """float32, with NaN for nodata."""
    if isinstance(values, da.Array):
        return values.map_blocks(decoded, meta=np.empty((0,) * values.ndim, np.float32))
    return _DECODED.astype(np.float32)[np.ma.filled(values, _NODATA).view(np.uint8)]
