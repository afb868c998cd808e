"""Some numbers for each pixel of a scene, at any zoom.

One pass gathers an overview: those of every so many pixels. Closer views are read on demand.
"""

from collections.abc import Callable

import dask.array as da
import numpy as np

from kexp_dask.engine.data.source import Source
from kexp_dask.engine.spatial.patches import Box
from kexp_dask.io.write.streaming import write_here
from kexp_dask.session.memory import give_back
from kexp_dask.session.reading import Reader, at_once

# From a source and a stride to the (y, x, depth) numbers of its thinned map.
Layer = Callable[[Source, int], da.Array]

WIDEST_READ = 4  # A window full of pixels with a wider stride would take too long to read.


class Pyramid:
    def __init__(self, reader: Reader, layer: Layer, depth: int, reach: int, stride: int) -> None:
        """`reach` is how far the layer looks around a pixel, and `stride` that of the overview."""
        self._reader, self._layer, self._reach, self.stride = reader, layer, reach, stride
        self.overview = np.full((*reader.whole.thinned(stride).shape, depth), np.nan, np.float32)
        self.is_whole = False

    def gather(self, lazy: da.Array | None = None) -> None:
        """Fill the overview as its blocks come, by default in a pass over the scene."""
        lazy = self._layer(self._reader.source, self.stride) if lazy is None else lazy
        write_here(lazy, self.overview.__setitem__)
        self.is_whole = True
        give_back()

    def at(self, row: int, column: int) -> np.ndarray:
        if self.is_whole and row % self.stride == column % self.stride == 0:
            return self.overview[row // self.stride, column // self.stride]
        return self.within(Box(row, row + 1, column, column + 1), 1)[0, 0]

    def within(self, box: Box, stride: int) -> np.ndarray:
        """Of a box in the scene that starts at a multiple of the stride, which is a power of 2."""
        if stride >= self.stride and (self.is_whole or stride > 1):
            (top, bottom, left, right), step = box.thinned(self.stride), stride // self.stride
            return self.overview[top:bottom:step, left:right:step]
        return self.read(box, stride)

    def read(self, box: Box, stride: int) -> np.ndarray:
        """The same, but never from the overview."""
        if stride > WIDEST_READ:
            raise ValueError(f"The stride must be up to {WIDEST_READ}, or from {self.stride}.")
        if not self._reach:
            return self._layer(self._reader.part(box, stride), 1).compute(scheduler=at_once)
        around = box.grown(-(-self._reach // stride) * stride).clipped(self._reader.whole)
        found = self._layer(self._reader.part(around), stride).compute(scheduler=at_once)
        return found[box.thinned(stride).within(around.thinned(stride))]
