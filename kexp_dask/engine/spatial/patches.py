"""Working on a box of pixels, a small patch at a time, from the pieces of the map around it."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import MISSING, Tiles

# A patch is this wide with its rim, and holds about this many values.
_PATCH_WIDTH, _PATCH_VALUES = 4 * ROWS, 2**19
# To start on a patch takes as long as this many of its pixels do.
_START_PIXELS = 4096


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

    def clipped(self, outer: "Box") -> "Box":
        top, left = max(self.top, outer.top), max(self.left, outer.left)
        return Box(top, min(self.bottom, outer.bottom), left, min(self.right, outer.right))

    def thinned(self, stride: int) -> "Box":
        """Its part of the map that has only every so many rows and columns, from the first."""
        return Box._make(-(-side // stride) for side in self)

    def meets(self, other: "Box") -> bool:
        is_level = self.top < other.bottom and other.top < self.bottom
        return is_level and self.left < other.right and other.left < self.right

    def holds(self, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        return (self.top <= ys) & (ys < self.bottom) & (self.left <= xs) & (xs < self.right)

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

    @classmethod
    def of(cls, chunk: Chunk, axes: tuple[int, ...], packing: Packing) -> "Piece":
        chunk = chunk.with_nan_for_mask() if packing.is_partial else chunk
        shape, usable = chunk.values.shape[:-1], chunk.unmasked()
        (y, x), corner = axes, chunk.corner
        box = Box(corner[y], corner[y] + shape[y], corner[x], corner[x] + shape[x])
        parts = [
            np.asarray(chunk.values),
            np.broadcast_to(True if usable is None else usable, shape),
        ]
        parts += [] if chunk.weights is None else [np.ma.filled(chunk.weights, 0)]
        return cls(box, *(maps_last(part, axes, len(shape)) for part in parts))

    def cut(self, box: Box) -> "Piece":
        lines, columns = box.within(self.box)
        values, usable = self.values[..., lines, columns, :], self.usable[..., lines, columns]
        return Piece(box, values.copy("K"), usable.copy())


class Stencil(Protocol):
    """Gives each pixel some results, from the pixels within its reach."""

    @property
    def packing(self) -> Packing: ...

    @property
    def reach(self) -> int: ...

    @property
    def depth(self) -> int:
        """The values that it holds for a pixel, beside the stored ones."""

    def of_patches(
        self, patches: Iterable[Tiles], heights: Iterable[int], names: Collection[str]
    ) -> Iterator[dict[str, np.ndarray]]:
        """For each patch of whole lines, the (height, line, ...) results of its inner lines."""

    def objective(self, patch: Tiles) -> float:
        """Of the patch whose results have just been given."""


def maps_last(array: np.ndarray, axes: tuple[int, ...], n_row_axes: int) -> np.ndarray:
    return np.moveaxis(array, axes, (n_row_axes - 2, n_row_axes - 1))


def fill(
    stencil: Stencil,
    results: Mapping[str, np.ndarray],
    whole: Box,
    boxes: Iterable[Box],
    pieces: Sequence[Piece],
    has_objective: bool = False,
) -> float:
    """Compute these boxes of the `results`, which cover `whole`, and return their objective.

    What no piece holds is missing.
    """
    *steps, _, _, n_features = pieces[0].values.shape
    places, objective, reach = [], 0.0, stencil.reach
    for step, box in itertools.product(np.ndindex(*steps), _cut_up(stencil, boxes, n_features)):
        near = [piece for piece in pieces if piece.box.meets(box.grown(reach))]
        if any(piece.usable[step][box.within(piece.box)].any() for piece in near):
            places.append((step, box, near))
        else:
            for name, result in results.items():
                result[step][box.within(whole)] = MISSING if name == "labels" else np.nan
    latest: list[Tiles] = []

    def patches() -> Iterator[Tiles]:
        for step, box, near in places:
            latest[:] = [_patch(stencil, near, step, box, has_objective)]
            yield from latest

    found = stencil.of_patches(patches(), (box.shape[0] for _, box, _ in places), results)
    for (step, box, _), lines in zip(places, found, strict=True):
        for name, result in results.items():
            result[step][box.within(whole)] = lines[name][:, reach : reach + box.shape[1]]
        objective += stencil.objective(*latest) if has_objective else 0
    return objective


def around(
    stencil: Stencil, ys: np.ndarray, xs: np.ndarray, pieces: Sequence[Piece]
) -> Iterator[tuple[np.ndarray, Box, Tiles]]:
    """Patches of a single map for these pixels: which of them each is for, and its inner box."""
    *steps, _, _, n_features = pieces[0].values.shape
    for part in _cut_up(stencil, [_bounds(ys, xs)] if len(ys) else [], n_features):
        if not len(held := np.flatnonzero(part.holds(ys, xs))):
            continue
        together = np.prod(_bounds(ys[held], xs[held]).grown(stencil.reach).shape)
        alone = len(held) * (_START_PIXELS + (2 * stencil.reach + 1) * ROWS)
        for some in held[:, None] if alone < together else [held]:
            box = _bounds(ys[some], xs[some])
            yield some, box, _patch(stencil, pieces, (0,) * len(steps), box, False)


def _bounds(ys: np.ndarray, xs: np.ndarray) -> Box:
    return Box(int(ys.min()), int(ys.max()) + 1, int(xs.min()), int(xs.max()) + 1)


def _cut_up(stencil: Stencil, boxes: Iterable[Box], n_features: int) -> Iterator[Box]:
    for box in boxes:
        width = _PATCH_WIDTH - 2 * stencil.reach
        line_values = (stencil.depth + n_features) * min(_PATCH_WIDTH, box.shape[1] + ROWS)
        height = max(_PATCH_VALUES // line_values, 8 * stencil.reach, 1)
        for y in range(box.top, box.bottom, height):
            for x in range(box.left, box.right, width):
                yield Box(y, min(y + height, box.bottom), x, min(x + width, box.right))


def _patch(
    stencil: Stencil, pieces: Sequence[Piece], step: tuple[int, ...], inner: Box, weighs: bool
) -> Tiles:
    """A box and its rim, whose lines are filled up to whole tiles."""
    box, like = inner.grown(stencil.reach), pieces[0].values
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
    if weighs:  # The rim counts in another patch.
        own, weights = pieces[0], np.zeros(present.shape, stencil.packing.dtype)
        given = 1 if own.weights is None else own.weights[step][inner.within(own.box)]
        weights[inner.within(box)] = given
    flat = None if weights is None else weights.ravel()
    return stencil.packing.whole(Chunk(values.reshape(present.size, -1), present.ravel(), flat))
