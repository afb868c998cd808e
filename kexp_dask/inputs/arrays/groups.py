"""What a store declares away from an array's usual attributes, as EOPF's Sentinel Zarr does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kexp_dask.inputs.metadata.attributes import NODATA_NAMES, SCALE_NAMES
from kexp_dask.inputs.metadata.crs import GROUP_CRS, crs_of_groups
from kexp_dask.io.read.container import Container, Stored


def with_facts_of_groups(container: Container) -> Container:
    arrays = {}
    for name, array in container.arrays.items():
        above = [each for each in container.attrs if not each or name.startswith(f"{each}/")]
        groups = [container.attrs[each] for each in sorted(above, key=len, reverse=True)]
        groups += container.outer
        is_eopf = "_eopf_attrs" in array.attrs or any("stac_discovery" in each for each in groups)
        facts = _eopf_encoding(array) if is_eopf else {}
        # Coarse weather fields lie in the same store, by latitude and longitude.
        if {"y", "x"} <= set(array.dims) and (crs := crs_of_groups(groups)):
            facts[GROUP_CRS] = crs
        arrays[name] = replace(array, attrs=facts | array.attrs)
    return replace(container, arrays=arrays)


def _eopf_encoding(array: Stored) -> dict[str, Any]:
    """Of counts. An array of floats has been decoded already, whatever EOPF's notes say."""
    notes = array.attrs.get("_eopf_attrs")
    given = {**(notes if isinstance(notes, Mapping) else {}), **array.attrs}
    facts: dict[str, Any] = {}
    if array.dtype.kind in "iu":
        if not array.attrs.keys() & SCALE_NAMES:
            facts |= {name: given[name] for name in ("scale_factor", "add_offset") if name in given}
        if not array.attrs.keys() & NODATA_NAMES and given.get("fill_value") is not None:
            facts["_FillValue"] = given["fill_value"]
    return facts
