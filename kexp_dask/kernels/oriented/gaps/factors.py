"""A covariance reduced to a few factors, with loadings Λ, and the features' own variances Ψ.

With d a row's residual, its factors are u = N⁻¹·ΛᵀΨ⁻¹·d, where N = I + ΛᵀΨ⁻¹Λ, and both sums are
over the features that it has. The residual to expect in a gap is its part of Λ·u.
"""

from typing import NamedTuple

import numpy as np

from kexp_dask.kernels.compile import inline
from kexp_dask.kernels.oriented.gaps.matrices import add_multiple, clear, factorise, get, triangles
from kexp_dask.kernels.simd.unrolling import Size, as_size, length_of, unroll_loops_above

# Two lose much of a ten-band spectrum, and four gain nothing.
N_FACTORS = 3
_IDENTITY, _LEAST_PIVOTS = triangles(np.eye(N_FACTORS)), np.ones(N_FACTORS)
FACTORS, _PRODUCTS = as_size(N_FACTORS), as_size(len(_IDENTITY))


class Factors(NamedTuple):
    loadings: np.ndarray  # (features, factors): Λ
    scorings: np.ndarray  # likewise: Ψ⁻¹·Λ
    products: np.ndarray  # (features, triangle): each one's part of ΛᵀΨ⁻¹Λ


@inline
def factorise_present(
    size: Size,  # the number of features
    factors: Factors,
    present: np.ndarray,  # 0 in a gap, else 1
    system: np.ndarray,  # scratch
    work: np.ndarray,
    factor: np.ndarray,  # out: of N
) -> None:
    _sum_products(size, factors, present, system)
    factorise(FACTORS, _IDENTITY, system, _LEAST_PIVOTS, work, factor)


@inline
def _sum_products(size: Size, factors: Factors, present: np.ndarray, system: np.ndarray) -> None:
    clear(_PRODUCTS, system)
    for a in range(length_of(size)):
        add_multiple(_PRODUCTS, system, -get(present, a), factors.products[a])
    unroll_loops_above(size)
