"""A map's patches, which are pixels of one class that share sides, found a tile at a time.

A patch that reaches its tile's rim is open. Only the rims are gathered, to join those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kexp_dask.geo.areas import Areas
from kexp_dask.geo.window import Window, windows_of

TILE = 1024


class Contacts(NamedTuple):
    """Pairs of patches that touch."""

    first: np.ndarray
    second: np.ndarray
    order: np.ndarray  # in which a scan of the whole map, row by row, comes upon them

    @classmethod
    def joined(cls, several: list["Contacts"]) -> "Contacts":
        return cls(*map(np.concatenate, zip([np.zeros(0, np.int32)] * 3, *several, strict=True)))

    def where(self, is_kept: np.ndarray) -> "Contacts":
        return Contacts(*(each[is_kept] for each in self))


class Tile:
    """The patches within one tile. Missing pixels form patches too, of the class -1."""

    def __init__(self, block: np.ndarray, window: Window, areas: Areas) -> None:
        self._window, self._width = window, areas.grid.shape[1]
        # Runs along the rows are far fewer than pixels, and are what is joined.
        self._starts = np.ones(block.shape, bool)
        self._starts[:, 1:] = block[:, 1:] != block[:, :-1]
        runs, classes = np.cumsum(self._starts, dtype=np.int32) - 1, block[self._starts]
        self._meetings = np.flatnonzero(self._starts[1:] | self._starts[:-1])
        upper, lower = runs[self._meetings], runs[self._meetings + block.shape[1]]
        is_same = classes[upper] == classes[lower]
        count, patches = _components(len(classes), upper[is_same], lower[is_same])
        self.patches = patches[runs].reshape(block.shape)
        self.classes = np.empty(count, np.int32)
        self.classes[patches] = classes
        self.sizes = areas.totals(self.patches, window)
        self.sides = self.patches[0], self.patches[-1], self.patches[:, 0], self.patches[:, -1]
        self.open = np.unique(np.concatenate(self.sides))

    def contacts(self) -> Contacts:
        width, patches = len(self.sides[0]), self.patches.ravel()
        starts = np.flatnonzero(self._starts)
        found = []
        for pixels, step, is_beside in (
            (self._meetings + width, width, False),
            (starts[starts % width > 0], 1, True),
        ):
            pixels = pixels[patches[pixels] != patches[pixels - step]]
            rows, columns = np.divmod(pixels, width)
            top, left = (side.start for side in self._window)
            order = _order((rows + top, columns + left), self._width, is_beside)
            found.append(Contacts(patches[pixels], patches[pixels - step], order))
        return Contacts.joined(found)


class _Rim(NamedTuple):
    """Of one tile, with its open patches numbered from 0."""

    sides: list[np.ndarray]  # top, bottom, left and right
    classes: np.ndarray
    sizes: np.ndarray
    n_closed: int
    largest: float  # of all that have a class, as far as they lie in this tile
    n_corners: int


@dataclass(frozen=True)
class Patches:
    """Those of a whole map, of which the open ones are numbered."""

    tiles: da.Array
    areas: Areas
    numbers: dict[tuple[int, ...], np.ndarray]  # for each tile, of its open patches
    classes: np.ndarray
    sizes: np.ndarray
    contacts: Contacts  # across the rims
    count: int  # of all that have a class
    largest: float  # the size of one of those
    n_corners: int  # of their outlines, nearly

    @classmethod
    def of(cls, classes: da.Array, areas: Areas) -> "Patches":
        tiles = in_tiles(classes)
        windows = dict(windows_of(tiles.chunks))
        rims = dict(zip(windows, dask.compute(*_tasks(tiles, areas, lambda _: _rim)), strict=True))
        ends = np.cumsum([0, *(len(rim.classes) for rim in rims.values())]).tolist()
        spans = {index: slice(*span) for index, span in zip(rims, pairwise(ends), strict=True)}
        seams = Contacts.joined(list(_seams(rims, spans, windows, classes.shape[1])))
        own_classes = np.concatenate([rim.classes for rim in rims.values()])
        is_same = own_classes[seams.first] == own_classes[seams.second]
        count, numbers = _components(ends[-1], *seams.where(is_same)[:2])
        joined = np.empty(count, np.int32)
        joined[numbers] = own_classes
        first, second, order = seams.where(~is_same)
        sizes = np.bincount(numbers, np.concatenate([rim.sizes for rim in rims.values()]))
        return cls(
            tiles,
            areas,
            {index: numbers[span] for index, span in spans.items()},
            joined,
            sizes,
            Contacts(numbers[first], numbers[second], order),
            int(np.sum(joined >= 0)) + sum(rim.n_closed for rim in rims.values()),
            sizes[joined >= 0].max(initial=max(rim.largest for rim in rims.values())),
            sum(rim.n_corners for rim in rims.values()),
        )

    def tasks(self, work_for: Callable[[np.ndarray], Callable[[Tile], Any]]) -> list[Any]:
        """One for each tile, of the work that the numbers of its open patches call for."""
        return _tasks(self.tiles, self.areas, lambda index: work_for(self.numbers[index]))


def in_tiles(array: da.Array) -> da.Array:
    return array.rechunk((TILE, TILE), method="tasks")


def _tasks(tiles: da.Array, areas: Areas, work_for: Callable[[Any], Any]) -> list[Any]:
    blocks = tiles.to_delayed()
    return [
        dask.delayed(partial(_on_tile, work_for(index), window, areas), pure=False)(blocks[index])
        for index, window in windows_of(tiles.chunks)
    ]


def _on_tile(work: Callable[[Tile], Any], window: Window, areas: Areas, block: np.ndarray) -> Any:
    return work(Tile(block, window, areas))


def _rim(tile: Tile) -> _Rim:
    sides = [np.searchsorted(tile.open, side).astype(np.int32) for side in tile.sides]
    classes, patches = tile.classes[tile.open], tile.patches
    n_closed = int(np.sum(tile.classes >= 0) - np.sum(classes >= 0))
    # An outline turns where a pixel differs from both neighbours at a corner, or from only the
    # one across it.
    n_corners, has_class = 0, (tile.classes >= 0)[patches]
    for down, across in (1, 1), (1, -1), (-1, 1), (-1, -1):
        turned = patches[::down, ::across]
        own = turned[:-1, :-1]
        below, beside = own == turned[1:, :-1], own == turned[:-1, 1:]
        turns = (below == beside) & ~(below & (own == turned[1:, 1:]))
        n_corners += int(np.count_nonzero(turns & has_class[::down, ::across][:-1, :-1]))
    largest = tile.sizes[tile.classes >= 0].max(initial=0)
    return _Rim(sides, classes, tile.sizes[tile.open], n_closed, largest, n_corners)


def _seams(
    rims: dict[Any, _Rim], spans: dict[Any, slice], windows: dict[Any, Window], width: int
) -> Iterator[Contacts]:
    """Where each tile meets the one above it, and the one to its left."""
    for (i, j), (rows, columns) in windows.items():
        for other, side, place in (
            ((i - 1, j), 0, (rows.start, np.arange(columns.start, columns.stop))),
            ((i, j - 1), 2, (np.arange(rows.start, rows.stop), columns.start)),
        ):
            if other in rims:
                ours = rims[i, j].sides[side] + spans[i, j].start
                theirs = rims[other].sides[side + 1] + spans[other].start
                is_new = (np.diff(ours, prepend=-1) != 0) | (np.diff(theirs, prepend=-1) != 0)
                yield Contacts(ours, theirs, _order(place, width, side > 0)).where(is_new)


def _order(place: tuple[Any, Any], width: int, is_beside: bool) -> np.ndarray:
    """A scan looks at the pixel above each one, and then at the pixel to its left."""
    return 2 * (place[0] * width + place[1]) + is_beside


def _components(count: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(links, directed=False)
