"""What surrounds each pixel of a patch, in three steps over neighbours 1, 3 and 9 pixels away.

Planes are (lines, axes + 1, pixels), of which the last says whether a pixel is there. Only what
lies REACH or more from a patch's sides is right; the rest is never read by those.
"""

import math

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


@inline
def _blend(
    planes: np.ndarray, step: int, edge: float, out: np.ndarray, texture: np.ndarray, w: np.ndarray
) -> None:
    """The mean of each pixel and those of its eight neighbours that are like it, so edges stay.

    Unless `texture` is empty, it gets the mean squared distance to them.
    """
    n_axes, rim = planes.shape[1] - 1, (3 * step - 1) // 2
    for y in range(rim, len(planes) - rim):
        for x in range(_MARGIN, planes.shape[2] - _MARGIN, HALF):
            norm, count, squares = filled_half(w, 1), filled_half(w, 0), filled_half(w, 0)
            for n in range(8):
                at = n + (n > 3)
                line, column = y + (at // 3 - 1) * step, x + (at % 3 - 1) * step
                q = filled_half(w, 0)
                for j in range(n_axes):
                    d = load_half(planes, (line, j, column)) - load_half(planes, (y, j, x))
                    q = fma(d, d, q)
                is_there = load_half(planes, (line, n_axes, column))
                distance = fma(q, 1 / (edge * n_axes), 1)
                weight = is_there / (distance * distance)
                store(w, (n,), weight)
                norm, count, squares = norm + weight, count + is_there, fma(q, is_there, squares)
            inverse, own = 1 / norm, load_half(planes, (y, n_axes, x))
            for j in range(n_axes):
                result = load_half(planes, (y, j, x))
                for n in range(8):
                    at = n + (n > 3)
                    line, column = y + (at // 3 - 1) * step, x + (at % 3 - 1) * step
                    result = fma(load_half(planes, (line, j, column)), load_half(w, (n,)), result)
                store(out, (y, j, x), result * inverse)
            store(out, (y, n_axes, x), own)
            if len(texture):
                store(texture, (y, 0, x), own * squares / maximum(count, 1))
                store(texture, (y, 1, x), own)


@inline
def _add_up(planes: np.ndarray, step: int, out: np.ndarray) -> None:
    rim = (3 * step - 1) // 2
    for y in range(rim, len(planes) - rim):
        for j in range(planes.shape[1]):
            for x in range(_MARGIN, planes.shape[2] - _MARGIN, HALF):
                result = filled_half(out, 0)
                for at in range(9):
                    line, column = y + (at // 3 - 1) * step, x + (at % 3 - 1) * step
                    result = result + load_half(planes, (line, j, column))
                store(out, (y, j, x), result)


@inline
def _keep(planes: np.ndarray, first: int, features: np.ndarray, are_sums: bool) -> None:
    n_axes = planes.shape[1] - 1
    for y in range(len(features)):
        for t in range(features.shape[1]):
            line, x = y + REACH, _MARGIN + t * ROWS
            factor = 1 / maximum(load(planes, (line, n_axes, x)), 1)
            for j in range(n_axes):
                value = load(planes, (line, j, x))
                store(features, (y, t, first + j), value * factor if are_sums else value)


def described(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The pixel; its blend after one step and after three; the plain mean; and the texture."""
    n_lines, n_tiles, r, _ = places.shape
    length = n_tiles * ROWS + 2 * _MARGIN
    shapes = [(3, n_lines, r + 1, length), (2, n_lines, 2, length)]
    shapes.append((n_lines - 2 * REACH, n_tiles, 4 * r + 1, ROWS))
    # In one piece, which malloc keeps for the next patch. Fresh pages would triple the time.
    *ends, size = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(aligned_empty((size,), places.dtype), ends)
    planes, textures, features = map(np.reshape, parts, shapes)
    _describe(places, weights, planes, textures, features)
    return features


@kernel
def _describe(
    places: np.ndarray,  # (lines, tiles in a line, axes, ROWS) float32; 0 in missing pixels
    weights: np.ndarray,  # (lines, tiles in a line, ROWS) float32
    planes: np.ndarray,  # scratch: (3, lines, axes + 1, a line with its margins)
    textures: np.ndarray,  # scratch: (2, lines, 2, the same)
    features: np.ndarray,  # out: (lines − 2·REACH, tiles in a line, 4·axes + 1, ROWS)
) -> None:
    """Each sum runs in one order, so a result does not depend on where the image was cut."""
    n_lines, n_tiles, r, _ = places.shape
    own, one, other, texture, summed = planes[0], planes[1], planes[2], textures[0], textures[1]
    for each in planes, textures:
        each[..., :_MARGIN], each[..., -_MARGIN:] = 0, 0
    w = tile_buffer(1, 8, places)[0]
    for y in range(n_lines):
        for t in range(n_tiles):
            for j in range(r):
                store(own, (y, j, _MARGIN + t * ROWS), load(places, (y, t, j)))
            weight = load(weights, (y, t))
            store(own, (y, r, _MARGIN + t * ROWS), where(weight < 0, 0, weight * 0 + 1))
    _keep(own, 0, features, False)
    _blend(own, 1, _FIRST_EDGE, one, texture, w)
    _keep(one, r, features, False)
    _blend(one, 3, _LATER_EDGE, other, texture[:0], w)
    _blend(other, 9, _LATER_EDGE, one, texture[:0], w)
    _keep(one, 2 * r, features, False)
    _add_up(own, 1, one)
    _add_up(one, 3, other)
    _add_up(other, 9, one)
    _keep(one, 3 * r, features, True)
    texture[0], texture[-1] = 0, 0
    _add_up(texture, 1, summed)
    _add_up(summed, 3, texture)
    _keep(texture, 4 * r, features, True)
    for y in range(len(features)):
        for t in range(n_tiles):
            store(features, (y, t, 4 * r), log(load(features, (y, t, 4 * r)) + _LEAST_TEXTURE * r))
