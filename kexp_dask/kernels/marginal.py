"""The oriented loss of rows with gaps: that of each cluster's marginal over what a row has.

Least squares place a row on the axes from its features. What the gaps leave uncertain is a
covariance, the doubt, which is added to each cluster's. Those matrices depend on the gaps alone, so
they are factorised once for a batch (see `patterns`), and serve all its layers.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.elementary import exp
from kexp_dask.kernels.matrices import (
    add_multiple,
    at,
    clear,
    copy_matrix,
    copy_vector,
    dot,
    factorise,
    get,
    invert,
    n_entries,
    put,
    scale,
    solve_back,
    solve_forward,
    subtract,
    subtract_product,
    transpose,
)
from kexp_dask.kernels.patterns import read_layer, write_layer
from kexp_dask.kernels.simd import (
    QUARTER,
    ROWS,
    Vec,
    any_of,
    filled_quarter,
    fma,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from kexp_dask.kernels.tiles import MISSING, aligned_zeros
from kexp_dask.kernels.unrolling import Size, length_of, registers, unroll_loops_above

# The features whose gaps choose one entry of `MarginalModel.grams`.
CODE_BITS = 4
_LEAST_PIVOT = 1e-6


class MarginalModel(NamedTuple):
    """The model's parameters. A triangle is a symmetric matrix, padded to a multiple of ROWS."""

    origin: np.ndarray  # (features,): a point on the axes, among the data
    directions: np.ndarray  # (features, axes): the axes at unit length
    # (codes, 2^CODE_BITS, triangle): Σ direction·directionᵀ over the features whose bit is clear.
    # It has no codes where it would be too large.
    grams: np.ndarray
    ridges: np.ndarray  # (triangle,): `ridge` on the diagonal
    lengths: np.ndarray  # (axes,)
    decoder: np.ndarray  # (features, axes): from a place on the axes back to features
    off_axes: np.ndarray  # (features, clusters or none): what a centre has beside its place
    centers: np.ndarray  # (clusters, axes), from the origin
    covariances: np.ndarray  # (clusters, triangle)
    log_proportions: np.ndarray  # (clusters,)
    noise: float  # the variance of a feature off the axes
    ridge: float  # noise over the variance that stands for "unknown"
    tail: float
    exponent: float


class PassSums(NamedTuple):
    """What a pass needs beyond the losses. Empty `pulls` ask for the losses alone."""

    pulls: np.ndarray  # out: (tiles, 1, ROWS), for the rows with gaps
    precisions: np.ndarray  # added to: (clusters, triangle) Σ w·(covariance + doubt)⁻¹
    masses: np.ndarray  # added to: (clusters,), the weight of the rows with gaps


