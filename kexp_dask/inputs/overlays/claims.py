"""What shapes or a raster say of the classes in a window of a map, or a list of those of rows."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kexp_dask.geo.window import Window
from kexp_dask.inputs.overlays.overlay import RasterOverlay
from kexp_dask.io.legend import Color

_BLOCKS = 8  # along the longer side of the area that has a reference
_SPARSE = 0.5


class Claims(NamedTuple):
    """The pixels of a window of which the reference says something."""

    where: np.ndarray  # a mask of the window
    codes: np.ndarray  # for each such pixel, its class
    groups: np.ndarray  # and the shape or the square that it lies in
    is_disputed: np.ndarray  # and whether another class claims it too


@dataclass(frozen=True)
class ShapeReference:
    shapes: Any  # in pixels, ordered by class, with its shape's number as each piece's value
    codes: np.ndarray  # the class of each shape, by its number
    is_judged: np.ndarray  # and whether that was given to it, and not to its whole cluster
    names: dict[int, str]
    kinds: str  # points, polygons, or both
    left_out: dict[str, int]
    notes: list[str]
    outside: list[str]  # the files that have nothing on the map
    all_names: list[str]  # with those of lines, and of shapes off the map
    points: Any = None  # a table of them, if there are no polygons

    @property
    def name(self) -> str:
        return self.shapes.name

    def meets(self, window: Window) -> bool:
        return self.shapes.meets(window)

    def near(self, window: Window) -> "ShapeReference":
        return replace(self, shapes=self.shapes.near(window), all_names=[], points=None)

    def claims(self, window: Window) -> Claims:
        near = self.shapes.meeting(window)
        # Painted in the order of the classes and against it, a pixel shows its last and its first.
        last, first = (
            self.shapes.painted(window, order, self.shapes.values[order] + 1) - 1
            for order in (near, near[::-1])
        )
        where = last >= 0
        last, first = last[where], first[where]
        return Claims(
            where, self.codes[last], last.astype(np.int64), self.codes[last] != self.codes[first]
        )


@dataclass(frozen=True)
class RasterReference:
    overlay: RasterOverlay
    names: dict[int, str]
    unlabelled: list[float]
    side: int  # of a square
    colors: dict[int, Color]

    @property
    def name(self) -> str:
        return self.overlay.name

    @property
    def squares_across(self) -> int:
        return math.ceil(self.overlay.target.shape[1] / self.side)

    def meets(self, window: Window) -> bool:
        return self.overlay.meets(window)

    def near(self, window: Window) -> "RasterReference":
        return replace(self, overlay=self.overlay.near(window))

    def claims(self, window: Window) -> Claims:
        values = self.overlay.read(window)
        where = np.isfinite(values) & ~np.isin(values, [-1, *self.unlabelled])
        values = values[where]
        if len(wrong := values[(values != np.rint(values)) | (np.abs(values) > 2**53)]):
            raise ValueError(
                f"{self.name} must hold the numbers of classes, but one of its values is "
                f"{wrong[0]:g}. If that marks missing pixels, give it as nodata."
            )
        rows, columns = (np.arange(part.start, part.stop) // self.side for part in window)
        squares = np.add.outer(rows * self.squares_across, columns)
        return Claims(where, values.astype(np.int64), squares[where], np.zeros(len(values), bool))

    def joined(self, squares: pd.Series) -> tuple[pd.Series, str]:
        """Neighbouring squares as blocks, or as patches where they are sparse; and which."""
        from scipy import ndimage

        rows, columns = (each - each.min() for each in divmod(squares, self.squares_across))
        is_occupied = np.zeros((rows.max() + 1, columns.max() + 1), bool)
        is_occupied[rows, columns] = True
        # Such a raster was painted from polygons, and a block's edge must not cut through one.
        patches, n_patches = ndimage.label(is_occupied, np.ones((3, 3)))
        if n_patches > 1 and is_occupied.mean() < _SPARSE:
            return pd.Series(patches[rows, columns], squares.index), "patches"
        side = math.ceil((max(rows.max(), columns.max()) + 1) / _BLOCKS)
        return rows // side * _BLOCKS + columns // side, "blocks"


@dataclass(frozen=True)
class RowReference:
    """For a table, whose windows have one side."""

    name: str
    rows: np.ndarray  # in order, and each once
    codes: np.ndarray
    is_disputed: np.ndarray
    names: dict[int, str]
    passed_over: frozenset[tuple[float]]  # rows that it lists by number, with no class
    kinds = "rows"

    def meets(self, window: Window) -> bool:
        return len(self.near(window).rows) > 0

    def near(self, window: Window) -> "RowReference":
        held = slice(*np.searchsorted(self.rows, [window[0].start, window[0].stop]))
        rows, codes, is_disputed = self.rows[held], self.codes[held], self.is_disputed[held]
        return replace(self, rows=rows, codes=codes, is_disputed=is_disputed)

    def claims(self, window: Window) -> Claims:
        own, where = self.near(window), np.zeros(window[0].stop - window[0].start, bool)
        where[own.rows - window[0].start] = True
        return Claims(where, own.codes, own.rows, own.is_disputed)


Member = ShapeReference | RasterReference | RowReference
