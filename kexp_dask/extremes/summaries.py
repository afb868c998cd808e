"""What follows from tail features: value-at-risk, the mode mass, and a test of the index."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from kexp_dask.estimators.validation import number
from kexp_dask.extremes.features import Tails, tail_features
from kexp_dask.extremes.settings import share
from kexp_dask.kernels.tails import STATISTIC


def value_at_risk(features: xr.Dataset, level: float = 0.95) -> xr.DataArray:
    """Each series' quantile at `level` through time: scale · scedasis / (1 − level)^gamma.

    `features` is the result of `tail_features`, or a model's `features_`.
    """
    check_features(features)
    beyond = 1 - share("level", level, zero=False, one=False)
    return (features["scedasis"] * features["scale"] / beyond ** features["gamma"]).rename(
        "value_at_risk"
    )


def mode_mass(features: xr.Dataset, concentration: float = 100.0) -> xr.DataArray:
    """The density of the times at which the series' extremes are most frequent.

    Parameters
    ----------
    features : Dataset
        The result of `tail_features`, or a model's `features_`.
    concentration : float, default=100
        ν of the beta kernels, above 2. More gives a rougher curve.

    Returns
    -------
    DataArray along `grid`, whose coordinate `n_modes` counts the series that peak at each point.
    """
    check_features(features)
    concentration = number("concentration", concentration, 2, inclusive=False)
    grid = features["grid"].values
    modes = features["scedasis"].idxmax("grid").values
    counts = np.bincount(np.searchsorted(grid, modes[~np.isnan(modes)]), minlength=len(grid))
    if not counts.any():
        raise ValueError("features has no usable series: every gamma is NaN")
    # A beta density is finite only while both of its parameters are at least 1.
    a = np.clip(concentration * grid[counts > 0], 1, concentration - 1)
    mass = stats.beta.pdf(grid[:, None], a, concentration - a) @ counts[counts > 0] / counts.sum()
    result = xr.DataArray(mass, features["grid"].coords, "grid", "mode_mass")
    return result.assign_coords(n_modes=("grid", counts))


def constant_index_test(Y: Any, n_periods: int = 4, **params: Any) -> xr.Dataset:
    """Test each series for an extreme-value index that is constant over time.

    This is test 4 of Einmahl, de Haan & Zhou (2016). It compares the Hill estimates of
    `n_periods` subperiods, which hold equally many exceedances.

    Parameters
    ----------
    Y : array, DataFrame, DataArray, Dataset or path
    n_periods : int, default=4
    **params
        The parameters of `tail_features`.

    Returns
    -------
    Dataset, lazy for lazy input
        `statistic` and `p_value`: NaN for an unusable series, or fewer exceedances than periods.
    """
    defaults = tail_features.__kwdefaults__
    if unknown := sorted(params.keys() - defaults.keys()):
        raise TypeError(f"constant_index_test() got an unexpected keyword argument {unknown[0]!r}")
    tails = Tails.of(Y, defaults | params | {"n_periods": n_periods}).settled()
    statistic = tails.column(STATISTIC, "statistic")
    p_value = special.chdtrc(n_periods - 1, statistic.data)
    return xr.Dataset({"statistic": statistic, "p_value": statistic.copy(data=p_value)})


def check_features(features: Any) -> None:
    if not isinstance(features, xr.Dataset) or not {"gamma", "scale", "scedasis"} <= set(features):
        raise TypeError(
            "features must be the Dataset that tail_features returns, or a model's features_, "
            f"got {type(features).__name__}"
        )
