"""From the named arrays of a NetCDF file or Zarr group to one DataArray of features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kexp_dask._messages import listing
from kexp_dask.io.bands import Encoding, choose_bands, encoding_coords, stored_value
from kexp_dask.io.grid import spatial_dims
from kexp_dask.io.read.lazy import Reader, Window, check_numeric, lazy_array, plan_chunks
from kexp_dask.io.storage.locations import redact

NODATA_ATTRS = ("_FillValue", "missing_value", "nodata")
ENCODING_ATTRS = (*NODATA_ATTRS, "scale_factor", "add_offset")

_BAND_DIMS = ("band", "bands", "channel", "channels", "feature", "features", "wavelength")
_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],'
    'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)


@dataclass(frozen=True)
class Stored:
    """An array in a file, undecoded."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, ...]
    attrs: dict[str, Any]
    read: Reader

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))


def choose_variables(
    arrays: Mapping[str, Stored], wanted: Sequence[str] | None, path: str, coordinates: str = ""
) -> list[str]:
    """The arrays that are the features: those `wanted`, or else all that hold data."""
    auxiliary = set(coordinates.split())
    for array in arrays.values():
        auxiliary.update(array.dims)
        for key in ("coordinates", "bounds", "climatology", "grid_mapping"):
            auxiliary.update(str(array.attrs.get(key, "")).split())
    data = [
        name
        for name, array in arrays.items()
        if name not in auxiliary and array.dims and array.dtype.kind in "biuf"
    ]
    names = data if wanted is None else list(wanted)
    if unknown := [name for name in names if name not in arrays]:
        problem = f"has no variable {listing(unknown)}"
    elif not names:
        problem = "has no array of numbers to read" if wanted is None else "needs a variable"
    elif len(set(names)) < len(names):
        problem = "was asked for the same variable twice"
    elif any(arrays[name].sizes != arrays[names[0]].sizes for name in names) or (
        len(names) > 1 and _band_dim(arrays[names[0]])
    ):
        problem = "holds arrays that cannot be features together"
    else:
        return names
    contents = [
        f"{name} ({', '.join(f'{dim}: {size}' for dim, size in arrays[name].sizes.items())})"
        for name in data
    ]
    advice = f" Choose with variables from: {listing(contents)}." if data else ""
    raise ValueError(f"{redact(path)} {problem}.{advice}")


def inherit_encoding(array: Stored, group_attrs: Mapping[str, Any]) -> Stored:
    """Splitting bands into variables (xarray's to_dataset) leaves their encoding on the group."""
    shared = {key: group_attrs[key] for key in ENCODING_ATTRS if key in group_attrs}
    if array.attrs.keys() & {"scale_factor", "add_offset"}:
        return array
    return replace(array, attrs=shared | array.attrs)


def assemble(
    arrays: Mapping[str, Stored],
    names: Sequence[str],
    bands: Sequence[int | str] | None,
    *,
    path: str,
    version: object,
    stack: bool = True,
) -> xr.DataArray:
    """The arrays `names` as one DataArray, with the coordinates found among `arrays`.

    They are stacked along a new `band` dimension, unless they have one or `stack` is false.
    """
    first = arrays[names[0]]
    band_dim = _band_dim(first)
    stacked = not band_dim and (stack or _is_plane(first))
    if stacked and bands is not None:
        names = [names[i] for i in choose_bands(bands, names, path)]
    for name in names:
        check_numeric(arrays[name].dtype, path)
    members = [_normalise(arrays[name]) for name in names]
    source = _stack(members) if stacked else members[0]
    band_dim = "band" if stacked else band_dim

    axis = source.dims.index(band_dim) if band_dim else None
    chunks = plan_chunks(source.shape, source.block, source.dtype.itemsize, axis)
    data = lazy_array(source.read, source.shape, source.dtype, chunks, version)
    coords = _coordinates(arrays, first, dict(zip(source.dims, chunks, strict=True)), version)
    array = xr.DataArray(data, dims=source.dims, coords=coords)
    array.name = names[0] if len(names) == 1 else None
    array.attrs = {key: source.attrs[key] for key in ("units", "long_name") if key in source.attrs}
    array = _with_crs(array, first.attrs)

    encodings = [_encodings(member, source.sizes.get(band_dim or "", 1)) for member in members]
    if stacked:
        per_band = encoding_coords([encoding[0] for encoding in encodings])
        return array.assign_coords({"band": list(names), **per_band})
    if band_dim is None:
        if bands is not None:
            raise ValueError(f"{redact(path)} has no bands: its dimensions are {source.dims}.")
        return array.assign_attrs(
            {key: values[0] for key, (_, values) in encoding_coords(encodings[0]).items()}
        )
    array = array if band_dim == "band" else array.rename({band_dim: "band"})
    if "band" not in array.coords:
        array = array.assign_coords(band=np.arange(1, array.sizes["band"] + 1))
    array = array.assign_coords(encoding_coords(encodings[0]))
    if bands is None:
        return array
    descriptions = array.attrs.pop("long_name", ())
    descriptions = descriptions if isinstance(descriptions, list | tuple) else ()
    chosen = choose_bands(bands, array["band"].values.tolist(), path, descriptions)
    if len(descriptions) == array.sizes["band"]:
        array.attrs["long_name"] = tuple(descriptions[i] for i in chosen)
    return array.isel(band=chosen)


