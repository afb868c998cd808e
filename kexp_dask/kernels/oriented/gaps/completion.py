"""The oriented loss of rows with gaps, QUARTER rows at a time.

For each cluster, a regression completes the row's residual, and the loss is taken of that. Each
axis that the gaps leave unknown adds a degree of freedom, and takes its deviation out of the
cluster's volume. A row without gaps gets the very bits that it gets from `OrientedLoss`.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.oriented.gaps.axis_regression import AxisRegression
from kexp_dask.kernels.oriented.gaps.factors import N_FACTORS
from kexp_dask.kernels.oriented.gaps.feature_regression import FeatureRegression
from kexp_dask.kernels.oriented.gaps.matrices import get, put, vectors
from kexp_dask.kernels.oriented.gaps.patterns import blank_notes
from kexp_dask.kernels.oriented.gaps.regression import (
    Params,
    Regression,
    Workspace,
    expect,
    record,
    regress,
)
from kexp_dask.kernels.oriented.gaps.sums import (
    GappySums,
    add_features,
    add_inverses,
    add_records,
    empty_bin,
    pull_line,
    record_width,
)
from kexp_dask.kernels.oriented.loss import OrientedLoss
from kexp_dask.kernels.simd.elementary import log_if_finite
from kexp_dask.kernels.simd.unrolling import Size, as_size, length_of, registers, unroll_loops_above
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    ROWS,
    Vec,
    any_of,
    filled_quarter,
    fma,
    full,
    load,
    load_quarter,
    minimum,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import MISSING, Tiles, aligned_zeros, tile_buffer


class Completion:
    """One set of parameters. Nothing in it changes, so threads can share it."""

    def __init__(
        self, params: Params, origin: np.ndarray, loss: OrientedLoss, tail: float, exponent: float
    ) -> None:
        per_axis, self._loss, self._tail = np.count_nonzero(params["axes"], axis=1), loss, tail
        kind = FeatureRegression if per_axis.max() <= 1 else AxisRegression
        self.regression: Regression = kind.of(params, origin, loss, exponent)
        holds_all = kind is FeatureRegression and per_axis.sum() == params["axes"].shape[1]
        # Residuals are summed by feature only if there is more to them than the axes.
        self._centers = params["centers"][:, : 0 if holds_all else None].astype(loss.centers.dtype)
        self._no_sums = GappySums.zeros(self._centers[:0, :0], self.regression)

    def labels(self, tiles: Tiles) -> np.ndarray:
        return self._run(tiles, tiles.values[:0], self._no_sums)[0]

    def table(self, tiles: Tiles) -> np.ndarray:
        """(tiles, clusters, ROWS) values of the oriented formula, and NaN in skipped rows."""
        table = aligned_zeros((len(tiles.values), len(self._centers), ROWS), self._centers.dtype)
        self._run(tiles, table, self._no_sums)
        np.copyto(table, np.nan, where=tiles.weights[:, None] < 0)
        return table

    def new_sums(self) -> GappySums:
        return GappySums.zeros(self._centers, self.regression)

    def add_rows(self, tiles: Tiles, sums: GappySums) -> float:
        """Return the weighted sum of the logarithm of each row's least value of the formula."""
        return self._run(tiles, tiles.values[:0], sums)[1]

    def _run(self, tiles: Tiles, table: np.ndarray, sums: GappySums) -> tuple[np.ndarray, float]:
        labels, size = np.empty(tiles.weights.shape, np.int32), as_size(self._loss.centers.shape[1])
        model = self.regression, self._loss, self._tail
        return labels, _class_rows(size, *tiles, *model, labels, table, sums)


@inline
def _squared_distance(
    size: Size, d: np.ndarray, loss: OrientedLoss, k: int, symmetric: bool, z: np.ndarray
) -> Vec:
    """q, unrolled, with each sum in the order of `OrientedLoss`: a pair's second comes first."""
    n, q = length_of(size), filled_quarter(d, 0)
    for i in range(n):
        put(z, i, get(d, 0) * loss.whitening[k, i, 0])
    for j in range(1, n):
        for i in range(j if symmetric else 0, n):
            put(z, i, fma(get(d, j), loss.whitening[k, i, j], get(z, i)))
    for turn in range(n):
        i = min(turn ^ 1, n - 1)
        own = get(z, i) if symmetric else fma(abs(get(z, i)), loss.skew[k, i], get(z, i))
        q = fma(own, own, q)
    unroll_loops_above(size)
    return q


