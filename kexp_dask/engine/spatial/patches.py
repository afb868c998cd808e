"""Smoothing a box of pixels, a small patch at a time, from the pieces of the map around it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.kernels.memberships import weigh_neighbours
from kexp_dask.kernels.simd.unrolling import as_size
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import MISSING, Tiles
from kexp_dask.methods.base import Method, Params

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

    def meets(self, other: "Box") -> bool:
        is_level = self.top < other.bottom and other.top < self.bottom
        return is_level and self.left < other.right and other.left < self.right

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The part of `outer` that this box covers, as an index."""
        y, x = outer.top, outer.left
        lines = slice(max(self.top - y, 0), max(self.bottom - y, 0))
        return lines, slice(max(self.left - x, 0), max(self.right - x, 0))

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
    weights: np.ndarray | None = None

    def cut(self, box: Box) -> "Piece":
        lines, columns = box.within(self.box)
        values, usable = self.values[..., lines, columns, :], self.usable[..., lines, columns]
        return Piece(box, values.copy("K"), usable.copy())


@dataclass(frozen=True)
class Smoother:
    method: Method
    params: Params
    packing: Packing
    width: int
    has_objective: bool

    @property
    def reach(self) -> int:
        return self.width // 2

    @property
    def n_clusters(self) -> int:
        return len(self.params["centers"])

    def fill(
        self,
        results: Mapping[str, np.ndarray],
        whole: Box,
        boxes: Iterable[Box],
        pieces: Sequence[Piece],
    ) -> float:
        """Compute these boxes of the `results`, which cover `whole`, and return their objective.

        What no piece holds is missing.
        """
        *steps, _, _, n_features = pieces[0].values.shape
        places, objective = [], 0.0
        for step, box in itertools.product(np.ndindex(*steps), self._cut_up(boxes, n_features)):
            around = box.grown(self.reach)
            near = [piece for piece in pieces if piece.box.meets(around)]
            if any(piece.usable[step][box.within(piece.box)].any() for piece in near):
                places.append((step, box, near))
            else:
                for name, result in results.items():
                    result[step][box.within(whole)] = MISSING if name == "labels" else np.nan
        latest: list[Tiles] = []

        def slabs() -> Iterator[Tiles]:
            for step, box, near in places:
                latest[:] = [self.packing.whole(self._patch(near, step, box))]
                yield from latest

        tables = self.method.memberships(self.params, slabs(), self.packing.dtype)
        for (step, box, _), table in zip(places, tables, strict=True):
            for name, found in self._weighed(table, box.shape[0], results).items():
                result = results[name][step][box.within(whole)]
                result[...] = found[:, self.reach : self.reach + box.shape[1]]
            objective += self.method.objective(self.params, *latest) if self.has_objective else 0
        return objective

    def _weighed(
        self, table: np.ndarray, height: int, names: Iterable[str]
    ) -> dict[str, np.ndarray]:
        shares = table.reshape(height + 2 * self.reach, -1, self.n_clusters, ROWS)
        labels = np.empty((height, shares.shape[1] * ROWS), np.int32)
        confidence = np.empty((height * (set(names) != {"labels"}), labels.shape[1]), table.dtype)
        memberships = np.empty(
            (self.n_clusters * ("memberships" in names), *labels.shape), table.dtype
        )
        weigh_neighbours(shares, as_size(self.width), labels, confidence, memberships)
        found = {"labels": labels, "confidence": confidence}
        return {name: found.get(name, np.moveaxis(memberships, 0, -1)) for name in names}

    def _cut_up(self, boxes: Iterable[Box], n_features: int) -> Iterator[Box]:
        for box in boxes:
            width = _PATCH_WIDTH - 2 * self.reach
            line_values = (self.n_clusters + n_features) * min(_PATCH_WIDTH, box.shape[1] + ROWS)
            height = max(_PATCH_VALUES // line_values, 8 * self.reach)
            for y in range(box.top, box.bottom, height):
                for x in range(box.left, box.right, width):
                    yield Box(y, min(y + height, box.bottom), x, min(x + width, box.right))

    def _patch(self, pieces: Sequence[Piece], step: tuple[int, ...], inner: Box) -> Chunk:
        """A flat copy of a box and its rim, whose lines are filled up to whole tiles."""
        box, like = inner.grown(self.reach), pieces[0].values
        height, width = box.shape
        present = np.zeros((height, -(-width // ROWS) * ROWS), bool)
        dtype = np.result_type(*(piece.values for piece in pieces))
        # In the layout that the values have, so that whole lines are copied.
        if like.strides[-1] < like.strides[-2]:
            values = np.zeros((*present.shape, like.shape[-1]), dtype)
        else:
            values = np.moveaxis(np.zeros((like.shape[-1], *present.shape), dtype), 0, -1)
        for piece in pieces:
            taken, placed = box.within(piece.box), piece.box.within(box)
            if (usable := piece.usable[step][taken]).size:
                present[:, :width][placed] = usable
                values[:, :width][placed] = piece.values[step][taken]
        weights = None
        if self.has_objective:  # The rim counts in another patch.
            own, weights = pieces[0], np.zeros(present.shape, self.packing.dtype)
            given = 1 if own.weights is None else own.weights[step][inner.within(own.box)]
            weights[inner.within(box)] = given
        flat = None if weights is None else weights.ravel()
        return Chunk(values.reshape(present.size, -1), present.ravel(), flat)
