"""The largest values of each series, and the tail estimates that follow from them.

Each series has a buffer of its values above a floor, in time order. When the buffer fills, a
selection raises the floor and drops what is no longer above it. So the steps may arrive in pieces
of any length, and the result is the same to the bit.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel

# The columns of a table of features. The scedasis takes the last ones, one for each grid point.
GAMMA, SCALE, THRESHOLD, N_EXCEEDANCES, STATISTIC, SCEDASIS = range(6)

# An unsigned index spares numba's test for a negative one.
_at = np.uint64


@kernel
def keep_largest(
    rows: np.ndarray,  # (series, steps of this piece)
    first_step: int,
    cell_of_step: np.ndarray,  # (all steps,) the nearest grid point
    rank: int,  # a floor is the value of this rank, where the largest has rank 0
    values: np.ndarray,  # (series, capacity) with capacity > rank; updated, like all below
    steps: np.ndarray,  # (series, capacity)
    counts: np.ndarray,  # (series,) how much of each buffer is filled
    floors: np.ndarray,  # (series,)
    gaps: np.ndarray,  # (series, grid) missing steps around each grid point
) -> None:
    capacity = values.shape[1]
    scratch = np.empty((2, capacity), values.dtype)
    for series in range(len(rows)):
        count, floor = counts[series], floors[series]
        row, peaks, peak_steps = rows[series], values[series], steps[series]
        for offset in range(len(row)):
            value = row[offset]
            if not np.abs(value) < np.inf:
                gaps[series, cell_of_step[first_step + offset]] += 1
                continue
            # Always store, and keep by counting: a branch here would often be mispredicted.
            peaks[_at(count)], peak_steps[_at(count)] = value, first_step + offset
            count += value > floor
            if count == capacity:
                floor = _select(peaks, count, rank, scratch)
                count = _drop_up_to(floor, peaks, peak_steps, count)
        counts[series], floors[series] = count, floor


@kernel
def estimate_tails(
    values: np.ndarray,  # the buffers of `keep_largest`; spoilt
    steps: np.ndarray,
    counts: np.ndarray,
    floors: np.ndarray,
    gaps: np.ndarray,
    cell_sizes: np.ndarray,  # (grid,) steps around each grid point
    ranks: np.ndarray,  # (series,) each one's k, or 0 if it is too short
    bandwidth: float,
    reflect: bool,
    n_periods: int,
    table: np.ndarray,  # (series, SCEDASIS + grid), all NaN; filled where there is an estimate
) -> None:
    scratch = np.empty((2, values.shape[1]), values.dtype)
    period_sums = np.empty((2, n_periods))
    n_steps = cell_sizes.sum()
    for series in range(len(table)):
        row, k, count = table[series], ranks[series], counts[series]
        row[N_EXCEEDANCES] = 0
        if k == 0:
            continue
        threshold = _select(values[series], count, k, scratch) if count > k else floors[series]
        count = _drop_up_to(threshold, values[series], steps[series], count)
        row[THRESHOLD], row[N_EXCEEDANCES] = threshold, count
        if count == 0 or threshold <= 0:
            continue
        _sum_log_excesses(values[series, :count], threshold, period_sums)
        row[GAMMA] = period_sums[0].sum() / k
        row[STATISTIC] = _index_variation(period_sums[0], period_sums[1])
        curve = row[SCEDASIS:]
        _smooth(steps[series, :count], n_steps, bandwidth, reflect, curve)
        row[SCALE] = threshold * _scale_factor(curve, row[GAMMA], k, cell_sizes, gaps[series])


@inline
def _select(values: np.ndarray, count: int, rank: int, scratch: np.ndarray) -> float:
    """The value of a rank among the first `count`: quickselect with no branch on the data."""
    for i in range(count):
        scratch[0, i] = values[i]
    side, dice = 0, 1
    while True:
        # Pivots from scattered places, since a trend or a season would defeat fixed ones.
        dice = (dice * 48271) % 2147483647
        a = scratch[side, (dice & 1023) * count >> 10]
        b = scratch[side, (dice >> 10 & 1023) * count >> 10]
        c = scratch[side, (dice >> 20 & 1023) * count >> 10]
        pivot = max(min(a, b), min(max(a, b), c))
        n_above = n_below = 0
        for i in range(count):
            value = scratch[_at(side), i]
            scratch[0, _at(n_above)] = value
            scratch[1, _at(n_below)] = value
            n_above += value > pivot
            n_below += value < pivot
        if rank < n_above:
            side, count = 0, n_above
        elif rank < count - n_below:
            return pivot
        else:
            side, rank, count = 1, rank - (count - n_below), n_below


@inline
def _drop_up_to(floor: float, values: np.ndarray, steps: np.ndarray, count: int) -> int:
    kept = 0
    for i in range(count):
        value = values[i]
        values[_at(kept)], steps[_at(kept)] = value, steps[i]
        kept += value > floor
    return kept


@inline
def _sum_log_excesses(values: np.ndarray, threshold: float, sums: np.ndarray) -> None:
    """For equal runs of the exceedances: Σ log(value/threshold) in sums[0], their size in [1]."""
    n_periods = sums.shape[1]
    for period in range(n_periods):
        start, stop = period * len(values) // n_periods, (period + 1) * len(values) // n_periods
        # Ratios are multiplied while that cannot overflow, which saves nearly all logarithms.
        total, product = 0.0, 1.0
        for i in range(start, stop):
            ratio = np.float64(values[_at(i)]) / threshold
            if ratio > 1e100:
                total += np.log(np.float64(values[_at(i)])) - np.log(np.float64(threshold))
            elif product > 1e100:
                total, product = total + np.log(product), ratio
            else:
                product *= ratio
        sums[0, period], sums[1, period] = total + np.log(product), stop - start


@inline
def _index_variation(sums: np.ndarray, sizes: np.ndarray) -> float:
    """Σ size·(γ_period/γ − 1)², which is NaN if a period is empty."""
    overall, total = sums.sum() / sizes.sum(), 0.0
    for period in range(len(sums)):
        total += sizes[period] * (sums[period] / sizes[period] / overall - 1) ** 2
    return total


@inline
def _smooth(
    steps: np.ndarray, n_steps: int, bandwidth: float, reflect: bool, curve: np.ndarray
) -> None:
    """The biweight kernel density of the steps' places in (0, 1], on an even grid."""
    last = len(curve) - 1
    reach = bandwidth * last
    curve[:] = 0
    for step in steps:
        place = (step + 1.0) * (last / n_steps)
        _add_bump(place, reach, curve)
        if reflect and place < reach:
            _add_bump(-place, reach, curve)
        if reflect and place > last - reach:
            _add_bump(2 * last - place, reach, curve)
    curve *= 15 / (16 * bandwidth * len(steps))


@inline
def _add_bump(place: float, reach: float, curve: np.ndarray) -> None:
    start = max(int(np.ceil(place - reach)), 0)
    stop = min(int(np.floor(place + reach)) + 1, len(curve))
    per_reach = 1 / reach
    for i in range(stop - start):
        u = (np.int32(start + i) - place) * per_reach
        curve[_at(start + i)] += (1 - u * u) ** 2


@inline
def _scale_factor(
    curve: np.ndarray, gamma: float, k: int, cell_sizes: np.ndarray, gaps: np.ndarray
) -> float:
    """(k / Σ c^(1/γ))^γ over the observed steps; relative to the peak, as 1/γ may be huge."""
    peak = 0.0
    for cell in range(len(curve)):
        if cell_sizes[cell] > gaps[cell]:
            peak = max(peak, curve[cell])
    total = 0.0
    for cell in range(len(curve)):
        if cell_sizes[cell] > gaps[cell]:
            total += (cell_sizes[cell] - gaps[cell]) * np.exp(np.log(curve[cell] / peak) / gamma)
    return (k / total) ** gamma / peak
