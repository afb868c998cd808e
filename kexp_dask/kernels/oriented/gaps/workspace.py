"""What the kernels for the oriented method's gaps work in, laid out as in `matrices`."""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.oriented.gaps.patterns import Notes


class Room(NamedTuple):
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
    inverses: np.ndarray  # each lane's part of `Unseen.recent`, one after the other; or empty
    notes: Notes


class Unseen(NamedTuple):
    """Sums for the scatter that completed rows lack, each row with its pull."""

    triangles: np.ndarray  # (clusters, triangle, padded) float64, as the regression defines them
    recent: np.ndarray  # the same in the tiles' precision, since a bin was last emptied
    counts: np.ndarray  # (clusters, 2^axes or none) float64: rows, by their gaps
