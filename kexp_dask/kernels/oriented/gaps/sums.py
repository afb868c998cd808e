"""The oriented method's sums for rows with gaps: of their completed residuals on the axes, and of
their residuals in the features that they have.

A row goes to its cluster's bin as a record: the regression's values, its pull, and its weight.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.oriented.gaps.factors import N_FACTORS
from kexp_dask.kernels.oriented.gaps.matrices import flush, transpose
from kexp_dask.kernels.oriented.gaps.regression import LostScatter, Regression, Workspace, finish
from kexp_dask.kernels.oriented.loss import OrientedLoss, decoder_of
from kexp_dask.kernels.oriented.sums import OrientedSums, bin_depth, sum_shape
from kexp_dask.kernels.sides import COUNT, WEIGHT
from kexp_dask.kernels.simd.unrolling import Size, length_of
from kexp_dask.kernels.simd.vectors import (
    QUARTER,
    ROWS,
    RUN,
    fma,
    full,
    load,
    load_quarter,
    load_run,
    store,
    total,
    where,
)
from kexp_dask.kernels.tiles import aligned_zeros, padded, unpack_runs


@kernel
def pull_line(n_axes: int) -> int:
    """In a record. The weight follows."""
    return n_axes + N_FACTORS


@kernel
def record_width(n_axes: int) -> int:
    return (pull_line(n_axes) + 2 + QUARTER - 1) // QUARTER * QUARTER


class GappySums(NamedTuple):
    tally: np.ndarray  # (clusters, 2)
    on_axes: OrientedSums  # whose residuals are (clusters, axes)
    residuals: np.ndarray  # (clusters, features in runs)
    centers: np.ndarray  # likewise
    lost: LostScatter
    # Scratch.
    bins: np.ndarray  # (clusters, a few tiles, ROWS records)
    filled: np.ndarray  # (clusters,): the records in each
    tiles: np.ndarray  # (2, as many tiles, lines, ROWS); a spare line spreads them over the cache
    pulls: np.ndarray  # (as many tiles, ROWS)
    recent: np.ndarray  # the residuals since a bin was last emptied, in the tiles' precision
    rows: np.ndarray  # (ROWS, features in runs)

    @classmethod
    def zeros(cls, centers: np.ndarray, model: Regression) -> "GappySums":
        """`centers` has no columns if the axes hold all features."""
        centers, n_clusters, dtype = padded(centers, RUN), len(centers), centers.dtype
        n_axes = model.centers.shape[1]
        width = record_width(n_axes)
        depth = bin_depth(n_clusters, width, dtype)
        return cls(
            np.zeros((n_clusters, 2)),
            OrientedSums.zeros(n_clusters, n_axes, n_axes),
            np.zeros(centers.shape),
            centers,
            model.nothing_lost(n_clusters),
            aligned_zeros((n_clusters, depth, ROWS * width), dtype),
            np.zeros(n_clusters, np.uintp),
            aligned_zeros((2, depth, width + 1, ROWS), dtype),
            aligned_zeros((depth, ROWS), dtype),
            aligned_zeros(centers.shape, dtype),
            aligned_zeros((ROWS, centers.shape[1]), dtype),
        )

    def add_to(
        self, tally: np.ndarray, sums: OrientedSums, model: Regression, axes: np.ndarray
    ) -> None:
        """Add these sums to those of the slabs without gaps."""
        # Off the axes, a centre follows the members that have each feature.
        had = self.residuals[:, : axes.shape[1]] if self.centers.size else 0 * sums.residuals
        residuals = had + (self.on_axes.residuals - had @ axes.T) @ decoder_of(axes)
        parts = self.on_axes._replace(residuals=residuals, lost=model.scatter_of(self.lost))
        for whole, part in zip((tally, *sums), (self.tally, *parts), strict=True):
            whole += part


@kernel
def empty_bin(k: int, model: Regression, loss: OrientedLoss, sums: GappySums) -> None:
    n_rows, n_axes, width = int(sums.filled[k]), loss.centers.shape[1], sums.bins.shape[2] // ROWS
    n_tiles = (n_rows + ROWS - 1) // ROWS
    sums.bins[k].reshape(-1)[n_rows * width : n_tiles * ROWS * width] = 0
    d, pulls = sums.tiles[0, :n_tiles], sums.pulls[:n_tiles]
    lines = sums.tiles.reshape(-1, d.shape[1] * ROWS)
    for t in range(n_tiles):
        transpose(sums.bins[k, t], ROWS, width, pull_line(n_axes) + 2, lines[t])
        store(pulls, (t,), load(d, (t, pull_line(n_axes))))
        sums.tally[k, WEIGHT] += total(load(d, (t, pull_line(n_axes) + 1)))
    sums.tally[k, COUNT] += n_rows
    sums.filled[k] = 0
    finish(model, k, d, pulls, sums.lost)
    for a in range(n_axes):
        residual = full(d, 0)
        for t in range(n_tiles):
            # A wild row's residual may have overflowed.
            own = where(load(pulls, (t,)) > 0, load(d, (t, a)), 0)
            store(d, (t, a), own)
            residual = fma(own, load(pulls, (t,)), residual)
        sums.on_axes.residuals[k, a] += total(residual)
    sum_shape(d, pulls, k, loss, sums.tiles[1], sums.on_axes)
    flush(sums.recent[k], sums.residuals[k])


@inline
def add_records(
    size: Size,
    space: Workspace,
    labels: np.ndarray,  # of its rows
    model: Regression,
    loss: OrientedLoss,
    sums: GappySums,
) -> None:
    width = record_width(length_of(size))
    transpose(space.record, width, QUARTER, QUARTER, space.records)
    for lane in range(QUARTER):
        if labels[lane] >= 0:
            k = np.uintp(labels[lane])
            at = sums.filled[k] * np.uintp(width)
            for n in range(0, width, QUARTER):
                values = load_quarter(space.records, (lane * width + n,))
                store(sums.bins, (k, 0, at + np.uintp(n)), values)
            sums.filled[k] += np.uintp(1)
            if sums.filled[k] == np.uintp(sums.bins.shape[1] * ROWS):
                empty_bin(np.intp(k), model, loss, sums)


@inline
def add_inverses(
    space: Workspace, labels: np.ndarray, pulls: np.ndarray, recent: np.ndarray
) -> None:
    width = recent.shape[1]
    for lane in range(QUARTER):
        if labels[lane] >= 0:
            for n in range(0, width, ROWS):
                term, index = load(space.inverses, (lane * width + n,)), (labels[lane], n)
                store(recent, index, fma(term, pulls[lane], load(recent, index)))


@inline
def add_features(
    values: np.ndarray, t: int, labels: np.ndarray, pulls: np.ndarray, sums: GappySums
) -> None:
    unpack_runs(values, t, sums.rows)
    for i in range(ROWS):
        if labels[i] >= 0:
            k = np.uintp(labels[i])
            for j in range(0, sums.rows.shape[1], RUN):
                d = load_run(sums.rows, (i, j)) - load_run(sums.centers, (k, j))
                known = load_run(sums.recent, (k, j))
                store(sums.recent, (k, j), where(d != d, known, fma(d, pulls[i], known)))
