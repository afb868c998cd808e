"""Smoothing a box of pixels, a small patch at a time, from the pieces of the map around it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.kernels.memberships import MERIT_FACTORS, weigh_neighbours
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import MISSING, Tiles

# A patch is this wide with its rim, and holds about this many features and memberships.
_PATCH_WIDTH, _PATCH_VALUES = 4 * ROWS, 2**19


class Box(NamedTuple):
    """Pixels of the whole map."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def grown(self, reach: int) -> "Box":
        return Box(self.top - reach, self.bottom + reach, self.left - reach, self.right + reach)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The part of `outer` that this box covers, as an index."""
        top, bottom = (max(y - outer.top, 0) for y in self[:2])
        left, right = (max(x - outer.left, 0) for x in self[2:])
        return slice(top, bottom), slice(left, right)

    def sides(self, depth: int) -> list["Box"]:
        """The strips along its top, bottom, left and right."""
        return [
            self._replace(bottom=min(self.top + depth, self.bottom)),
            self._replace(top=max(self.bottom - depth, self.top)),
            self._replace(right=min(self.left + depth, self.right)),
            self._replace(left=max(self.right - depth, self.left)),
        ]


class Piece(NamedTuple):
    """The stored values in a box. Any leading axes, such as time, hold separate maps."""

    box: Box
    values: np.ndarray  # (..., y, x, features)
    usable: np.ndarray  # (..., y, x)

    def cut(self, box: Box) -> "Piece":
        lines, columns = box.within(self.box)
        values, usable = self.values[..., lines, columns, :], self.usable[..., lines, columns]
        return Piece(box, values.copy("K"), usable.copy())


@dataclass(frozen=True)
class Smoother:
    memberships: Callable[[Iterable[Tiles], np.dtype], Iterable[np.ndarray]]
    n_clusters: int
    packing: Packing
    reach: int
    # From (clusters, y, x) merits to the result. Without it, the result is the labels.
    from_merits: Callable[[np.ndarray], np.ndarray] | None

    def fill(
        self, result: np.ndarray, whole: Box, boxes: Iterable[Box], pieces: Sequence[Piece]
    ) -> None:
        """Compute these boxes of `result`, which covers `whole`. What no piece holds is missing."""
        *steps, _, _, n_features = pieces[0].values.shape
        places = []
        for step, box in itertools.product(np.ndindex(*steps), self._cut_up(boxes, n_features)):
            if any(piece.usable[step][box.within(piece.box)].any() for piece in pieces):
                places.append((step, box))
            else:
                result[step][box.within(whole)] = np.nan if self.from_merits else MISSING
        patches = (_patch(pieces, step, box.grown(self.reach)) for step, box in places)
        tables = self.memberships(map(self.packing.whole, patches), self.packing.dtype)
        for (step, box), table in zip(places, tables, strict=True):
            height, width = box.shape
            shares = table.reshape(height + 2 * self.reach, -1, self.n_clusters, ROWS)
            labels = np.empty((height, shares.shape[1] * ROWS), np.int32)
            n_merits = self.n_clusters if self.from_merits else 0
            merits = np.empty((n_merits, *labels.shape), table.dtype)
            weigh_neighbours(shares, self.reach, labels, merits)
            kept = np.s_[..., self.reach : self.reach + width]
            found = self.from_merits(merits[kept]) if self.from_merits else labels[kept]
            result[step][box.within(whole)] = found

    def _cut_up(self, boxes: Iterable[Box], n_features: int) -> Iterator[Box]:
        for box in boxes:
            width = _PATCH_WIDTH - 2 * self.reach
            line_values = (self.n_clusters + n_features) * min(_PATCH_WIDTH, box.shape[1] + ROWS)
            height = max(_PATCH_VALUES // line_values, 8 * self.reach)
            for y in range(box.top, box.bottom, height):
                for x in range(box.left, box.right, width):
                    yield Box(y, min(y + height, box.bottom), x, min(x + width, box.right))


def _patch(pieces: Sequence[Piece], step: tuple[int, ...], box: Box) -> Chunk:
    """A flat copy of a box, whose lines are filled up to whole tiles with missing pixels."""
    (height, width), like = box.shape, pieces[0].values
    present = np.zeros((height, -(-width // ROWS) * ROWS), bool)
    planes = np.zeros((like.shape[-1], *present.shape), np.result_type(*(p.values for p in pieces)))
    for piece in pieces:
        taken, placed = box.within(piece.box), piece.box.within(box)
        if (usable := piece.usable[step][taken]).size:
            present[:, :width][placed] = usable
            planes[..., :width][:, *placed] = piece.values[step][taken].transpose(2, 0, 1)
    return Chunk(planes.reshape(len(planes), -1).T, present.ravel())


def memberships_from(merits: np.ndarray) -> np.ndarray:
    """The geometric mean of each merit's factors, summing to 1 along a last axis, or else NaN.

    Where all pixels of the window agree, that is their own memberships.
    """
    shares = merits ** (1 / MERIT_FACTORS)
    with np.errstate(invalid="ignore"):
        return np.moveaxis(shares / sum(shares), 0, -1)


def confidence_from(merits: np.ndarray) -> np.ndarray:
    return memberships_from(merits).max(axis=-1)
