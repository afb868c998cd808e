"""What is known of the ground: classes from points, polygons or a raster, laid over a map."""

import math
import os
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.geo.grid import TOLERANCE, Grid
from kexp_dask.geo.resampling import overlap, pixel_ratio
from kexp_dask.geo.window import Window
from kexp_dask.inputs.overlays.class_names import as_name, class_names_in, in_order
from kexp_dask.inputs.overlays.overlay import RasterOverlay, raster_over, shapes_in
from kexp_dask.inputs.overlays.points import points_in

# A raster is counted in squares, this many along its longer side, of which blocks are made later.
_SQUARES = 128


class Claims(NamedTuple):
    """The pixels of a window of which the reference says something."""

    where: np.ndarray  # a mask of the window
    codes: np.ndarray  # for each such pixel, its class
    groups: np.ndarray  # and the shape or the square that it lies in
    disputed: np.ndarray = np.zeros(0, int)  # a shape for each further pixel that two classes claim


@dataclass(frozen=True)
class ShapeReference:
    shapes: Any  # in pixels, ordered by class, with their own numbers as values
    codes: np.ndarray  # the class of each shape, by its number
    names: dict[int, str]
    kinds: str  # points, polygons, or both
    left_out: dict[str, int]
    was_split: bool  # whether a feature had several parts

    @property
    def name(self) -> str:
        return self.shapes.name

    def meets(self, window: Window) -> bool:
        return self.shapes.meets(window)

    def near(self, window: Window) -> "ShapeReference":
        return replace(self, shapes=self.shapes.take(self.shapes.meeting(window)))

    def claims(self, window: Window) -> Claims:
        near = self.shapes.meeting(window)
        # Painted in the order of the classes and against it, a pixel shows its last and its first.
        last, first = (
            self.shapes.painted(window, order, self.shapes.values[order] + 1) - 1
            for order in (near, near[::-1])
        )
        where = last >= 0
        last, first = last[where], first[where]
        where[where] = is_agreed = self.codes[last] == self.codes[first]
        return Claims(where, self.codes[last[is_agreed]], last[is_agreed], last[~is_agreed])


@dataclass(frozen=True)
class RasterReference:
    overlay: RasterOverlay
    names: dict[int, str]
    nodata: float
    side: int  # of a square

    @property
    def name(self) -> str:
        return self.overlay.name

    @property
    def squares_across(self) -> int:
        return math.ceil(self.overlay.target.shape[1] / self.side)

    def meets(self, window: Window) -> bool:
        return self.overlay.meets(window)

    def near(self, window: Window) -> "RasterReference":
        return self

    def claims(self, window: Window) -> Claims:
        values = self.overlay.read(window)
        where = np.isfinite(values) & (values != -1) & (values != self.nodata)
        values = values[where]
        if len(wrong := values[(values != np.rint(values)) | (np.abs(values) > 2**53)]):
            raise ValueError(
                f"{self.name} must hold the numbers of classes, but one of its values is "
                f"{wrong[0]:g}. If that marks missing pixels, give it as nodata."
            )
        rows, columns = (np.arange(part.start, part.stop) // self.side for part in window)
        squares = np.add.outer(rows * self.squares_across, columns)
        return Claims(where, values.astype(np.int64), squares[where])


Reference = ShapeReference | RasterReference


def reference_over(
    source: Any, grid: Grid, field: str | None, crs: Any, nodata: float | None
) -> Reference:
    choose = partial(_chosen_field, field)
    crs = None if crs is None else _checked_crs(crs)
    shapes = shapes_in(source, "reference", choose) or points_in(source, choose, crs, grid)
    if shapes is not None:
        return _of_shapes(replace(shapes, crs=crs or shapes.crs), grid, nodata)
    overlay = raster_over(source, grid, "reference")
    for option, value in (("field", field), ("crs", crs)):
        if value is not None:
            raise ValueError(
                f"{option} is for points and polygons, but {overlay.name} is a raster."
            )
    if (shared := overlap(overlay.own, grid)) is None:
        raise _outside(overlay.name)
    side = math.ceil(max(part.stop - part.start for part in shared) / _SQUARES)
    is_placed = overlay.own.transform and grid.transform
    side = max(side, math.ceil(pixel_ratio(overlay.own, grid) - TOLERANCE) if is_placed else 1)
    marker = np.nan if nodata is None else float(nodata)
    return RasterReference(overlay, class_names_in(source), marker, side)


def _of_shapes(shapes: Any, grid: Grid, nodata: float | None) -> ShapeReference:
    n_features, shapes = len(shapes.geometries), shapes.parts()
    names = pd.Series(list(map(as_name, shapes.values)), dtype=object)
    has_class = (names.notna() & (names != as_name(nodata))).to_numpy()
    dimensions = shapes.dimensions()
    is_usable = has_class & (dimensions != 1)
    if not is_usable.any():
        raise ValueError(f"{shapes.name} has no point or polygon with a class in that field.")
    shapes = replace(shapes, values=names.to_numpy()).take(is_usable).in_pixels_of(grid)
    if not len(inside := shapes.meeting(tuple(slice(0, size) for size in grid.shape))):
        raise _outside(shapes.name)

    classes = in_order(shapes.values[inside])
    _warn_of_twins(classes, shapes.name)
    codes = pd.Index(classes).get_indexer(shapes.values[inside])
    order = np.argsort(codes, kind="stable")
    kept = replace(shapes.take(inside[order]), values=np.arange(len(order), dtype=np.int32))
    kinds = " and ".join({0: "points", 2: "polygons"}[n] for n in np.unique(kept.dimensions()))
    left_out = {
        "shapes_outside": len(shapes.geometries) - len(inside),
        "shapes_without_class": int((~has_class).sum()),
        "lines": int((has_class & (dimensions == 1)).sum()),
    }
    return ShapeReference(
        kept, codes[order], dict(enumerate(classes)), kinds, left_out, len(names) > n_features
    )


def _chosen_field(field: str | None, fields: list[str], name: str) -> str:
    if field in fields or (field is None and len(fields) == 1):
        return fields[0] if field is None else field
    lack = (
        "needs field, to say which holds the classes"
        if field is None
        else f"has no field {field!r}"
    )
    raise ValueError(f"{name} {lack}. Its fields are: {listing(fields) or 'none'}.")


def _checked_crs(crs: Any) -> str:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs must be a code such as EPSG:4326, or WKT, got {crs!r}") from None


def _outside(name: str | os.PathLike) -> ValueError:
    return ValueError(
        f"{name} lies wholly outside the map. Check its CRS, and the order of x and y."
    )


def _warn_of_twins(classes: list[str], name: str) -> None:
    folded = pd.Series(classes).str.casefold()
    if twins := [
        each
        for each, is_twin in zip(classes, folded.duplicated(keep=False), strict=True)
        if is_twin
    ]:
        warnings.warn(
            f"{name} has classes that differ only in their capitals, and are kept apart: "
            f"{listing(twins)}.",
            stacklevel=2,
        )
