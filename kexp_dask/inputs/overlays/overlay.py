"""Shapes or a raster from anywhere, laid over a grid and read by its windows."""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import overlap, read_onto
from kexp_dask.geo.window import Reader, Window
from kexp_dask.inputs.arrays.containers import open_container
from kexp_dask.inputs.class_maps import declared_gaps, without_band
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.missing import is_present, stored_markers
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import as_array, check_numeric, is_frame
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.origins import origins_of
from kexp_dask.io.read.formats import RASTER_SUFFIXES, Kind, kind_of
from kexp_dask.io.storage.locations import is_url, redact, suffix_of
from kexp_dask.io.storage.versions import Version
from kexp_dask.io.vectors.fields import Also, FieldChoice, none_of
from kexp_dask.io.vectors.formats import begins_as_shapes, is_usual, with_layer


@dataclass(frozen=True)
class RasterOverlay:
    """One band, of which each pixel of the target takes the nearest."""

    name: str
    own: Grid
    target: Grid
    read_own: Reader  # (1, y, x) float64, with NaN where it has no value
    versions: tuple[Version, ...] = ()  # of the files that it reads

    def read(self, window: Window) -> np.ndarray:
        gap = np.array([np.nan])
        return read_onto(self.target, window, self.own, self.read_own, gap, "nearest")[0]

    def meets(self, window: Window) -> bool:
        return overlap(self.target.part(window), self.own) is not None

    def near(self, window: Window) -> "RasterOverlay":
        if isinstance(self.read_own, _Array) and self.own.difference(self.target) is None:
            return replace(self, read_own=self.read_own.near(window))
        return self

    def covered(self, window: Window) -> np.ndarray:
        """Where it has a value other than zero."""
        if not self.meets(window):
            return np.broadcast_to(False, self.target.part(window).shape)
        return np.abs(self.read(window)) > 0


def overlay_of(source: Any, grid: Grid, name: str) -> Any:
    """Shapes in the pixels of `grid`, or a RasterOverlay. `name` is for what is not a file."""
    if not (layers := shapes_in(source, name, grid)):
        return raster_over(source, grid, name)
    for lack in filter(None, (shapes.lack() for shapes in layers)):
        warnings.warn(lack, stacklevel=2)
    return type(layers[0]).joined([shapes.in_pixels_of(grid) for shapes in layers])


def shapes_in(
    source: Any,
    name: str,
    grid: Grid,
    choice: FieldChoice | None = None,
    crs: str | None = None,
    also: Also = none_of,
) -> list[Any]:
    """The Shapes of each layer of a file, or of a table or a frame; none if it is a raster.

    With a `choice`, they have the values of that field. `crs` is in place of their own.
    """
    is_path = isinstance(source, str | os.PathLike)
    path, layer = with_layer(os.fspath(source)) if is_path else ("", None)
    layers = None
    if not is_path and hasattr(source, "geometry") and hasattr(source, "crs"):
        from kexp_dask.io.vectors.layers import shapes_of_frame

        layers = [shapes_of_frame(source, name, choice, also)]
    elif is_path and _may_hold_shapes(path):
        # Without OGR, a file of unknown kind may still be a raster.
        with suppress(*() if is_usual(path) else (ImportError,)):
            from kexp_dask.io.vectors.layers import read_shapes

            layers = read_shapes(path, layer, choice, also)
    if layers:
        return [replace(shapes, crs=crs or shapes.crs) for shapes in layers]
    if _is_table(source, is_reference=choice is not None):
        from kexp_dask.inputs.overlays.tables import shapes_of_table

        return [shapes_of_table(source, name, choice, crs, grid, also)]
    return []


def _may_hold_shapes(path: str) -> bool:
    """Whether OGR should be asked. It is not for what is plainly a raster, an array or a table."""
    if is_usual(path):
        return True
    if kind_of(path) != Kind.RASTER or suffix_of(path) in set(RASTER_SUFFIXES) - {".vrt"}:
        return False
    if is_gdal_name(path):
        return path.startswith("/vsi")
    # An API's address has no suffix, and a raster of unknown kind must not be fetched whole.
    return not is_url(path) or begins_as_shapes(path)


