"""The oriented loss of rows with gaps: that of each cluster's marginal over what a row has.

Least squares place a row on the axes from its features. What the gaps leave uncertain is a
covariance, the doubt, which is added to each cluster's. The sums are factorised once for each
batch of `patterns`, and then serve all its layers.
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

# The features whose gaps choose one entry of `Marginal.grams`.
CODE_BITS = 4
_LEAST_PIVOT = 1e-6


class Marginal(NamedTuple):
    """A triangle is padded to a multiple of ROWS."""

    origin: np.ndarray  # (features,): a point on the axes, among the data
    directions: np.ndarray  # (features, axes): the axes at unit length
    # (codes, 2^CODE_BITS, triangle): Σ direction·directionᵀ over the features whose bit is clear.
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


class Completion(NamedTuple):
    """What a pass needs beyond the losses. It also fills each gap with what the row's cluster
    expects there. Empty `pulls` ask for none of this."""

    pulls: np.ndarray  # out: (tiles, 1, ROWS), for the rows with gaps
    precisions: np.ndarray  # added to: (clusters, triangle) Σ w·(covariance + doubt)⁻¹
    masses: np.ndarray  # added to: (clusters,), the weight of the rows with gaps


class Batch(NamedTuple):
    """Room for what the layers of a batch share, as `matrices` lays it out."""

    codes: np.ndarray  # (codes, QUARTER)
    lacked: np.ndarray  # the features that any lane lacks
    gram: np.ndarray  # its factor
    doubt: np.ndarray
    spare: np.ndarray  # two matrices
    factors: np.ndarray  # this and the rest are for each cluster
    bases: np.ndarray
    masses: np.ndarray
    members: np.ndarray  # 1 or 0, of the latest layer

    @classmethod
    def allocate(cls, model: Marginal) -> "Batch":
        (n_clusters, width), dtype = model.covariances.shape, model.origin.dtype
        # One entry more keeps the matrices from competing for the same sets of the cache.
        matrices = aligned_zeros((4 + n_clusters, (width + 1) * QUARTER), dtype)
        return cls(
            np.empty((len(model.grams), QUARTER), np.int32),
            np.empty(len(model.origin), np.uintp),
            matrices[0],
            matrices[1],
            matrices[2:4],
            matrices[4:],
            *aligned_zeros((3, n_clusters * QUARTER), dtype),
        )


@inline
def _note_gaps(values: np.ndarray, layer: int, batch: Batch) -> tuple[Vec, int]:
    """Return the lanes that have any, and the number of features lacked."""
    either, n_lacked = filled_quarter(values, 0), 0
    for c in range(len(batch.codes)):
        code = filled_quarter(values, 0)
        for j in range(min((c + 1) * CODE_BITS, values.shape[1]) - 1, c * CODE_BITS - 1, -1):
            x = read_layer(values, layer, j)
            code = where(x != x, code + code + 1, code + code)
            batch.lacked[n_lacked] = j
            n_lacked += any_of(x != x)
        store(batch.codes, (c,), code)
        either = either + code
    return either, n_lacked


@inline
def _look_up_gram(model: Marginal, batch: Batch, gram: np.ndarray) -> None:
    """The matrix of the normal equations for the features that each lane has."""
    by_lane, width = batch.spare[0], model.grams.shape[2]
    for lane in range(QUARTER):
        for start in range(0, width, ROWS):
            entries = full(by_lane, 0)
            for c in range(len(batch.codes)):
                entries = entries + load(model.grams, (c, batch.codes[c, lane], start))
            store(by_lane, (lane * width + start,), entries)
    transpose(by_lane, QUARTER, width, gram)


@inline
def _make_doubt(size: Size, model: Marginal, inverse: np.ndarray) -> Vec:
    """From the inverse of the Gram matrix, in its place. Return the number of unknown axes."""
    n_unknown = filled_quarter(inverse, 0)
    for a in range(length_of(size)):
        diagonal = get(inverse, at(a, a))
        n_unknown = fma(diagonal, model.ridge * (model.lengths[a] > 0), n_unknown)
        put(inverse, at(a, a), diagonal - 1 / (1 + model.ridge))
    for n in range(at(length_of(size), 0)):
        put(inverse, n, get(inverse, n) * model.noise)
    unroll_loops_above(size)
    return n_unknown


@inline
def _prepare(size: Size, model: Marginal, batch: Batch, work: np.ndarray) -> Vec:
    """Factorise for the gaps in `batch.codes`. Return each lane's degrees of freedom."""
    gram = batch.spare[1]
    _look_up_gram(model, batch, gram)
    common = factorise(size, gram, model.ridges, model.ridge, work, batch.gram)
    invert(size, batch.gram, work, batch.doubt)
    freedom = _make_doubt(size, model, batch.doubt) + model.tail
    for k in range(len(batch.factors)):
        own = factorise(
            size, batch.doubt, model.covariances[k], _LEAST_PIVOT, work, batch.factors[k]
        )
        offset = (common + own) / 2 - model.log_proportions[k]
        put(batch.bases, k, exp(offset * (1 / model.exponent)))
    return freedom