def _band_dim(array: Stored) -> str | None:
    return next((dim for name in _BAND_DIMS for dim in array.dims if dim.lower() == name), None)


def _is_plane(array: Stored) -> bool:
    template = xr.DataArray(np.empty((0,) * len(array.dims)), dims=array.dims)
    return template.ndim == 2 and spatial_dims(template) is not None


def _normalise(array: Stored) -> Stored:
    """Leave `array` with one nodata value at most, and with the sign that it declares."""
    given = [array.attrs[key] for key in NODATA_ATTRS if array.attrs.get(key) is not None]
    values = [stored_value(float(v), array.dtype) for value in given for v in np.ravel(value)]
    dtype = array.dtype
    # Classic NetCDF has no unsigned types.
    if dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
        values = [value % 256**dtype.itemsize for value in values]
    nodata, *aliases = list(dict.fromkeys(v for v in values if not np.isnan(v))) or [np.nan]
    read = partial(_read_normalised, array.read, dtype, nodata, aliases)
    return replace(array, dtype=dtype, read=read, attrs=array.attrs | {"nodata": nodata})


def _read_normalised(
    read: Reader, dtype: np.dtype, nodata: float, aliases: list[float], window: Window
) -> np.ndarray:
    values = read(window).astype(dtype, copy=bool(aliases))
    if aliases:
        values[np.isin(values, aliases)] = nodata
    return values


def _encodings(array: Stored, n_bands: int) -> list[Encoding]:
    columns = [
        np.broadcast_to(np.asarray(array.attrs.get(key, default), dtype=np.float64), n_bands)
        for key, default in Encoding._field_defaults.items()
    ]
    return [Encoding(*values) for values in zip(*columns, strict=True)]


def _stack(members: list[Stored]) -> Stored:
    first = members[0]
    orders = [tuple(member.dims.index(dim) for dim in first.dims) for member in members]
    blocks = [np.take(m.block, order) for m, order in zip(members, orders, strict=True)]
    return Stored(
        dims=("band", *first.dims),
        shape=(len(members), *first.shape),
        dtype=np.result_type(*{member.dtype for member in members}),
        block=(1, *np.max(blocks, axis=0).tolist()),
        attrs=first.attrs if len(members) == 1 else {},
        read=partial(_read_stack, [member.read for member in members], orders),
    )


def _read_stack(reads: list[Reader], orders: list[tuple[int, ...]], window: Window) -> np.ndarray:
    layers = [
        read(tuple(window[1 + axis] for axis in np.argsort(order))).transpose(order)
        for read, order in zip(reads[window[0]], orders[window[0]], strict=True)
    ]
    return layers[0][np.newaxis] if len(layers) == 1 else np.stack(layers)


def _coordinates(
    arrays: Mapping[str, Stored], owner: Stored, chunks: Mapping[str, int], version: object
) -> dict[str, xr.Variable]:
    related = [*owner.dims, *str(owner.attrs.get("coordinates", "")).split()]
    # A scalar band is left over from splitting a scene into variables.
    related = [name for name in related if name != "band" or name in owner.dims]
    coords = {}
    for name in dict.fromkeys([*related, _grid_mapping(owner.attrs), "spatial_ref"]):
        array = arrays.get(name)
        if array is None or not array.sizes.items() <= owner.sizes.items():
            continue
        values: Any
        if len(array.dims) > 1:
            shape = [chunks[dim] for dim in array.dims]
            values = lazy_array(array.read, array.shape, array.dtype, shape, version)
        else:
            values = array.read(tuple(slice(0, size) for size in array.shape))
        attrs = {key: value for key, value in array.attrs.items() if key != "bounds"}
        dataset = xr.Dataset({name: (array.dims, values, attrs)})
        try:
            dataset = xr.decode_cf(dataset, decode_coords=False, decode_timedelta=False)
        except ValueError:
            # Units such as "months since 1960" name no exact dates.
            dataset = xr.decode_cf(dataset, decode_coords=False, decode_times=False)
        coords[name] = dataset.variables[name]
    return coords


def _grid_mapping(attrs: Mapping[str, Any]) -> str:
    # CF also allows the long form "crs: x y".
    return str(attrs.get("grid_mapping", "spatial_ref")).partition(":")[0]


def _with_crs(array: xr.DataArray, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Put the CRS, wherever the file has it, in the coordinate `spatial_ref`."""
    if (name := _grid_mapping(attrs)) in array.coords:
        crs = array.coords[name].attrs
        array = array.drop_vars(name)
    elif text := attrs.get("_CRS", {}).get("wkt") or attrs.get("crs") or attrs.get("proj:code"):
        crs = {"spatial_ref": text}
    elif "spatial_ref" not in array.coords and _is_in_degrees(array):
        crs = {"grid_mapping_name": "latitude_longitude", "crs_wkt": _WGS84}
    else:
        return array
    array = array.assign_coords(spatial_ref=((), 0, crs))
    array.encoding["grid_mapping"] = "spatial_ref"
    return array


def _is_in_degrees(array: xr.DataArray) -> bool:
    dims = spatial_dims(array)
    if dims is None or dims[0] not in array.coords:
        return False
    units = str(array[dims[0]].attrs.get("units", "")).lower()
    return str(dims[0]).lower() in ("lat", "latitude") or units.startswith(
        ("degrees_n", "degree_n")
    )
