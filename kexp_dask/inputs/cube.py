"""A labelled array whose metadata has been interpreted, whether it came from a file or not."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.geo.georeference import GRID_MAPPING, crs_attributes, georeferenced
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.choosing import Choice, choose
from kexp_dask.inputs.derived import embeddings
from kexp_dask.inputs.derived.indices import Output, computed
from kexp_dask.inputs.metadata import missing, staleness
from kexp_dask.inputs.metadata.attributes import (
    DESCRIPTION,
    ENCODING_COORDS,
    MASK,
    SCALED_BANDS,
    SPARE_SCALES,
    inherited,
    per_band,
    scale_of,
    wavelengths_along,
)
from kexp_dask.inputs.metadata.crs import (
    crs_of,
    grid_mapping,
    grid_mapping_coordinate,
    in_units_of_crs,
    spatial_dims,
)
from kexp_dask.inputs.metadata.placement import PLACING_ATTRS
from kexp_dask.inputs.recipe import Recipe, recipe_of, with_recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Grouping, check_numeric, encoding_of, marker_table, physical
from kexp_dask.io.feature import BAD_BAND, Feature
from kexp_dask.io.read import MASK_TAG


@dataclass(frozen=True)
class Cube:
    array: xr.DataArray  # the values as stored; `features` alone says what they mean
    band_dim: Hashable | None
    features: tuple[Feature, ...]  # one for each band, or one in all if there is no `band_dim`
    recipe: Recipe = field(default_factory=Recipe)
    grid: Grid | None = None  # if it is known already
    outputs: tuple[Output, ...] = ()  # the features that are yet to be made from its bands
    marked: tuple[float, ...] = ()  # a `nodata` that has been applied to the stored values
    grouping: Grouping | None = None

    @classmethod
    def of(cls, array: xr.DataArray, band_dim: Hashable | None, where: str = "X") -> "Cube":
        check_numeric(array.dtype, where)
        # A file opened without chunks is not loaded yet, and may well not fit.
        if array.chunks is None and not array.variable._in_memory:
            array = array.chunk("auto")
        values = array.to_numpy() if array.chunks is None else array.data
        array = array.copy(deep=False, data=missing.with_declared_sign(values, array.attrs))
        missing.warn_of_zero_fill(array.attrs, array.encoding, where)

        declared = [_declared(attrs, array) for attrs in per_band(array, band_dim)]
        if band_dim is None:
            names: Sequence[Any] = [array.name]
        elif band_dim in array.coords:
            names = list(array[band_dim].values)
        else:
            names = [None] * array.sizes[band_dim]
        wavelengths = [None] if band_dim is None else wavelengths_along(array, band_dim)
        features: Sequence[Feature] = [
            declared[n % len(declared)]._replace(name=name, place=n, wavelength=wavelengths[n])
            for n, name in enumerate(names)
        ]
        valid = missing.valid_range(array.attrs, array.encoding, array.dtype)
        features, valid = staleness.as_they_are_now(array, band_dim, features, valid)
        markers = features[0].nodata if features else ()
        array.data, invalid = missing.without_invalid(array.data, valid, markers)
        features = tuple(each._replace(invalid=invalid) for each in features)

        plain, recipe = array.drop_vars(ENCODING_COORDS, errors="ignore"), recipe_of(array)
        if MASK in plain.coords and plain[MASK].dtype.kind == "f":
            # A mean or an interpolation has mixed pixels, and one that is partly cloud is cloud.
            plain = plain.assign_coords({MASK: plain[MASK].variable >= 1 - 1e-6})
        is_untouched = staleness.STORED_DTYPE in array.encoding
        return cls(plain, band_dim, features, recipe, marked=recipe.nodata * is_untouched)

    @classmethod
    def of_variable(
        cls, dataset: xr.Dataset, name: Hashable, band_dim: Hashable | None, where: str
    ) -> "Cube":
        scalars = [key for key, each in dataset.data_vars.items() if not each.ndim]
        array = dataset.set_coords(scalars)[name].copy(deep=False)
        array.attrs = inherited(dataset, name)
        if "source" in dataset.encoding:
            array.encoding = {"source": dataset.encoding["source"]} | array.encoding
        cube = cls.of(array, band_dim, where)
        if band_dim is not None:
            return cube
        return replace(
            cube, features=(cube.features[0]._replace(place=[*dataset.variables].index(name)),)
        )

    @classmethod
    def on_grid(
        cls, grid: Grid, values: da.Array, features: Sequence[Feature], valid: Any = None
    ) -> "Cube":
        """Of (band, y, x) values, and any (y, x) mask."""
        coords = {} if valid is None else {MASK: (("y", "x"), valid)}
        array = xr.DataArray(values, coords, ("band", "y", "x")).rename(None)
        placed = tuple(each._replace(place=n, aside=None) for n, each in enumerate(features))
        return cls(georeferenced(array, grid), "band", placed, grid=grid)

    @classmethod
    def stack(cls, cubes: Sequence["Cube"]) -> "Cube":
        """Single bands, side by side along a new first dimension."""
        first = cubes[0].array.drop_vars("band", errors="ignore")
        arrays = [cube.array.transpose(*first.dims).data for cube in cubes]
        if len(arrays) == 1:
            values = arrays[0][np.newaxis]
        elif any(isinstance(each, da.Array) for each in arrays):
            values = da.stack(arrays).rechunk({0: -1})
        else:
            values = np.stack(arrays)
        array = xr.DataArray(values, first.coords, ("band", *first.dims), attrs=first.attrs)
        array.name, array.encoding = first.name, first.encoding
        if len(cubes) > 1:
            array.name = None
            array.attrs = {k: v for k, v in first.attrs.items() if k not in ("units", "long_name")}
        return cls(array, "band", tuple(cube.features[0] for cube in cubes), cubes[0].recipe)

    def numbered(self) -> "Cube":
        """With its bands numbered from 1, if they have no names."""
        if self.band_dim is None or self.features[0].name is not None:
            return self
        features = (each._replace(name=n) for n, each in enumerate(self.features, 1))
        return replace(self, features=tuple(features))

    def picked(self, request: Request, where: str) -> "Cube":
        if self.band_dim is None:
            if request.bands is not None:
                raise ValueError(f"{where} has no bands: its dimensions are {self.array.dims}.")
            return self
        numbered = self.numbered()
        is_by_number = request.bands or request.fitted.indices
        choice = choose((numbered if is_by_number else self).features, request, where)
        return (numbered if choice.outputs else self).take(choice.positions).as_chosen(choice)

    def as_chosen(self, choice: Choice) -> "Cube":
        """For a cube of the bands that the choice reads."""
        return replace(self.noting(choice.recipe), outputs=choice.outputs or self.outputs)

    def take(self, positions: list[int]) -> "Cube":
        if positions == list(range(len(self.features))):
            return self
        features = tuple(self.features[position]._replace(aside=None) for position in positions)
        return replace(self, array=self.array.isel({self.band_dim: positions}), features=features)

    @property
    def band_axis(self) -> int | None:
        return None if self.band_dim is None else self.array.get_axis_num(self.band_dim)

    def with_nodata(self, nodata: tuple[float, ...]) -> "Cube":
        """With these markers in place of its own."""
        pairs = zip(self.features, missing.for_each_band(nodata, len(self.features)), strict=True)
        dtype = self.array.dtype
        features = (f._replace(nodata=missing.stored_markers([value], dtype)) for f, value in pairs)
        return replace(self.noting(Recipe(nodata=nodata)), features=tuple(features), marked=nodata)

    def decoded(self, request: Request) -> "Cube":
        """With embeddings as the floats that they stand for."""
        recipe = embeddings.verdict(self.array.data, self.band_axis, self.features, request.fitted)
        if not recipe.embeddings:
            return self.noting(recipe)
        array = self.array.copy(deep=False, data=embeddings.decoded(self.array.data))
        features = tuple(each.as_physical() for each in self.features)
        return replace(self.noting(recipe), array=array, features=features)

    def with_outputs(self) -> "Cube":
        if not self.outputs or self.band_axis is None:
            return self
        array, features = (cube := self.in_physical_units()).array, cube.features
        values, features = computed(array.data, self.band_axis, features, self.outputs)
        return replace(cube._with_bands_of(values, features), outputs=())

    def beside(self, other: "Cube") -> "Cube":
        """With the other's bands after its own, in physical units. Its mask holds for all."""
        ours = self.in_physical_units()
        theirs = other.with_gaps_as_nan(ours.array.dtype)
        values = da.concatenate([ours.array.data, theirs.array.data]).rechunk({0: -1})
        features = (f._replace(place=n) for n, f in enumerate((*ours.features, *theirs.features)))
        return self._with_bands_of(values, tuple(features))

    def _with_bands_of(self, values: Any, features: tuple[Feature, ...]) -> "Cube":
        coords = {k: v for k, v in self.array.coords.items() if self.band_dim not in v.dims}
        attrs = {k: v for k, v in self.array.attrs.items() if k != "long_name"}
        array = xr.DataArray(values, coords, self.array.dims, attrs=attrs).rename(None)
        array.encoding = self.array.encoding
        return replace(self, array=array, features=features)

    def with_gaps_as_nan(self, dtype: np.dtype | None = None) -> "Cube":
        """In physical units, and with NaN in the place of its mask."""
        array = (cube := self.in_physical_units(dtype)).array
        if MASK not in array.coords:
            return cube
        values = array.variable.where(array[MASK].variable).transpose(*array.dims).data
        return replace(cube, array=array.copy(deep=False, data=values).drop_vars(MASK))

    def in_physical_units(self, dtype: np.dtype | None = None) -> "Cube":
        """As floats with NaN in the gaps, so that it can be combined with others."""
        dtype = natural_precision(self.array.dtype) if dtype is None else dtype
        array = self.array.chunk({self.band_dim: -1} if self.band_dim else {})
        axis = array.get_axis_num(self.band_dim) if self.band_dim else -1
        convert = partial(
            physical, encoding=encoding_of(self.features, array.dtype), axis=axis, dtype=dtype
        )
        values = array.data.map_blocks(convert, meta=np.empty((0,) * array.ndim, dtype))
        features = tuple(each.as_physical() for each in self.features)
        return replace(self, array=array.copy(deep=False, data=values), features=features)

    def noting(self, recipe: Recipe) -> "Cube":
        return replace(self, recipe=self.recipe | recipe)

    def to_xarray(self) -> xr.DataArray:
        """The form that docs/rasters.md describes, and from which `of` gives this cube again."""
        table = marker_table([(*each.nodata, *each.invalid) for each in self.features])
        array = self.array.copy(
            False, missing.with_one_marker(self.array.data, self.band_axis, table)
        )
        array = _with_spatial_ref(array)
        kept = ("units", "long_name", *(name for name in PLACING_ATTRS if "transform" in name))
        array.attrs = {name: array.attrs[name] for name in kept if name in array.attrs}
        columns = {
            "nodata": (table[0] if len(table) else [np.nan], np.nan),
            "scale_factor": ([each.gain for each in self.features], 1),
            "add_offset": ([each.offset for each in self.features], 0),
        }
        telling = {
            name: np.array(column, np.float64)
            for name, (column, default) in columns.items()
            if not np.array_equal(column, np.full(len(column), default), equal_nan=True)
        }
        if self.band_dim is None:
            array.attrs |= {name: column[0] for name, column in telling.items()}
        else:
            array = array.rename({self.band_dim: "band"} if self.band_dim != "band" else {})
            array = self._with_bands(array).assign_coords(
                {name: ("band", column) for name, column in telling.items()}
            )
            array.attrs |= {
                SPARE_SCALES[k]: telling[k].tolist() for k in telling.keys() & SPARE_SCALES
            }
            if telling.keys() & SPARE_SCALES:
                array.attrs[SCALED_BANDS] = list(map(str, array["band"].values))
        array.attrs |= {MASK_TAG: 1} if MASK in array.coords else {}
        array.attrs |= {"source": str(self.grouping)} if self.grouping else {}
        array.encoding[staleness.STORED_DTYPE] = array.dtype
        # Where rioxarray looks for the value with which to fill what it clips or warps.
        for marker in table[:1].ravel():
            with np.errstate(invalid="ignore"):
                if (stored := marker.astype(array.dtype)) == marker:
                    array.attrs["nodata"] = stored
                    break
        return with_recipe(array, self.recipe)

    def _with_bands(self, array: xr.DataArray) -> xr.DataArray:
        features = self.numbered().features
        if "band" not in array.coords:
            array = array.assign_coords(band=[each.name for each in features])
        if any(each.wavelength for each in features) and not any(wavelengths_along(array, "band")):
            wavelengths = [each.wavelength or np.nan for each in features]
            array = array.assign_coords(wavelength=("band", wavelengths, {"units": "nm"}))
        # Those of the first variable do not hold for the others.
        shared = {each.units for each in features}
        array.attrs = {key: value for key, value in array.attrs.items() if key != "units"}
        array.attrs |= {"units": shared.pop()} if len(shared) == 1 and None not in shared else {}
        descriptions = tuple(each.description or "" for each in features)
        if isinstance(array.attrs.get("long_name"), list | tuple):
            del array.attrs["long_name"]
        if not all(descriptions):
            return array
        array = array.assign_coords({DESCRIPTION: ("band", list(descriptions))})
        return array.assign_attrs(long_name=descriptions)