@inline
def _locate(
    size: Size, values: np.ndarray, layer: int, model: Marginal, batch: Batch, place: np.ndarray
) -> None:
    clear(size, place)
    for j in range(values.shape[1]):
        x = read_layer(values, layer, j)
        add_multiple(size, place, where(x != x, 0, x - model.origin[j]), model.directions[j])
    solve_forward(size, batch.gram, place)
    solve_back(size, batch.gram, place, filled_quarter(values, 1) > 0)
    scale(size, place, model.lengths)


@inline
def _join_clusters(size: Size, batch: Batch, nearest: Vec, weight: Vec, solved: np.ndarray) -> None:
    """Count each row in its cluster, and finish solving its residual by that one's factor."""
    for k in range(len(batch.factors)):
        put(batch.members, k, where(nearest == k, filled_quarter(solved, 1), 0))
        if any_of(nearest == k):
            put(batch.masses, k, fma(get(batch.members, k), weight, get(batch.masses, k)))
            solve_back(size, batch.factors[k], solved, nearest == k)


@inline
def _fill(
    size: Size,
    values: np.ndarray,
    layer: int,
    model: Marginal,
    batch: Batch,
    n_lacked: int,
    place: np.ndarray,
) -> None:
    for j in batch.lacked[:n_lacked]:
        expected = dot(size, place, model.decoder[j], filled_quarter(values, model.origin[j]))
        for k in range(model.off_axes.shape[1]):
            expected = fma(get(batch.members, k), model.off_axes[j, k], expected)
        x = read_layer(values, layer, j)
        write_layer(values, layer, j, where(x != x, expected, x))


@inline
def _add_precisions(size: Size, batch: Batch, work: np.ndarray, out: Completion) -> None:
    """In each round, every lane gives up its weight in one cluster."""
    width, own, inverse = out.precisions.shape[1], batch.spare[0], batch.spare[1]
    while True:
        chosen, weight = filled_quarter(own, 0), filled_quarter(own, 0)
        for k in range(len(batch.factors)):
            chosen = where(get(batch.masses, k) > 0, k, chosen)
            weight = where(get(batch.masses, k) > 0, get(batch.masses, k), weight)
        if not any_of(weight > 0):
            return
        for k in range(len(batch.factors)):
            if any_of(chosen == k):
                put(batch.masses, k, where(chosen == k, 0, get(batch.masses, k)))
                copy_matrix(size, batch.factors[k], own, chosen == k)
        invert(size, own, work, inverse)
        transpose(inverse, width, QUARTER, own)
        put(inverse, 0, chosen)  # only so that single lanes can be read
        put(inverse, 1, weight)
        for lane in range(QUARTER):
            k, mass = int(inverse[lane]), inverse[QUARTER + lane]
            out.masses[k] += mass
            for n in range(0, width, ROWS):
                term = load(own, (lane * width + n,))
                store(out.precisions, (k, n), fma(term, mass, load(out.precisions, (k, n))))


@kernel
def tabulate_marginals(
    size: Size,  # the number of axes
    values: np.ndarray,
    weights: np.ndarray,  # (tiles, 1, ROWS)
    starts: np.ndarray,  # the first layer of each batch, and the end of the last
    model: Marginal,
    batch: Batch,
    table: np.ndarray,  # (tiles, clusters, ROWS): OrientedLoss's formula, for the rows with gaps
    out: Completion,
) -> None:
    work, place = registers(size, values), registers(size, values)
    residual, solved = registers(size, values), registers(size, values)
    zero = filled_quarter(values, 0)
    for b in range(len(starts) - 1):
        gaps, n_lacked = _note_gaps(values, starts[b], batch)
        if not n_lacked:
            continue
        freedom = _prepare(size, model, batch, work)
        for layer in range(starts[b], starts[b + 1]):
            weight = where(gaps > 0, read_layer(weights, layer, 0), MISSING)
            _locate(size, values, layer, model, batch, place)
            least, nearest, q_least = zero + np.inf, zero, zero
            clear(size, solved)
            for k in range(len(batch.factors)):
                subtract(size, place, model.centers[k], residual)
                q = solve_forward(size, batch.factors[k], residual)
                value = get(batch.bases, k) * fma(q, 1 / freedom, 1)
                write_layer(table, layer, k, where(weight < 0, read_layer(table, layer, k), value))
                is_nearer, least = value < least, minimum(value, least)
                nearest, q_least = where(is_nearer, k, nearest), where(is_nearer, q, q_least)
                copy_vector(size, residual, solved, is_nearer)
            if len(out.pulls):
                weight = maximum(weight, 0)
                write_layer(out.pulls, layer, 0, weight * model.tail / (q_least + freedom))
                _join_clusters(size, batch, nearest, weight, solved)
                subtract_product(size, place, batch.doubt, solved)
                _fill(size, values, layer, model, batch, n_lacked, place)
        _add_precisions(size, batch, work, out)
