"""The steps of completing rows with gaps, which each kind of regression takes in its own way.

They work on the QUARTER rows from `first` on, in tile t.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from kexp_dask.kernels.compile import INLINE_OPTIONS
from kexp_dask.kernels.oriented.gaps import axis_regression, feature_regression
from kexp_dask.kernels.oriented.gaps.axis_regression import AxisRegression
from kexp_dask.kernels.oriented.gaps.feature_regression import FeatureRegression
from kexp_dask.kernels.oriented.gaps.workspace import Room, Unseen
from kexp_dask.kernels.simd.unrolling import Size
from kexp_dask.kernels.simd.vectors import Vec

Regression = FeatureRegression | AxisRegression
_MODULES = {FeatureRegression: feature_regression, AxisRegression: axis_regression}


def regress(
    size: Size, values: np.ndarray, t: int, first: int, model: Regression, room: Room
) -> Vec:
    """Ready the room for these rows. Return how many axes each leaves unknown."""
    raise TypeError("regress runs only inside kernels")


def expect(size: Size, model: Regression, k: int, room: Room) -> Vec:
    """Set the room's d to their residuals from centre k.

    Return the factor on the formula that takes the unknown axes out of the cluster's volume.
    """
    raise TypeError("expect runs only inside kernels")


def record(size: Size, model: Regression, nearest: Vec, room: Room) -> None:
    """Start the room's record, for rows that go to the bins of these clusters."""
    raise TypeError("record runs only inside kernels")


def finish(
    model: Regression, k: int, binned: np.ndarray, pulls: np.ndarray, unseen: Unseen
) -> None:
    """Turn the first lines of a bin's tiles into its residuals, and add what those lack."""
    raise TypeError("finish runs only inside kernels")


@overload(regress, jit_options=INLINE_OPTIONS, strict=False)
def _regress(size: Any, values: Any, t: Any, first: Any, model: Any, room: Any) -> Callable:
    return _MODULES[model.instance_class].regress


@overload(expect, jit_options=INLINE_OPTIONS, strict=False)
def _expect(size: Any, model: Any, k: Any, room: Any) -> Callable:
    return _MODULES[model.instance_class].expect


@overload(record, jit_options=INLINE_OPTIONS, strict=False)
def _record(size: Any, model: Any, nearest: Any, room: Any) -> Callable:
    return _MODULES[model.instance_class].record


@overload(finish, jit_options=INLINE_OPTIONS, strict=False)
def _finish(model: Any, k: Any, binned: Any, pulls: Any, unseen: Any) -> Callable:
    return _MODULES[model.instance_class].finish
