"""The check loss, and histograms of the residuals.

A histogram has one bin for d = 0 and, on each side, bins that widen with |d|: eight to each
doubling of 1 + |d|/unit. The outermost takes all the rest. A bin also keeps its value that lies
nearest to the centre.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import kernel
from kexp_dask.kernels.nearest.losses import unless_gap
from kexp_dask.kernels.sides import ABSOLUTE, COUNT, SIGNED, WEIGHT, add_to, without_gaps
from kexp_dask.kernels.simd.vectors import (
    GROUP,
    ROWS,
    Tile,
    Vec,
    any_of,
    fma,
    full,
    full_at,
    load,
    load_group,
    minimum,
    rough_log2,
    store,
    where,
)
from kexp_dask.kernels.tiles import Gaps, row_buffer, unpack_rows

BINS_PER_OCTAVE = 8
# A bin's two numbers. INNERMOST is the least x above the centre, and the least −x below it.
MASS, INNERMOST = range(2)


class CheckLoss(NamedTuple):
    """Σ (offset + even·|d| + odd·d)."""

    centers: np.ndarray
    even: np.ndarray  # (features,)
    odd: np.ndarray  # (features,)
    offsets: np.ndarray  # (features,) float64
    offset: float  # their sum
    gaps: Gaps = None

    def formula(self, values: np.ndarray, t: Tile, k: int) -> Vec:
        result = full_at(values, t, 0)
        for j in range(values.shape[1]):
            d = load(values, (t, j)) - self.centers[k, j]
            more = fma(abs(d), self.even[j], fma(d, self.odd[j], result))
            result = unless_gap(d, more, result - self.offsets[j], self.gaps)
        return result + self.offset


@kernel
def sum_histograms(
    values: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    labels: np.ndarray,  # (tiles, ROWS)
    centers: np.ndarray,  # (clusters, grouped features) float64
    inverse_units: np.ndarray,  # likewise
    middles: np.ndarray,  # likewise: the number of each histogram's bin for d = 0
    reach: int,  # bins on each side of that
    tally: np.ndarray,  # added to: (clusters, 2)
    sums: np.ndarray,  # added to: (clusters, 2, grouped features)
    histograms: np.ndarray,  # added to: flat, two numbers for each bin; a gap counts as d = 0
    absent: np.ndarray,  # added to: (clusters, grouped features), the weight of the gaps
) -> None:
    n_features = values.shape[1]
    rows = row_buffer(values)
    bins = np.empty((ROWS, centers.shape[1]), np.int32)
    outward = np.empty(bins.shape)
    for t in range(len(values)):
        if not any_of(load(weights, (t,)) >= 0):
            continue
        unpack_rows(values, t, rows)
        for i in range(ROWS):
            if labels[t, i] < 0:
                continue
            k, weight = np.uintp(labels[t, i]), weights[t, i]
            tally[k, COUNT] += 1
            tally[k, WEIGHT] += weight
            for group in range(len(rows)):
                j = group * GROUP
                x = full(centers, load_group(rows, (group, i)))
                d = without_gaps(x - load_group(centers, (k, j)), gaps, absent, (k, j), weight)
                add_to(sums, (k, SIGNED, j), d, weight)
                add_to(sums, (k, ABSOLUTE, j), abs(d), weight)
                octaves = rough_log2(fma(abs(d), load_group(inverse_units, (k, j)), 1))
                away = where(d != 0, minimum(fma(octaves, BINS_PER_OCTAVE, 1), reach), 0)
                store(bins, (i, j), where(d < 0, -away, away) + load_group(middles, (k, j)))
                store(outward, (i, j), where(d < 0, -x, x))
        for i in range(ROWS):
            weight = np.float64(weights[t, i])
            for j in range(n_features if weight > 0 else 0):
                mass, innermost = (
                    np.uintp(2 * bins[i, j] + MASS),
                    np.uintp(2 * bins[i, j] + INNERMOST),
                )
                histograms[mass] += weight
                known, x = histograms[innermost], outward[i, j]
                histograms[innermost] = x if x < known else known
