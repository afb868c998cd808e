"""The parameters of the tail estimates, checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import SERIES, ArgumentError, arg
from kexp_dask.estimators.validation import choice, integer, integer_or_auto, number

LEAST_OBSERVED = 10
_MOST_GRID_POINTS = 10_001
# k = 0.426·n/ln n gives the paper's 34, 62, 112 and 250 for 500, 1000, 2000 and 5000 steps.
_EXCEEDANCE_RATE = 0.426

TAIL_PARAMETERS = """n_exceedances : int or "auto", default="auto"
        How many of a series' largest values make its tail. "auto" is round(0.426·n/ln n), for a
        series with n observed values.
    bandwidth : float, default=0.1
        Half the width of the scedasis' kernel, as a share of the whole period.
    grid : int, default=101
        The number of evenly spaced points of the period at which the scedasis is given.
    boundary : {"reflect", "none"}, default="reflect"
        "none" is the paper's estimator, which loses mass at both ends of the period.
    tail : {"upper", "lower"}, default="upper"
        The lower tail is the upper tail of minus the series.
    losses : bool, default=False
        Take the input as prices, and use their negative log-returns.
    time_dim : str or int, optional
        The axis of time: by default `time` for xarray, and the last of a 2-d array.
    nodata : float, optional
        The stored value that marks a gap. By default, the input's metadata says."""


class TailSettings(NamedTuple):
    n_exceedances: int | None
    bandwidth: float
    grid: int
    reflect: bool
    lower: bool
    losses: bool
    n_periods: int

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "TailSettings":
        bandwidth = share("bandwidth", params["bandwidth"], zero=False)
        grid = integer("grid", params["grid"], 3)
        if grid > _MOST_GRID_POINTS:
            raise ArgumentError(f"{arg('grid')} must be at most {_MOST_GRID_POINTS:,}, got {grid}")
        if (least := int(np.ceil(2 / bandwidth)) + 1) > grid:
            raise ValueError(
                f"grid={grid} is too coarse for bandwidth={bandwidth}: use at least {least} "
                "points, or a wider bandwidth"
            )
        return cls(
            integer_or_auto("n_exceedances", params["n_exceedances"], 1),
            bandwidth,
            grid,
            reflect=choice("boundary", params["boundary"], ("reflect", "none")) == "reflect",
            lower=choice("tail", params["tail"], ("upper", "lower")) == "lower",
            losses=bool(choice("losses", params["losses"], (False, True))),
            n_periods=integer("n_periods", params.get("n_periods", 2), 2),
        )

    def n_steps(self, length: int) -> int:
        """The steps in a series of this length, once any prices have become losses."""
        n_steps = length - self.losses
        if n_steps < LEAST_OBSERVED:
            raise ArgumentError(
                f"{SERIES} has {length} time steps, but a tail needs at least "
                f"{LEAST_OBSERVED + self.losses}. Is {arg('time_dim')} right? A plain array has a "
                "series in each row, and a DataFrame has one in each column"
            )
        if self.n_exceedances is not None and self.n_exceedances >= n_steps:
            raise ArgumentError(
                f"{arg('n_exceedances', self.n_exceedances)} must be below the {n_steps} steps of "
                f"{SERIES}"
            )
        return n_steps

    def ranks(self, n_observed: Any) -> np.ndarray:
        """k for series with so many observed values, or 0 where they are too few."""
        n = np.maximum(n_observed, LEAST_OBSERVED)
        k = self.n_exceedances or np.rint(_EXCEEDANCE_RATE * n / np.log(n))
        return np.where((n_observed >= LEAST_OBSERVED) & (n_observed > k), k, 0).astype(np.int64)


def share(name: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """A number from 0 to 1, with or without each end."""
    checked = number(name, value, 0, inclusive=zero)
    if checked > 1 or (checked == 1 and not one):
        raise ArgumentError(f"{arg(name)} must be {'at most' if one else 'below'} 1, got {value!r}")
    return checked


def with_tail_parameters(documented: Any) -> Any:
    """Fill in "{tail parameters}" in the docstring of a function or a class."""
    documented.__doc__ = (documented.__doc__ or "").replace("{tail parameters}", TAIL_PARAMETERS)
    return documented
