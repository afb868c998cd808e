"""What the two regressions share, by which the oriented method completes rows with gaps.

A cluster's own covariance would need a factorisation for each row and cluster. So the clusters
share the slopes, and each has its own centre.

A regression is a named tuple of tables, with a method for each of the four steps below. They work
on the QUARTER rows from `first` on, in tile t, and lay out their vectors as in `matrices`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kexp_dask.kernels.compile import by_type
from kexp_dask.kernels.oriented.gaps.patterns import Notes
from kexp_dask.kernels.simd.unrolling import Size
from kexp_dask.kernels.simd.vectors import Vec

Regression = Any
Params = dict[str, np.ndarray]  # the oriented method's


class Workspace(NamedTuple):
    # These are `registers`.
    place: np.ndarray  # of the latest rows, on the axes
    d: np.ndarray  # their residuals from the latest cluster
    work: np.ndarray
    scores: np.ndarray
    system: np.ndarray
    # These lie in memory.
    factor: np.ndarray
    shares: np.ndarray  # of each axis that is unknown
    kept: np.ndarray  # (clusters, a vector): what the regression keeps for each
    record: np.ndarray  # a vector: what the rows put in their bins
    records: np.ndarray  # the same, one lane after the other
    inverses: np.ndarray  # each lane's part of `LostScatter.recent`, one after the other; or empty
    notes: Notes


class LostScatter(NamedTuple):
    """Sums for the scatter that completed rows lack, each row with its pull."""

    triangles: np.ndarray  # (clusters, triangle, padded) float64, as the regression defines them
    recent: np.ndarray  # the same in the tiles' precision, since a bin was last emptied
    counts: np.ndarray  # (clusters, 2^axes or none) float64: rows, by their gaps


@by_type
def regress(
    model: Regression, size: Size, values: np.ndarray, t: int, first: int, space: Workspace
) -> Callable[..., Vec]:
    """Ready the workspace for these rows. Give how many axes each leaves unknown."""
    return model.instance_class.regress


@by_type
def expect(model: Regression, size: Size, k: int, space: Workspace) -> Callable[..., Vec]:
    """Set the workspace's d to their residuals from centre k.

    Give the factor on the formula that takes the unknown axes out of the cluster's volume.
    """
    return model.instance_class.expect


@by_type
def record(model: Regression, size: Size, nearest: Vec, space: Workspace) -> Callable[..., None]:
    """Start the workspace's record, for rows that go to the bins of these clusters."""
    return model.instance_class.record


@by_type
def finish(
    model: Regression, k: int, binned: np.ndarray, pulls: np.ndarray, lost: LostScatter
) -> Callable[..., None]:
    """Turn the first lines of a bin's tiles into its residuals, and add what those lack."""
    return model.instance_class.finish


def common_covariance(params: Params) -> np.ndarray:
    """The clusters' mean shape at their typical size, so that a broad one does not prevail."""
    covariances, proportions = params["covariances"], params["proportions"]
    log_sizes = np.linalg.slogdet(covariances)[1] / covariances.shape[1]
    return np.tensordot(proportions * np.exp(proportions @ log_sizes - log_sizes), covariances, 1)


def own_deviations(covariances: np.ndarray) -> np.ndarray:
    """Along each axis, given all the others."""
    return np.diagonal(np.linalg.inv(covariances), axis1=-2, axis2=-1) ** -0.5


def fadings_of(params: Params, exponent: float) -> np.ndarray:
    """The factor on the formula that takes an axis' own deviation out of a cluster's volume."""
    return own_deviations(params["covariances"]) ** (-1 / exponent)