def _declared(attrs: Any, array: xr.DataArray) -> Feature:
    gain, offset = scale_of(attrs)
    return Feature(
        description=str(attrs.get(DESCRIPTION) or "") or None,
        aside=BAD_BAND if np.array_equal(attrs.get("bbl"), 0) else None,
        nodata=missing.markers(attrs, array.encoding, array.dtype),
        gain=gain,
        offset=offset,
        units=str(attrs.get("units") or "") or None,
    )


def _with_spatial_ref(array: xr.DataArray) -> xr.DataArray:
    """With the CRS, wherever the array has it, in the coordinate `spatial_ref`."""
    mapping, grid = dict(grid_mapping(array)), Grid((0, 0), crs_of(array))
    # rioxarray would take kilometres or scan angles for the CRS's metres.
    for dim in filter(array.coords.__contains__, spatial_dims(array) or ()):
        values = in_units_of_crs(array, dim, grid)
        if not np.array_equal(values, array[dim].values) and grid.projection.is_projected:
            unit = {"units": grid.projection.axis_info[0].unit_name}
            array = array.assign_coords({dim: (dim, values, array[dim].attrs | unit)})
    if not mapping.keys() & {"crs_wkt", "spatial_ref"}:
        mapping = mapping | crs_attributes(grid)
    declared = (array.attrs | array.encoding).get("grid_mapping")
    array = array.drop_vars(grid_mapping_coordinate(array) or [])
    array = array.assign_coords({GRID_MAPPING: ((), 0, mapping)} if mapping else {})
    name = GRID_MAPPING if mapping else declared
    array.encoding = {"grid_mapping": name} if name else {}
    return array
