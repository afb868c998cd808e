"""Which values are missing?"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask._messages import ArgumentError, arg, warn
from kexp_dask.inputs.metadata.attributes import NODATA_NAMES, Attributes, numbers, scale_of
from kexp_dask.io.read import ZERO_FILL

# What the NetCDF library leaves where nothing was written, if the file names no other value.
# Bytes have too few values to spare one, and neither GDAL nor netCDF4 masks theirs.
NETCDF_FLOAT_FILL = 9.969209968386869e36
_NETCDF_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": NETCDF_FLOAT_FILL,
    "float64": NETCDF_FLOAT_FILL,
}
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# A marker this close to a float type's limit is that limit, written with few digits.
_ROUNDING = 1e-3

Range = tuple[float, float]
UNBOUNDED: Range = (-np.inf, np.inf)


def with_declared_sign(values: Any, attrs: Attributes) -> Any:
    """Classic NetCDF has no unsigned types, and marks the signed ones that stand for them."""
    is_disguised = _is_unsigned(attrs) and values.dtype.kind == "i"
    return values.astype(f"u{values.dtype.itemsize}") if is_disguised else values


def markers(attrs: Attributes, encoding: Attributes, dtype: np.dtype) -> tuple[float, ...]:
    """The values that mark a gap in a band, as `dtype` holds them."""
    given = np.concatenate([numbers(attrs.get(name)) for name in NODATA_NAMES])
    if (fill := _default_fill(attrs, encoding, dtype)) is not None:
        given = np.append(given, _as_xarray_decodes(fill, encoding, dtype))
    return stored_markers(_signed_as_declared(given, attrs, dtype), dtype)


def stored_markers(values: Iterable[float], dtype: np.dtype) -> tuple[float, ...]:
    # In float32, -9999.9 is another number.
    with np.errstate(over="ignore"):
        stored = [float(dtype.type(value) if dtype.kind == "f" else value) for value in values]
    return tuple(dict.fromkeys(value for value in stored if not np.isnan(value)))


def for_each_band(nodata: tuple[float, ...], n_bands: int) -> tuple[float, ...]:
    if len(nodata) != n_bands and len(set(nodata)) > 1:
        raise ArgumentError(
            f"{arg('nodata')} must be a number or one for each of {n_bands} bands, got "
            f"{list(nodata)}"
        )
    return nodata if len(nodata) == n_bands else nodata[:1] * n_bands


def spellings(marker: float, dtype: np.dtype) -> list[float]:
    """The marker, and the values that it may stand for in floats that were rounded or widened."""
    if dtype.kind != "f":
        return [marker]
    limits = [np.sign(marker) * float(np.finfo(kind).max) for kind in (np.float32, dtype)]
    near = [limit for limit in limits if limit and abs(marker / limit - 1) < _ROUNDING]
    (narrow,) = stored_markers([marker], np.dtype(np.float32))
    return [marker, *near, *([narrow] if np.isfinite(narrow) else [])]


def declared_bounds(attrs: Attributes) -> list[Any]:
    """The least and the greatest valid value as given, or None for either."""
    given: Any = attrs.get("valid_range")
    ends: Any = (
        given if len(numbers(given)) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    )
    return [np.ravel(end)[0] if len(numbers(end)) else None for end in ends]


def valid_range(attrs: Attributes, encoding: Attributes, dtype: np.dtype) -> Range:
    """The bounds, which are declared as stored, in the units that the array now has."""
    if "rasterio_dtype" in encoding:  # GDAL has applied them, in the formats where they count.
        return UNBOUNDED
    ends = zip(declared_bounds(attrs), UNBOUNDED, strict=True)
    bounds = np.array([limit if end is None else end for end, limit in ends], np.float64)
    packed = np.dtype(encoding.get("dtype", dtype))
    bounds = _signed_as_declared(bounds, {**encoding, **attrs}, np.dtype(f"u{packed.itemsize}"))
    is_integer = packed.kind in "iu"
    # As netCDF4 has it, bounds that the stored type cannot hold are none.
    if not bounds[0] <= bounds[1] or (is_integer and np.any(bounds != np.rint(bounds))):
        return UNBOUNDED
    gain, offset = scale_of(encoding)
    decoded, slack = stored_markers(bounds * gain + offset, dtype), is_integer * abs(gain) / 2
    return min(decoded) - slack, max(decoded) + slack


def without_invalid(
    values: Any, valid: Range, declared: tuple[float, ...]
) -> tuple[Any, tuple[float, ...]]:
    """`values` with one marker for all that lie outside `valid`, and that marker."""
    marker = np.nan
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        storable = [each for each in declared if limits.min <= each <= limits.max]
        outside = [v for v in (*storable, limits.min, limits.max) if not valid[0] <= v <= valid[1]]
        if not outside:
            return values, ()
        marker = outside[0]
    elif valid == UNBOUNDED or values.dtype.kind != "f":
        return values, ()
    return _blockwise(values, _mark_outside, valid, marker), stored_markers([marker], values.dtype)


def with_one_marker(values: Any, axis: int | None, table: np.ndarray) -> Any:
    """`values` in which the first row of a (markers, bands) table stands for all its rows."""
    if len(table) < 2:
        return values
    shape = [-1 if each == axis else 1 for each in range(values.ndim)]
    first, *others = (row.reshape(shape) for row in table)
    for other in others:
        values = np.where(values == other, np.nan_to_num(first).astype(values.dtype), values)
    return values


def is_present(stored: np.ndarray, nodata: np.ndarray) -> np.ndarray:
    """Which (..., features) values are there, by an (any number, features) table of markers."""
    values = np.ma.getdata(stored)
    present = ~np.ma.getmaskarray(stored) & np.isfinite(values)
    for row in nodata:
        present &= values != _narrowed(row, values.dtype)
    return present


def _narrowed(markers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In `dtype` if it holds them, which spares a float64 copy of what they are compared with."""
    with np.errstate(invalid="ignore", over="ignore"):
        narrow = markers.astype(dtype)
    return narrow if np.array_equal(narrow, markers) else markers


