"""Labels of any kind as arrays, and which of them are missing."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask.engine.data.source import Array
from kexp_dask.inputs.class_maps import declared_gaps, without_band
from kexp_dask.inputs.metadata.attributes import MASK
from kexp_dask.inputs.rows import as_array, measured
from kexp_dask.inputs.template import aligned_to_template


def label_array(labels: Any, name: str, template: Any = None) -> Array:
    """The array behind `labels`, of known shape, with its declared nodata values masked.

    An xarray input is laid out like `template`, where that is xarray too.
    """
    labels = without_band(labels)
    gaps = declared_gaps(labels)
    if MASK in getattr(labels, "coords", ()):
        labels = labels.where(labels[MASK])
    if hasattr(labels, "dims") and hasattr(template, "dims"):
        check_same_rows(name, _by_name(labels.sizes), _by_name(template.sizes))
        labels = aligned_to_template(labels, template, name)
    values = measured(as_array(labels))
    if values.ndim == 0:
        raise ValueError(f"{name} must be an array with a label for each row, got {labels!r}")
    if values.dtype.kind in "iuf":
        for marker in gaps:
            values = (da.ma if isinstance(values, da.Array) else np.ma).masked_equal(values, marker)
    return values


def check_same_rows(name: str, shape: tuple[Any, ...], expected: tuple[Any, ...]) -> None:
    if shape != expected:
        raise ValueError(
            f"{name} must cover the same rows as the other argument, but has shape {shape} "
            f"where {expected} is needed"
        )


def factorize(labels: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Flat codes, which are -1 for a missing label, and the label that each code stands for."""
    flat = np.asarray(labels).ravel()
    if np.ma.is_masked(labels):
        present = ~np.ma.getmaskarray(labels).ravel()
        codes = np.full(len(flat), -1)
        codes[present], classes = factorize(flat[present], name)
        return codes, classes
    codes, classes = pd.factorize(flat.astype(flat.dtype.newbyteorder("="), copy=False))
    if classes.dtype.kind == "f":
        if (wrong := classes[(classes != np.floor(classes)) | np.isinf(classes)]).size:
            raise ValueError(f"{name} must hold classes, as whole numbers or text, got {wrong[0]}")
        classes = classes.astype(np.int64)
    for code in np.flatnonzero(classes == -1):
        codes[codes == code] = -1
    return codes, classes


def numbered(labels: np.ndarray, name: str) -> np.ndarray:
    """Labels as float64, with NaN for a missing one. Text is numbered by first appearance."""
    codes, classes = factorize(labels, name)
    numbers = classes if classes.dtype.kind in "biu" else np.arange(len(classes))
    return np.append(numbers, np.nan)[codes].reshape(labels.shape)


def _by_name(sizes: Any) -> tuple[tuple[str, int], ...]:
    return tuple(sorted((str(dim), size) for dim, size in sizes.items()))
