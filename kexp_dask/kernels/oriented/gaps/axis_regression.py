"""What an oriented cluster expects in a row's gaps, where the axes are principal components.

The clusters share a model of probabilistic principal components: J is its noise over its variance
along each axis. With H a row's hidden matrix (see `patterns`), and d its residual on the axes when
the gaps hold the cluster's centre, the expected residual is (I + J)·(I + J − H)⁻¹·d. That is the
row's own place less a place for the centre, which is kept while the gaps stay the same.

The scatter that this leaves out follows from a sum of (I + J − H)⁻¹ − (I + J)⁻¹.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.oriented.gaps.matrices import (
    add_multiple,
    at,
    broadcast,
    clear,
    difference,
    factorise,
    flush,
    get,
    invert,
    put,
    select,
    solve,
    transpose,
)
from kexp_dask.kernels.oriented.gaps.patterns import Patterns, find_hidden, note_gaps
from kexp_dask.kernels.oriented.gaps.workspace import Room, Unseen
from kexp_dask.kernels.simd.unrolling import Size, length_of, unroll_loops_above
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    Vec,
    filled_quarter,
    fma,
    load_quarter,
    maximum,
    minimum,
    prefetch,
    where,
)


class AxisRegression(NamedTuple):
    """The solves work from the data's mean, along axes of length 1."""

    patterns: Patterns
    origin: np.ndarray  # (features,)
    axes: np.ndarray  # (features, axes)
    mean: np.ndarray  # (features,), from the origin
    mean_place: np.ndarray  # (axes,), likewise
    inverse_lengths: np.ndarray  # (axes,)
    prior: np.ndarray  # (axes,): J
    system: np.ndarray  # (triangle,): I + J
    whole_inverse: np.ndarray  # (axes,): (I + J)⁻¹
    gains: np.ndarray  # (axes,): I + J, times the lengths
    centers: np.ndarray  # (clusters, axes), as the loss has them
    offsets: np.ndarray  # (clusters, axes): the same from the mean, times the gains
    tugs: np.ndarray  # (clusters, axes): and times J
    fadings: np.ndarray  # (clusters, axes): an unknown axis' factor on the formula, less 1


def regress(
    size: Size, values: np.ndarray, t: int, first: int, model: AxisRegression, room: Room
) -> Vec:
    place, work, factor, notes = room.place, room.work, room.factor, room.notes
    has_gaps, are_new = note_gaps(values, t, first, notes)
    if are_new:
        find_hidden(values, t, first, model.patterns, notes)
        factorise(size, model.system, notes.hidden, model.prior, work, factor)
        _share_unknown(size, model, has_gaps, factor, room.shares)
        for k in range(len(model.centers)):
            broadcast(size, model.tugs[k], work)
            solve(size, factor, work)
            _keep_center(size, model, has_gaps, k, room)
        if len(room.inverses):
            invert(size, factor, work, notes.hidden)
            _less_whole_inverse(size, model, notes.hidden)
            transpose(notes.hidden, len(room.inverses) // QUARTER, QUARTER, QUARTER, room.inverses)
    clear(size, place)
    for j in range(values.shape[1]):
        x = load_quarter(values, (t, j, first))
        prefetch(values, (t + 1, j, first))
        add_multiple(size, place, where(x != x, model.mean[j], x - model.origin[j]), model.axes[j])
    _from_mean(size, model, place, work)
    solve(size, factor, work)
    return _place_row(size, model, has_gaps, room)


@inline
def _share_unknown(
    size: Size, model: AxisRegression, has_gaps: Vec, factor: np.ndarray, shares: np.ndarray
) -> None:
    """An axis is known where its pivot is 1 + J, and unknown where it is J."""
    n = length_of(size)
    for a in range(n):
        share = fma(get(factor, a * n + a), model.prior[a] + 1, -1) * model.prior[a]
        put(shares, a, where(has_gaps, minimum(maximum(share, 0), 1), 0))
    unroll_loops_above(size)


@inline
def _keep_center(size: Size, model: AxisRegression, has_gaps: Vec, k: int, room: Room) -> None:
    """Its place, from the solution in `work`, and after that its factor on the formula."""
    fading = filled_quarter(room.work, 1)
    for a in range(length_of(size)):
        seen = fma(get(room.work, a), -model.gains[a], model.offsets[k, a])
        put(room.kept[k], a, where(has_gaps, seen, model.centers[k, a]))
        fading = fading * fma(get(room.shares, a), model.fadings[k, a], 1)
    put(room.kept[k], length_of(size), fading)
    unroll_loops_above(size)


@inline
def _less_whole_inverse(size: Size, model: AxisRegression, inverse: np.ndarray) -> None:
    for a in range(length_of(size)):
        put(inverse, at(a, a), get(inverse, at(a, a)) - model.whole_inverse[a])
    unroll_loops_above(size)


@inline
def _from_mean(size: Size, model: AxisRegression, place: np.ndarray, out: np.ndarray) -> None:
    for a in range(length_of(size)):
        put(out, a, (get(place, a) - model.mean_place[a]) * model.inverse_lengths[a])
    unroll_loops_above(size)


@inline
def _place_row(size: Size, model: AxisRegression, has_gaps: Vec, room: Room) -> Vec:
    place, unknown = room.place, filled_quarter(room.place, 0)
    for a in range(length_of(size)):
        put(place, a, where(has_gaps, get(room.work, a) * model.gains[a], get(place, a)))
        unknown = unknown + get(room.shares, a)
    unroll_loops_above(size)
    return unknown


def expect(size: Size, model: AxisRegression, k: int, room: Room) -> Vec:
    difference(size, room.place, room.kept[k], room.d)
    return get(room.kept[k], length_of(size))


def record(size: Size, model: AxisRegression, nearest: Vec, room: Room) -> None:
    clear(size, room.work)
    for k in range(len(model.centers)):
        select(size, nearest == k, room.kept[k], room.work)
    difference(size, room.place, room.work, room.record)


def finish(
    model: AxisRegression, k: int, binned: np.ndarray, pulls: np.ndarray, unseen: Unseen
) -> None:
    """The records hold the residuals already."""
    flush(unseen.recent[k], unseen.triangles[k])