class Workspace(NamedTuple):
    """What the layers of a batch share, as `matrices` lays it out."""

    codes: np.ndarray  # (codes, QUARTER)
    lacked: np.ndarray  # the features that any lane lacks
    chosen: np.ndarray  # (2, QUARTER): a cluster for each lane, and its weight there
    gram_factor: np.ndarray
    doubt: np.ndarray
    inverse: np.ndarray  # of the chosen cluster's matrix
    spare: np.ndarray  # a matrix that any step may use
    by_lane: np.ndarray  # and one that is transposed: a triangle for each lane
    # The rest are for each cluster.
    factors: np.ndarray  # of its covariance plus the doubt
    bases: np.ndarray  # the formula's value at its centre
    masses: np.ndarray  # the weight of its rows so far; 0 between batches
    members: np.ndarray  # 1 where the latest layer's row is its own, else 0

    @classmethod
    def allocate(cls, model: MarginalModel) -> "Workspace":
        (n_clusters, width), dtype = model.covariances.shape, model.origin.dtype
        # One entry more keeps the matrices from competing for the same sets of the cache.
        matrices = aligned_zeros((5 + n_clusters, (width + 1) * QUARTER), dtype)
        codes = np.empty((-(-len(model.origin) // CODE_BITS), QUARTER), np.int32)
        lacked, chosen = np.empty(len(model.origin), np.uintp), np.empty((2, QUARTER), dtype)
        vectors = aligned_zeros((3, n_clusters * QUARTER), dtype)
        return cls._make((codes, lacked, chosen, *matrices[:5], matrices[5:], *vectors))


@inline
def _note_gaps(values: np.ndarray, layer: int, room: Workspace) -> tuple[Vec, int]:
    """Return the lanes that have any, and the number of features lacked."""
    either, n_lacked = filled_quarter(values, 0), 0
    for c in range(len(room.codes)):
        code = filled_quarter(values, 0)
        for j in range(min((c + 1) * CODE_BITS, values.shape[1]) - 1, c * CODE_BITS - 1, -1):
            x = read_layer(values, layer, j)
            code = where(x != x, code + code + 1, code + code)
            room.lacked[n_lacked] = j
            n_lacked += any_of(x != x)
        store(room.codes, (c,), code)
        either = either + code
    return either, n_lacked


@inline
def _look_up_gram(model: MarginalModel, room: Workspace, gram: np.ndarray) -> None:
    """The matrix of the normal equations for the features that each lane has."""
    width = model.grams.shape[2]
    for lane in range(QUARTER):
        for start in range(0, width, ROWS):
            entries = full(gram, 0)
            for c in range(len(room.codes)):
                entries = entries + load(model.grams, (c, room.codes[c, lane], start))
            store(room.by_lane, (lane * width + start,), entries)
    transpose(room.by_lane, QUARTER, width, gram)


@inline
def _sum_gram(values: np.ndarray, layer: int, directions: np.ndarray, gram: np.ndarray) -> None:
    """The same without the table."""
    for a in range(directions.shape[1]):
        line = gram[at(a, 0) * QUARTER :]
        clear(a + 1, line)
        for j in range(len(directions)):
            x = read_layer(values, layer, j)
            along = where(x != x, 0, filled_quarter(values, directions[j, a]))
            add_multiple(a + 1, line, along, directions[j])


@inline
def _make_doubt(size: Size, model: MarginalModel, inverse: np.ndarray) -> Vec:
    """From the inverse of the Gram matrix, in its place. Return the number of unknown axes."""
    n_unknown = filled_quarter(inverse, 0)
    for a in range(length_of(size)):
        diagonal = get(inverse, at(a, a))
        n_unknown = fma(diagonal, model.ridge * (model.lengths[a] > 0), n_unknown)
        put(inverse, at(a, a), diagonal - 1 / (1 + model.ridge))
    for n in range(n_entries(size)):
        put(inverse, n, get(inverse, n) * model.noise)
    unroll_loops_above(size)
    return n_unknown


@inline
def _prepare(
    size: Size,
    values: np.ndarray,
    layer: int,
    model: MarginalModel,
    room: Workspace,
    work: np.ndarray,
) -> Vec:
    """Factorise for the gaps of this layer. Return each lane's degrees of freedom."""
    if len(model.grams):
        _look_up_gram(model, room, room.spare)
    else:
        _sum_gram(values, layer, model.directions, room.spare)
    log_gram = factorise(size, room.spare, model.ridges, model.ridge, work, room.gram_factor)
    invert(size, room.gram_factor, work, room.doubt)
    freedom = _make_doubt(size, model, room.doubt) + model.tail
    for k in range(len(room.factors)):
        log_own = factorise(
            size, room.doubt, model.covariances[k], _LEAST_PIVOT, work, room.factors[k]
        )
        offset = (log_gram + log_own) / 2 - model.log_proportions[k]
        put(room.bases, k, exp(offset * (1 / model.exponent)))
    return freedom


@inline
def _locate(
    size: Size,
    values: np.ndarray,
    layer: int,
    model: MarginalModel,
    room: Workspace,
    place: np.ndarray,
) -> None:
    clear(size, place)
    for j in range(values.shape[1]):
        x = read_layer(values, layer, j)
        add_multiple(size, place, where(x != x, 0, x - model.origin[j]), model.directions[j])
    solve_forward(size, room.gram_factor, place)
    solve_back(size, room.gram_factor, place, filled_quarter(values, 1) > 0)
    scale(size, place, model.lengths)


@inline
def _join_clusters(
    size: Size, room: Workspace, nearest: Vec, weight: Vec, solved: np.ndarray
) -> None:
    """Count each row in its cluster, and finish solving its residual by that one's factor."""
    for k in range(len(room.factors)):
        put(room.members, k, where(nearest == k, filled_quarter(solved, 1), 0))
        if any_of(nearest == k):
            put(room.masses, k, fma(get(room.members, k), weight, get(room.masses, k)))
            solve_back(size, room.factors[k], solved, nearest == k)


@inline
def _fill(
    size: Size,
    values: np.ndarray,
    layer: int,
    model: MarginalModel,
    room: Workspace,
    n_lacked: int,
    place: np.ndarray,
) -> None:
    for j in room.lacked[:n_lacked]:
        expected = dot(size, place, model.decoder[j], filled_quarter(values, model.origin[j]))
        for k in range(model.off_axes.shape[1]):
            expected = fma(get(room.members, k), model.off_axes[j, k], expected)
        x = read_layer(values, layer, j)
        write_layer(values, layer, j, where(x != x, expected, x))


@inline
def _add_precisions(size: Size, room: Workspace, work: np.ndarray, out: PassSums) -> None:
    """In each round, a lane gives up its weight in one cluster. An idle one takes the first."""
    width, factor = out.precisions.shape[1], room.spare
    while True:
        chosen, weight = filled_quarter(factor, 0), filled_quarter(factor, 0)
        for k in range(len(room.factors)):
            chosen = where(get(room.masses, k) > 0, k, chosen)
            weight = where(get(room.masses, k) > 0, get(room.masses, k), weight)
        if not any_of(weight > 0):
            return
        for k in range(len(room.factors)):
            if any_of(chosen == k):
                put(room.masses, k, where(chosen == k, 0, get(room.masses, k)))
                copy_matrix(size, room.factors[k], factor, chosen == k)
        invert(size, factor, work, room.inverse)
        transpose(room.inverse, width, QUARTER, room.by_lane)
        store(room.chosen, (0,), chosen)
        store(room.chosen, (1,), weight)
        for lane in range(QUARTER):
            k, mass = int(room.chosen[0, lane]), room.chosen[1, lane]
            out.masses[k] += mass
            for n in range(0, width, ROWS):
                term = load(room.by_lane, (lane * width + n,))
                store(out.precisions, (k, n), fma(term, mass, load(out.precisions, (k, n))))


@kernel
def tabulate_marginals(
    size: Size,  # the number of axes
    values: np.ndarray,  # with pulls, each gap becomes what the row's cluster expects there
    weights: np.ndarray,  # (tiles, 1, ROWS)
    starts: np.ndarray,  # the first layer of each batch, and the end of the last
    model: MarginalModel,
    room: Workspace,
    table: np.ndarray,  # (tiles, clusters, ROWS)
    out: PassSums,
) -> None:
    """Write OrientedLoss's formula into the table for the rows with gaps, and leave the others."""
    work, place = registers(size, values), registers(size, values)
    residual, solved = registers(size, values), registers(size, values)
    zero = filled_quarter(values, 0)
    for b in range(len(starts) - 1):
        gaps, n_lacked = _note_gaps(values, starts[b], room)
        if not n_lacked:
            continue
        freedom = _prepare(size, values, starts[b], model, room, work)
        for layer in range(starts[b], starts[b + 1]):
            weight = where(gaps > 0, read_layer(weights, layer, 0), MISSING)
            _locate(size, values, layer, model, room, place)
            least, nearest, q_least = zero + np.inf, zero, zero + np.inf
            clear(size, solved)
            for k in range(len(room.factors)):
                subtract(size, place, model.centers[k], residual)
                q = solve_forward(size, room.factors[k], residual)
                value = get(room.bases, k) * fma(q, 1 / freedom, 1)
                write_layer(table, layer, k, where(weight < 0, read_layer(table, layer, k), value))
                is_nearer, least = value < least, minimum(value, least)
                nearest, q_least = where(is_nearer, k, nearest), where(is_nearer, q, q_least)
                copy_vector(size, residual, solved, is_nearer)
            if len(out.pulls):
                weight = maximum(weight, 0)
                write_layer(out.pulls, layer, 0, weight * model.tail / (q_least + freedom))
                _join_clusters(size, room, nearest, weight, solved)
                subtract_product(size, place, room.doubt, solved)
                _fill(size, values, layer, model, room, n_lacked, place)
        _add_precisions(size, room, work, out)