def _is_table(source: Any, is_reference: bool) -> bool:
    if isinstance(source, str | os.PathLike):
        return kind_of(os.fspath(source)) == Kind.TABLE
    # As a mask, a DataFrame of numbers is an array.
    return is_frame(source) and (
        is_reference or any(dtype.kind not in "biuf" for dtype in source.dtypes)
    )


def raster_over(source: Any, grid: Grid, name: str) -> RasterOverlay:
    is_path = isinstance(source, str | os.PathLike)
    return _from_file(os.fspath(source), grid) if is_path else _from_array(source, grid, name)


def _from_file(path: str, grid: Grid) -> RasterOverlay:
    if kind_of(path) != Kind.RASTER:
        opened = open_container(path, kind_of(path), Request())
        return _from_array(
            opened.to_xarray() if isinstance(opened, Cube) else opened, grid, redact(path)
        )
    from kexp_dask.io.read.raster import bands_of
    from kexp_dask.io.read.scene import Scene

    bands = [band for band in bands_of(path) if not band.is_alpha]
    if len(bands) != 1:
        raise ValueError(f"{redact(path)} must have one band, but has {len(bands)}.")
    scene = Scene.of(bands, bands[0].file.grid).keeping_tiles()
    overlay = _overlay(redact(path), scene.grid, grid, partial(_read_scene, scene))
    return replace(overlay, versions=scene.origin.versions)


def _from_array(source: Any, grid: Grid, name: str) -> RasterOverlay:
    source = without_band(source)
    if np.ndim(source) != 2:
        raise ValueError(f"{name} must be one map, but has the shape {np.shape(source)}")
    check_numeric(as_array(source).dtype, name)
    own = Grid((np.shape(source)[0], np.shape(source)[1]))
    if isinstance(source, xr.DataArray):
        source = source.transpose(*grid.dims) if set(source.dims) == set(grid.dims) else source
        own = grid_of(source)
        source = source.transpose(*own.dims)
    # What has no place of its own was made for this very grid.
    own = grid if own.transform is None and own.shape == grid.shape else own
    values = as_array(source)
    origins = origins_of(values) if isinstance(values, da.Array) else []
    overlay = _overlay(name, own, grid, _Array(values, declared_gaps(source)))
    return replace(overlay, versions=tuple(each for origin in origins for each in origin.versions))


def _overlay(name: str, own: Grid, target: Grid, read: Reader) -> RasterOverlay:
    if not (own.transform and target.transform):
        if own.shape != target.shape:
            raise ValueError(
                f"{name} cannot be laid over the map: {own.difference(target)}, and without a "
                "regular grid for both there is no telling where they meet."
            )
        if target.transform:
            message = f"{name} is not georeferenced, and is taken to lie on the same grid."
            warnings.warn(message, stacklevel=2)
        own = target
    elif bool(own.crs) != bool(target.crs):
        if replace(own, crs=target.crs).difference(target):
            lacking = name if target.crs else "the map"
            raise ValueError(f"{name} cannot be laid over the map, because {lacking} has no CRS.")
        own = target
    return RasterOverlay(name, own, target, read)


def _read_scene(scene: Any, window: Window) -> np.ndarray:
    stored = scene.values((slice(None), *window))
    gaps = stored_markers(scene.bands[0].feature.nodata, stored.dtype)
    return np.where(scene.valid(window), _with_nan(stored, gaps), np.nan)


@dataclass(frozen=True)
class _Array:
    """Reads windows of an array, of which it may hold only a part."""

    values: Any
    gaps: tuple[float, ...]
    corner: tuple[int, ...] = (0, 0)

    def __call__(self, window: Window) -> np.ndarray:
        part = self._part(window)
        part = part.compute(scheduler="synchronous") if hasattr(part, "dask") else part
        return _with_nan(part, self.gaps)[np.newaxis]

    def near(self, window: Window) -> "_Array":
        if not isinstance(self.values, np.ndarray):
            return self
        return _Array(self._part(window), self.gaps, tuple(side.start for side in window))

    def _part(self, window: Window) -> Any:
        pairs = zip(window, self.corner, strict=True)
        return self.values[tuple(slice(side.start - by, side.stop - by) for side, by in pairs)]


def _with_nan(stored: np.ndarray, gaps: tuple[float, ...]) -> np.ndarray:
    present = is_present(stored, np.reshape(gaps, (-1, 1)))
    return np.where(present, np.ma.getdata(stored), np.float64(np.nan))
