"""What surrounds each pixel of a patch, in three steps over neighbours 1, 3 and 9 pixels away.

A line is (axes + 1, pixels), of which the last says whether a pixel is there. Each step keeps only
the lines that it still needs, in a ring, so the work stays in the processor's cache. Only what lies
REACH or more from a patch's sides is right; the rest is never read by those.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd.elementary import log
from kexp_dask.kernels.simd.vectors import (
    HALF,
    ROWS,
    filled_half,
    fma,
    load,
    load_half,
    maximum,
    store,
    where,
)
from kexp_dask.kernels.tiles import aligned_empty, tile_buffer

REACH = 1 + 3 + 9
_MARGIN = ROWS // 2  # on each side of a line, so that no load leaves it
# A neighbour counts a quarter at this squared distance for each axis: in the first step, and later.
_FIRST_EDGE, _LATER_EDGE = 3.0, 2.0
_LEAST_TEXTURE = 0.05
# The lines of each ring in `_describe`: as many as the step that reads it spans.
_RINGS, _TEXTURE_RINGS = (3, 7, 19, 1, 7, 19, 1), (3, 7, 1)


@inline
def _around(ring: np.ndarray, y: int, step: int) -> tuple[int, int, int]:
    return (y - step) % len(ring), y % len(ring), (y + step) % len(ring)


@inline
def _blend(
    ring: np.ndarray, y: int, step: int, out: np.ndarray, texture: np.ndarray, w: np.ndarray
) -> None:
    """The mean of each pixel and those of its eight neighbours that are like it, so edges stay.

    In the first step, `texture` gets the mean squared distance to them.
    """
    n_axes, (above, own, below) = ring.shape[1] - 1, _around(ring, y, step)
    edge, result = _FIRST_EDGE if step == 1 else _LATER_EDGE, y % len(out)
    lines = above, above, above, own, own, below, below, below
    shifts = -step, 0, step, -step, step, -step, 0, step
    for x in range(_MARGIN, ring.shape[2] - _MARGIN, HALF):
        norm, count, squares = filled_half(w, 1), filled_half(w, 0), filled_half(w, 0)
        for n in range(8):
            line, column, q = lines[n], x + shifts[n], filled_half(w, 0)
            for j in range(n_axes):
                d = load_half(ring, (line, j, column)) - load_half(ring, (own, j, x))
                q = fma(d, d, q)
            is_there = load_half(ring, (line, n_axes, column))
            distance = fma(q, 1 / (edge * n_axes), 1)
            weight = is_there / (distance * distance)
            store(w, (n,), weight)
            norm, count, squares = norm + weight, count + is_there, fma(q, is_there, squares)
        inverse, is_there = 1 / norm, load_half(ring, (own, n_axes, x))
        for j in range(n_axes):
            total = load_half(ring, (own, j, x))
            for n in range(8):
                total = fma(
                    load_half(ring, (lines[n], j, x + shifts[n])), load_half(w, (n,)), total
                )
            store(out, (result, j, x), total * inverse)
        store(out, (result, n_axes, x), is_there)
        if step == 1:
            store(texture, (own, 0, x), is_there * squares / maximum(count, 1))
            store(texture, (own, 1, x), is_there)


@inline
def _add_up(ring: np.ndarray, y: int, step: int, out: np.ndarray) -> None:
    lines, result = _around(ring, y, step), y % len(out)
    for j in range(ring.shape[1]):
        for x in range(_MARGIN, ring.shape[2] - _MARGIN, HALF):
            total = filled_half(out, 0)
            for line in lines:
                for column in x - step, x, x + step:
                    total = total + load_half(ring, (line, j, column))
            store(out, (result, j, x), total)


@inline
def _keep(ring: np.ndarray, y: int, first: int, features: np.ndarray, are_sums: bool) -> None:
    n_axes, line = ring.shape[1] - 1, y % len(ring)
    for t in range(features.shape[1] if 0 <= y - REACH < len(features) else 0):
        factor = 1 / maximum(load(ring, (line, n_axes, _MARGIN + t * ROWS)), 1)
        for j in range(n_axes):
            value = load(ring, (line, j, _MARGIN + t * ROWS))
            store(features, (y - REACH, t, first + j), value * factor if are_sums else value)


def described(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The pixel; its blend after one step and after three; the plain mean; and the texture."""
    n_lines, n_tiles, r, _ = places.shape
    length = n_tiles * ROWS + 2 * _MARGIN
    shapes: list[tuple[int, ...]] = [(sum(_RINGS), r + 1, length), (sum(_TEXTURE_RINGS), 2, length)]
    shapes.append((n_lines - 2 * REACH, n_tiles, 4 * r + 1, ROWS))
    # In one piece, which malloc keeps for the next patch. Fresh pages would triple the time.
    *ends, size = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(aligned_empty((size,), places.dtype), ends)
    lines, textures, features = map(np.reshape, parts, shapes)
    _describe(places, weights, _cut(lines, _RINGS), _cut(textures, _TEXTURE_RINGS), features)
    return features


def _cut(lines: np.ndarray, sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return tuple(lines[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0)))


@kernel
def _describe(
    places: np.ndarray,  # (lines, tiles in a line, axes, ROWS) float32; 0 in missing pixels
    weights: np.ndarray,  # (lines, tiles in a line, ROWS) float32
    rings: tuple[np.ndarray, ...],  # scratch: (lines, axes + 1, a line with its margins)
    texture_rings: tuple[np.ndarray, ...],  # the same, with one axis
    features: np.ndarray,  # out: (lines − 2·REACH, tiles in a line, 4·axes + 1, ROWS)
) -> None:
    """Each sum runs in one order, so a result does not depend on where the image was cut."""
    n_lines, n_tiles, r, _ = places.shape
    own, blend_3, blend_9, blend_27, sum_3, sum_9, sum_27 = rings
    texture, texture_3, texture_9 = texture_rings
    for ring in rings + texture_rings:
        ring[..., :_MARGIN], ring[..., -_MARGIN:] = 0, 0
    w = tile_buffer(1, 8, places)[0]
    for y in range(n_lines):
        for t in range(n_tiles):
            x, weight = _MARGIN + t * ROWS, load(weights, (y, t))
            for j in range(r):
                store(own, (y % 3, j, x), load(places, (y, t, j)))
            store(own, (y % 3, r, x), where(weight < 0, 0, weight * 0 + 1))
        _keep(own, y, 0, features, False)
        # Each step lags by its reach, and starts when it has all its lines.
        if y >= 2:
            _blend(own, y - 1, 1, blend_3, texture, w)
            _keep(blend_3, y - 1, r, features, False)
            _add_up(own, y - 1, 1, sum_3)
        if y >= 8:
            _blend(blend_3, y - 4, 3, blend_9, texture, w)
            _add_up(sum_3, y - 4, 3, sum_9)
            _add_up(texture, y - 2, 1, texture_3)
        if y >= REACH + 5:
            _add_up(texture_3, y - 5, 3, texture_9)
            _keep(texture_9, y - 5, 4 * r, features, True)
        if y >= 2 * REACH:
            _blend(blend_9, y - REACH, 9, blend_27, texture, w)
            _keep(blend_27, y - REACH, 2 * r, features, False)
            _add_up(sum_9, y - REACH, 9, sum_27)
            _keep(sum_27, y - REACH, 3 * r, features, True)
            for t in range(n_tiles):
                at = y - 2 * REACH, t, 4 * r
                store(features, at, log(load(features, at) + _LEAST_TEXTURE * r))