@inline
def _nearest(
    size: Size,
    model: Regression,
    loss: OrientedLoss,
    tail: float,
    unknown: Vec,
    space: Workspace,
    table: np.ndarray,
    t: int,
    first: int,
) -> tuple[Vec, Vec, Vec]:
    """Each row's least value of the formula, its cluster, and its pull over its weight."""
    d, z, zero = space.d, space.work, filled_quarter(table, 0)
    trust = tail / (unknown + tail)
    least, nearest, base = zero + np.inf, zero, zero
    for k in range(len(loss.centers)):
        fading = expect(model, size, k, space)
        if loss.symmetric:
            q = _squared_distance(size, d, loss, k, True, z)
        else:
            q = _squared_distance(size, d, loss, k, False, z)
        value = fma(q * trust, loss.slope[k], loss.base[k]) * fading
        if len(table):
            store(table, (t, k, first), minimum(value, np.inf))  # an overflow can leave NaN
        is_nearer, least = value < least, minimum(value, least)
        nearest, base = where(is_nearer, k, nearest), where(is_nearer, fading * loss.base[k], base)
    return least, nearest, base * trust / least


@inline
def _class_tiles(
    size: Size,
    values: np.ndarray,
    weights: np.ndarray,
    model: Regression,
    loss: OrientedLoss,
    tail: float,
    labels: np.ndarray,
    table: np.ndarray,
    sums: GappySums,
    space: Workspace,
    found: np.ndarray,  # scratch: (1, 2, ROWS)
) -> float:
    """A helper, so that its many arrays' references are not counted for each tile."""
    leasts, pulls, objective = found[0, 0], found[0, 1], 0.0
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            store(labels, (t,), full(labels, MISSING))
            continue
        for first in range(0, ROWS, QUARTER):
            unknown = regress(model, size, values, t, first, space)
            least, nearest, cost = _nearest(
                size, model, loss, tail, unknown, space, table, t, first
            )
            weight = load_quarter(weights, (t, first))
            store(labels, (t, first), where(weight < 0, MISSING, nearest))
            store(leasts, (first,), least)
            store(pulls, (first,), weight * cost)
            if len(sums.tally):
                record(model, size, nearest, space)
                put(space.record, pull_line(length_of(size)), weight * cost)
                put(space.record, pull_line(length_of(size)) + 1, weight)
                if len(space.inverses):
                    add_inverses(space, labels[t, first:], pulls[first:], sums.lost.recent)
                add_records(size, space, labels[t, first:], model, loss, sums)
        if sums.centers.size:
            add_features(values, t, labels[t], pulls, sums)
        weight = load(weights, (t,))
        objective += total(where(weight > 0, weight * log_if_finite(load(leasts, (0,))), 0))
    for k in range(len(sums.tally)):
        empty_bin(k, model, loss, sums)
    return objective


@kernel
def _class_rows(
    size: Size,  # the number of axes
    values: np.ndarray,
    weights: np.ndarray,
    model: Regression,
    loss: OrientedLoss,
    tail: float,
    labels: np.ndarray,  # out: (tiles, ROWS) int32
    table: np.ndarray,  # out: (tiles or none, clusters, ROWS) values of the formula
    sums: GappySums,  # added to, unless it has no clusters
) -> float:
    n, n_clusters = max(length_of(size), N_FACTORS), len(loss.centers)
    width = sums.lost.recent.shape[1] if len(sums.tally) else 0
    records = vectors(2, record_width(length_of(size)), values)
    records[:] = 0
    space = Workspace(
        registers(size, values),
        registers(size, values),
        registers(size, values),
        registers(size, values),
        registers(size, values),
        vectors(1, n * n, values)[0],
        vectors(1, n, values)[0],
        vectors(n_clusters, n + 1, values),
        records[0],
        records[1],
        vectors(1, width, values)[0, : width * QUARTER],
        blank_notes(values, length_of(size)),
    )
    found = tile_buffer(1, 2, values)
    return _class_tiles(size, values, weights, model, loss, tail, labels, table, sums, space, found)
