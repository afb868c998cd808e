"""What an array's attributes and coordinates declare of each of its bands."""

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._messages import INPUT, ArgumentError, listing
from kexp_dask.inputs.recipe import RECIPE_ATTR
from kexp_dask.io.read import MASK_TAG
from kexp_dask.io.wavelengths import in_nanometres

# The coordinates in which `open_data` gives a mask for all bands, and what each band is.
MASK, DESCRIPTION = "valid_mask", "band_description"
NODATA_NAMES = ("_FillValue", "missing_value", "nodata", "nodatavals")
SCALE_NAMES = ("scale_factor", "add_offset", "scales", "offsets")
# As coordinates, these say how values are stored, and are not carried over to results.
ENCODING_COORDS = (*NODATA_NAMES, *SCALE_NAMES, DESCRIPTION, "bbl")
SHARE_COORDS = {"cloud": "cloud_share", "shadow": "shadow_share", "fill": "fill_share"}
METADATA_COORDS = (*ENCODING_COORDS, MASK, *SHARE_COORDS.values())
# As attributes, these may list a value for each band.
_LISTS = ("nodata", "nodatavals", *SCALE_NAMES, "long_name", "bbl")

# `open_data`'s copies of its coordinates, which `to_dataset("band")` would lose.
SPARE_SCALES = {"scale_factor": "band_scale_factors", "add_offset": "band_add_offsets"}
# The names of the bands that had those scales.
SCALED_BANDS = "scaled_bands"

Attributes = Mapping[Any, Any]


def numbers(value: Any) -> np.ndarray:
    try:
        return np.array([] if value is None else value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        return np.array([])


def scale_of(attrs: Attributes) -> tuple[float, float]:
    """A band's gain and offset."""
    # rioxarray gives the first band's scale_factor, and adds "scales" where bands differ.
    gain, offset = (
        np.concatenate([*(numbers(attrs.get(name)) for name in names), [default]])[0]
        for names, default in ((("scales", "scale_factor"), 1), (("offsets", "add_offset"), 0))
    )
    return checked_scale(gain, offset)


def checked_scale(gain: float, offset: float) -> tuple[float, float]:
    if gain == 0:
        raise ArgumentError(
            f"{INPUT} has a scale_factor of 0 in its metadata, which would erase its values"
        )
    if not np.isfinite([gain, offset]).all():
        raise ArgumentError(f"{INPUT} has a scale_factor of {gain} and an add_offset of {offset}")
    return float(gain), float(offset)


def per_band(array: xr.DataArray, dim: Hashable | None) -> list[Attributes]:
    """The attributes of each band along `dim`; or of all at once, if they are alike."""
    labels = list(array.get_index(dim)) if dim in array.coords else None
    shared, lists = split_lists(array.attrs, labels, array.sizes[dim] if dim else 1)
    for name in ENCODING_COORDS:
        if name not in array.coords:
            continue
        values = array[name].values.ravel()
        lists.pop(name, None)
        if name in ("scale_factor", "add_offset"):
            for listed in (shared, lists):
                listed.pop("scales" if name == "scale_factor" else "offsets", None)
        if name == "nodata" and np.isin(numbers(shared.get("_FillValue")), values).any():
            del shared["_FillValue"]  # rioxarray's copy of one band's value
        if array[name].dims == (dim,):
            lists[name] = values.tolist()
        elif _are_alike(values):
            shared[name] = values[0]
        elif name not in (DESCRIPTION, "bbl"):
            raise ArgumentError(
                f"{INPUT} has a {name} that changes along {array[name].dims[0]}, which does not "
                "hold its features. Select one, or apply it yourself and drop that coordinate"
            )
    rows = zip(*lists.values(), strict=True)
    return [shared | dict(zip(lists, row, strict=True)) for row in rows] or [shared]


def split_lists(
    attrs: Attributes, labels: Sequence[Any] | None, size: int
) -> tuple[dict[Any, Any], dict[str, list[Any]]]:
    """The attributes that hold for all bands, and a value for each band of the others."""
    shared = dict(attrs)
    lists: dict[str, list[Any]] = {}
    if isinstance(shared.get("bbl"), str):  # ENVI's list of bad bands, as rioxarray leaves it
        shared["bbl"] = numbers(shared["bbl"].strip("{}").split(","))
    for name in _LISTS:
        if not isinstance(shared.get(name), list | tuple | np.ndarray):
            continue
        values = list(np.ravel(np.array(shared.pop(name), object)))
        positions = _positions(attrs, labels, size, len(values))
        if name in ("long_name", "bbl"):
            key = DESCRIPTION if name == "long_name" else name
            lists |= {key: [values[at] for at in positions]} if positions else {}
        elif _are_alike(numbers(values)):
            shared[name] = values[0] if values else None
        elif positions:
            lists[name] = [values[at] for at in positions]
            is_in_order = labels is None or list(labels) == list(range(1, size + 1))
            if size == len(values) and not is_in_order:
                warnings.warn(
                    f"The bands of X have been reordered or renamed, which leaves its attribute "
                    f"{name!r} as it was. They are given {listing(lists[name])}, in this order. "
                    "If that is wrong, open the file with kexp_dask.open_data.",
                    stacklevel=2,
                )
        else:
            raise ArgumentError(
                f"{INPUT} has {size} features, but its attribute {name!r} is {attrs[name]!r}. If "
                "you selected bands, correct that attribute, or select them as you open the file"
            )
    return shared, lists


def _positions(
    attrs: Attributes, labels: Sequence[Any] | None, size: int, length: int
) -> list[int] | None:
    """Where each band stood in the file. xarray leaves attributes as they were when it selects."""
    described = attrs.get("long_name")
    for known in (range(1, length + 1), described if isinstance(described, list | tuple) else ()):
        if labels and len(set(known)) == length and set(labels) <= set(known):
            return [known.index(label) for label in labels]
    return list(range(size)) if size == length else None


def _are_alike(values: np.ndarray) -> bool:
    return len(np.unique(values)) <= 1


def inherited(dataset: xr.Dataset, name: Hashable) -> dict[Any, Any]:
    """A variable's attributes. Splitting bands into variables leaves theirs on the Dataset."""
    variable = dataset.variables[name]
    own = variable.encoding | variable.attrs
    keys: tuple[str, ...] = ("crs", "transform", RECIPE_ATTR, MASK_TAG)
    if not own.keys() & SCALE_NAMES:
        keys += SCALE_NAMES if own.keys() & NODATA_NAMES else (*SCALE_NAMES, *NODATA_NAMES)
    given = {key: dataset.attrs[key] for key in (*keys, "long_name") if key in dataset.attrs}
    for key, spare in SPARE_SCALES.items():
        given |= {key: dataset.attrs[spare]} if key in keys and spare in dataset.attrs else {}
    names = [key for key, each in dataset.data_vars.items() if each.ndim]
    shared, lists = split_lists(given, names, len(names))
    shared.pop("long_name", None)
    return shared | {key: each[names.index(name)] for key, each in lists.items()} | variable.attrs


def wavelengths_along(array: xr.DataArray, dim: Hashable) -> list[float | None]:
    """In nanometres, from a coordinate that is called so."""
    for name, coordinate in array.coords.items():
        called = f"{name} {coordinate.attrs.get('standard_name')}".lower()
        if coordinate.dims == (dim,) and re.search(r"wavelength|^wv?l ", called):
            unit = coordinate.attrs.get("units", array.attrs.get("wavelength_units"))
            return [in_nanometres(value, unit) for value in coordinate.values]
    return [None] * array.sizes[dim]
