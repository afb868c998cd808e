"""Each class's area in each of some zones."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask._messages import ArgumentError, arg, listing
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.window import Window, by_block
from kexp_dask.inputs.overlays.class_names import as_name
from kexp_dask.inputs.overlays.overlay import shapes_in
from kexp_dask.io.vectors.fields import FieldChoice

# In pixels. GDAL would give a centre that lies on a border to the zones on both sides.
_NUDGE = 1e-6, 2e-6


class Zones(NamedTuple):
    shapes: Any  # polygons in pixels, each with its zone's position as its value
    names: pd.Index
    field: str | None  # that named them

    @classmethod
    def of(cls, source: Any, field: str | None, grid: Grid) -> "Zones":
        """Records of one name are one zone."""
        from kexp_dask.geo.outlines import shapely

        if not (layers := shapes_in(source, "zones", grid, also=list)):
            raise ArgumentError(f"{arg('zones')} must be polygons, not a raster.")
        name = layers[0].name
        for lack in filter(None, (each.lack() for each in layers)):
            warnings.warn(lack, stacklevel=2)
        records = pd.concat(
            [pd.DataFrame(each.others, range(len(each.geometries))) for each in layers]
        )
        field = (
            _telling_field(records)
            if field is None
            else FieldChoice(field).among(list(records), name)
        )
        given = [None] * len(records) if field is None else map(as_name, records[field])
        names = [each or f"zone {number}" for number, each in enumerate(given, 1)]
        positions, distinct = pd.factorize(np.array(names, object))
        ends = np.cumsum([len(each.geometries) for each in layers])
        laid = [
            replace(each, values=own).in_pixels_of(grid)
            for each, own in zip(layers, np.split(positions, ends[:-1]), strict=True)
        ]
        shapes = type(laid[0]).joined(laid).polygons()
        if not shapes.meets(tuple(slice(0, size) for size in grid.shape)):
            raise ValueError(f"{name} lies wholly outside the map. Check its CRS.")
        nudged = shapely.transform(shapes.geometries, lambda points: points + _NUDGE)
        return cls(replace(shapes, geometries=nudged), pd.Index(distinct, dtype=object), field)

    def table(self, merged: da.Array, values: pd.Series, areas: Areas) -> pd.DataFrame:
        """A row for each zone and class. `values` are those of the classes in the map, by name."""
        blocks = merged.to_delayed()
        tasks = [
            dask.delayed(partial(_count, part, window, areas), pure=False)(blocks[index])
            for index, window, part in by_block(self.shapes, merged.chunks)
            if part.meets(window)
        ]
        totals = np.zeros((len(self.names), len(values), 2))
        for found in dask.compute(*tasks):
            for zone, held, sizes in found:
                totals[zone, pd.Index(values).get_indexer(held)] += sizes
        counts, weights = totals[..., 0], totals[..., 1]
        if len(empty := self.names[~counts.any(axis=1)]):
            message = f"{self.shapes.name}: the map has no pixel in {listing(list(empty))}."
            warnings.warn(message, stacklevel=2)
        with np.errstate(invalid="ignore"):
            shares = weights / weights.sum(axis=1, keepdims=True)
        columns = {
            "count": counts.astype(np.int64),
            "share": shares,
            "area_km2": areas.km2(weights),
        }
        index = pd.MultiIndex.from_product([self.names, values.index], names=["zone", "class"])
        return pd.DataFrame({key: each.ravel() for key, each in columns.items()}, index)


def _telling_field(records: pd.DataFrame) -> str | None:
    """One that tells all records apart: a name before other text, and text before a number."""

    def rank(field: Any) -> int | None:
        cells = records[field].dropna()
        if all(isinstance(cell, str) for cell in cells):
            kind = 0 if "name" in str(field).casefold() else 1
        elif all(isinstance(cell, int | np.integer) for cell in cells):
            kind = 2
        else:
            return None
        return kind if cells.map(as_name).nunique() == len(records) else None

    ranks = {field: found for field in records if (found := rank(field)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def _count(shapes: Any, window: Window, areas: Areas, block: np.ndarray) -> list[Any]:
    """Each zone is painted alone, since they may overlap: its values, with pixels and weights."""
    from kexp_dask.geo.outlines import shapely

    found, corner = [], np.array([side.start for side in window])
    bounds = shapely.bounds(shapes.geometries)[:, [1, 0, 3, 2]]
    for zone, index in pd.Series(shapes.values).groupby(shapes.values).indices.items():
        first = np.clip(np.floor(bounds[index, :2].min(axis=0)) - corner, 0, block.shape).astype(
            int
        )
        last = np.clip(np.ceil(bounds[index, 2:].max(axis=0)) - corner, 0, block.shape).astype(int)
        if (first < last).all():
            place = tuple(map(slice, (first + corner).tolist(), (last + corner).tolist()))
            is_inside = shapes.painted(place, index, np.ones(len(index), np.uint8))
            bins = (block[tuple(map(slice, first, last))] + 1) * is_inside
            sizes = np.column_stack([np.bincount(bins.ravel()), areas.totals(bins, place)])[1:]
            held = np.flatnonzero(sizes[:, 0])
            found.append((zone, held, sizes[held]))
    return found
