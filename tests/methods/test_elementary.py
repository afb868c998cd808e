import decimal

import numba
import numpy as np
import pytest

from kexp_dask.kernels.simd import elementary
from kexp_dask.kernels.simd.vectors import ROWS, load, store


def apply(function, values):
    @numba.njit
    def run(values, results):
        for start in range(0, len(values), ROWS):
            store(results, (start,), function(load(values, (start,))))

    results = np.empty_like(values)
    run(values, results)
    return results


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 59), (np.float64, 640)])
def test_exp_and_log_are_within_a_few_units_of_rounding(dtype, reach):
    t = np.linspace(-reach, reach, 200 * ROWS).astype(dtype)
    exact, rounding = np.exp(t.astype(np.longdouble)), 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(apply(elementary.exp, t), exact, rtol=rounding)
    x = exact.astype(dtype)
    np.testing.assert_allclose(apply(elementary.log, x), np.log(x.astype(np.longdouble)), rounding)


def test_exp_excess_does_not_cancel():
    t = np.outer([-1, 1], np.geomspace(1e-30, 600, 4 * ROWS)).ravel()
    with decimal.localcontext(prec=120):
        exact = [float(each.exp() - each - 1) for each in map(decimal.Decimal, t)]
    np.testing.assert_allclose(apply(elementary.exp_excess, t), exact, rtol=1e-14)