def warn_of_lost_mask(where: str) -> None:
    warn(
        f"{where} has lost the mask that open_data gave it, so any clouds and masked areas are "
        "read as data, unless you have blanked them. open_data(..., decode=True) makes them NaN, "
        "which every step keeps."
    )


def warn_of_zero_fill(attrs: Attributes, encoding: Attributes, where: str) -> None:
    if ZERO_FILL in encoding and not attrs.keys() & NODATA_NAMES:
        warn(
            f"{where} has the Zarr fill value 0, and zeros are read as real data. "
            f"If they mark missing pixels, pass {arg('nodata', 0)}."
        )


def _is_unsigned(attrs: Attributes) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true"


def _signed_as_declared(values: np.ndarray, attrs: Attributes, dtype: np.dtype) -> np.ndarray:
    if not (_is_unsigned(attrs) and dtype.kind == "u"):
        return values
    return np.where(values < 0, values + 256.0**dtype.itemsize, values)


def _default_fill(attrs: Attributes, encoding: Attributes, dtype: np.dtype) -> np.ndarray | None:
    is_netcdf = str(encoding.get("source")).lower().endswith(_NETCDF_SUFFIXES)
    declared = {**encoding, **attrs}
    if (
        not encoding.get("is_netcdf", is_netcdf and "rasterio_dtype" not in encoding)
        or declared.get("_FillValue") is not None
        or _is_unsigned(declared)
    ):
        return None
    packed = np.dtype(encoding.get("dtype", dtype))
    return np.array([_NETCDF_FILLS[packed.name]], packed) if packed.name in _NETCDF_FILLS else None


def _as_xarray_decodes(stored: np.ndarray, encoding: Attributes, dtype: np.dtype) -> np.ndarray:
    """Step by step as xarray does, since a marker must be equal to the bit."""
    values = stored.astype(dtype)
    if dtype.kind == "f":
        values *= encoding.get("scale_factor", 1)
        values += encoding.get("add_offset", 0)
    return values


def _blockwise(values: Any, function: Any, *arguments: Any) -> Any:
    apply = partial(function, *arguments)
    is_lazy = isinstance(values, da.Array)
    return values.map_blocks(apply, meta=values._meta) if is_lazy else apply(values)


def _mark_outside(valid: Range, marker: float, block: np.ndarray) -> np.ndarray:
    outside = (block < np.float64(valid[0])) | (block > np.float64(valid[1]))
    return np.where(outside, block.dtype.type(marker), block) if outside.any() else block
