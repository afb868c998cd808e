"""exp and log on vectors, which LLVM would otherwise compute one lane at a time."""

import math

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.simd.vectors import (
    Vec,
    any_of,
    fma,
    maximum,
    power_of_two,
    rint,
    rough_log2,
    significand_bits,
    where,
)

# ln 2 in two parts, the first with so few bits that its multiples are exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469057e-4
_EXP_SERIES = np.array([1 / math.factorial(n) for n in range(14)])


@inline
def _excess_near_zero(r: Vec) -> Vec:
    """exp(r) − r − 1 for |r| ≤ ln(2)/2, by as much of the series as the precision can show."""
    last = 7 if significand_bits(r) < 32 else 13
    series = fma(r, _EXP_SERIES[last], _EXP_SERIES[last - 1])
    for n in range(last - 2, 1, -1):
        series = fma(series, r, _EXP_SERIES[n])
    return series * (r * r)


@inline
def _reduce(t: Vec) -> tuple[Vec, Vec]:
    """Split t into n·ln 2 + r."""
    n = rint(t * (1 / math.log(2)))
    return n, fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, t))


@inline
def exp(t: Vec) -> Vec:
    """exp(t) for t below the overflow. It is 0 well above the subnormals, which are slow."""
    lowest = -60.0 if significand_bits(t) < 32 else -650.0
    n, r = _reduce(maximum(t, lowest))
    return where(t > lowest, (_excess_near_zero(r) + r + 1) * power_of_two(n), 0)


@inline
def exp_excess(t: Vec) -> Vec:
    """exp(t) − t − 1 in float64, for t below the overflow, with no cancellation near 0."""
    if not any_of(abs(t) > math.log(2) / 2):
        return _excess_near_zero(t)
    n, r = _reduce(maximum(t, -650.0))
    near = _excess_near_zero(r)
    return where(n != 0, fma(near + r + 1, power_of_two(n), -1 - t), near)


@inline
def log(x: Vec) -> Vec:
    """ln x for positive x in the normal range."""
    n = rint(rough_log2(x))
    mantissa = x * power_of_two(-n)
    s = (mantissa - 1) / (mantissa + 1)
    last = 11 if significand_bits(x) < 32 else 25
    series = fma(s * s, 2 / last, 2 / (last - 2))
    for odd in range(last - 4, 0, -2):
        series = fma(series, s * s, 2 / odd)
    return fma(n, math.log(2), series * s)


@inline
def log_if_finite(x: Vec) -> Vec:
    return where(x < np.inf, log(x), x)
