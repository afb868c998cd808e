"""Embeddings such as TESSERA's, whose int8 values must be multiplied by each pixel's scale."""

import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from kexp_dask.geo.window import Window
from kexp_dask.inputs.metadata.attributes import NODATA_NAMES, SCALE_NAMES, numbers
from kexp_dask.inputs.request import Request
from kexp_dask.io.read.container import Container, Stored, names_of_scales
from kexp_dask.io.read.formats import is_there
from kexp_dask.io.read.numpy_files import open_npy
from kexp_dask.io.storage.locations import absolute, joined, parent_and_name, redact, suffix_of

_TESSERA_TILE = re.compile(r"grid_-?[\d.]+_-?[\d.]+\.npy")


def with_pixel_scales(container: Container, request: Request) -> Container:
    """With scales applied, and no longer among the arrays unless they are asked for."""
    arrays = dict(container.arrays)
    for name, array in container.arrays.items():
        if array.dtype != np.int8 or len(array.shape) < 2 or array.attrs.keys() & SCALE_NAMES:
            continue
        source, scales = _scales_of(container, name)
        if scales is None or scales.dtype.kind != "f":
            continue
        if (axes := _shared_axes(array, scales)) is None:
            _warn(
                container,
                f"the scales in {source} have the shape {scales.shape}, which does not fit",
            )
            continue
        attrs = {key: value for key, value in array.attrs.items() if key not in NODATA_NAMES}
        read = partial(_read, array, scales, axes)
        arrays[name] = replace(array, dtype=np.dtype("f4"), read=read, attrs=attrs, encoding={})
        if source not in request.recipe.variables:
            arrays.pop(source, None)
    return replace(container, arrays=arrays)


def with_scaled_variables(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """The same for a store that xarray has opened."""
    for name, array in list(dataset.data_vars.items()):
        source = next(filter(dataset.__contains__, names_of_scales(str(name))), None)
        if source is None or array.dtype != np.int8 or array.attrs.keys() & SCALE_NAMES:
            continue
        scales = dataset[source].variable
        if scales.dtype.kind == "f" and set(scales.dims) <= set(array.dims):
            factors = scales.where(np.isfinite(scales)).astype(np.float32)
            scaled = array.variable.chunk("auto") if array.chunks is None else array.variable
            attrs = {key: value for key, value in array.attrs.items() if key not in NODATA_NAMES}
            dataset = dataset.assign({name: (array.dims, (scaled * factors).data, attrs)})
            dataset = dataset if source in request.recipe.variables else dataset.drop_vars(source)
    return dataset


def _scales_of(container: Container, name: str) -> tuple[str, Stored | None]:
    """What they are called, in the file or beside it."""
    if suffix_of(container.path) != ".npy":
        source = next(filter(container.arrays.__contains__, names_of_scales(name)), "")
        return source, container.arrays.get(source)
    folder, file = parent_and_name(absolute(container.path))
    source = re.sub(r"(_\d+bands)?\.npy$", "_scales.npy", file, flags=re.IGNORECASE)
    if is_there(joined(folder, source)):
        return source, open_npy(joined(folder, source)).arrays["array"]
    if _TESSERA_TILE.fullmatch(file):
        _warn(
            container, f"it is named as a TESSERA tile, and its scales, {source}, are not beside it"
        )
    return source, None


def _shared_axes(array: Stored, scales: Stored) -> list[int] | None:
    """The array's axis for each axis of the scales."""
    if array.dims and scales.dims:
        is_part = scales.sizes.items() <= array.sizes.items()
        return [array.dims.index(dim) for dim in scales.dims] if is_part else None
    axes = list(range(len(array.shape)))
    if scales.shape in (array.shape, array.shape[:-1], (*array.shape[:-1], 1)):
        return axes[: len(scales.shape)]
    return axes[1:] if scales.shape == array.shape[1:] else None


def _read(array: Stored, scales: Stored, axes: list[int], window: Window) -> np.ndarray:
    part = tuple(
        window[axis] if size > 1 else slice(0, 1)
        for axis, size in zip(axes, scales.shape, strict=True)
    )
    factors = _with_gaps(scales, part).transpose(np.argsort(axes))
    others = tuple(axis for axis in range(len(window)) if axis not in axes)
    return _with_gaps(array, window) * np.expand_dims(factors, others)


def _with_gaps(array: Stored, window: Window) -> np.ndarray:
    stored = array.read(window)
    markers = np.concatenate([numbers(array.attrs.get(name)) for name in NODATA_NAMES])
    # Zero is a common value of an embedding, whatever a store was filled with.
    is_gap = np.isin(stored, markers[markers != 0]) | ~np.isfinite(stored)
    return np.where(is_gap, np.float32(np.nan), stored.astype(np.float32))


def _warn(container: Container, reason: str) -> None:
    where = redact(container.path)
    warnings.warn(f"The integers of {where} are read as they are: {reason}.", stacklevel=2)
