"""Tail features: the extreme-value index, scale, threshold and scedasis of each series."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask._messages import SERIES, ArgumentError, arg
from kexp_dask.engine.data.source import Array
from kexp_dask.extremes.extraction import feature_table
from kexp_dask.extremes.series import Series, as_series
from kexp_dask.extremes.settings import TailSettings, with_tail_parameters
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.template import like_template
from kexp_dask.kernels.tails import GAMMA, N_EXCEEDANCES, SCALE, SCEDASIS, THRESHOLD


@with_tail_parameters
def tail_features(
    Y: Any,
    *,
    n_exceedances: int | str = "auto",
    bandwidth: float = 0.1,
    grid: int = 101,
    boundary: str = "reflect",
    tail: str = "upper",
    losses: bool = False,
    time_dim: str | int | None = None,
    nodata: float | None = None,
) -> xr.Dataset:
    """Estimate how large the extremes of each series are, and when they occur.

    Parameters
    ----------
    Y : array, DataFrame, DataArray, Dataset or path
        A plain array has a series in each row, and a DataFrame has one in each column.
    {tail parameters}

    Returns
    -------
    Dataset, lazy for lazy input
        `gamma` (the Hill index), `scale`, `threshold` and `n_exceedances` for each series, and
        `scedasis` along a further dimension, `grid`. `gamma`, `scale` and `scedasis` are NaN for
        a series that is too short, constant, or has no positive threshold.

    Examples
    --------
    >>> from kexp_dask.extremes import make_scenario, tail_features
    >>> Y, _ = make_scenario("C", random_state=0)
    >>> tail_features(Y).scedasis.shape
    (30, 101)
    """
    return Tails.of(Y, locals()).settled().dataset()


@dataclass(frozen=True)
class Tails:
    """Series with their table of features, whose columns kernels.tails names."""

    series: Series
    settings: TailSettings
    table: Array  # (..., columns)

    @classmethod
    def of(cls, Y: Any, params: Mapping[str, Any], request: Request | None = None) -> "Tails":
        settings = TailSettings.of(params)
        series = as_series(Y, params["time_dim"], params["nodata"], request)
        table = feature_table(series, settings)
        if series.is_lazy:
            return cls(series, settings, table)
        scheduler = "synchronous" if table.npartitions == 1 else None
        return cls(series, settings, table.compute(scheduler=scheduler))

    def kept(self) -> "Tails":
        """With the features held in memory, here or on the cluster."""
        return replace(self, table=dask.persist(self.table)[0])

    def settled(self) -> "Tails":
        """Itself, after warning of unusable series where that takes no computation."""
        if not self.series.is_lazy:
            self.count_usable(least=0, stacklevel=4)
        return self

    def count_usable(self, least: int, stacklevel: int) -> int:
        """Count the series that have features. Warn of the others, or raise below `least`."""
        n_usable, *faults = self.sum_over_blocks(_census)
        kinds = "too short or empty", "constant in the tail", "with no positive threshold"
        found = ", ".join(f"{n:,} {kind}" for n, kind in zip(faults, kinds, strict=True) if n)
        if faults[-1]:
            found += " (try the other tail, fewer exceedances, or anomalies from the mean)"
        if n_usable < least:
            raise ArgumentError(
                f"{SERIES} has {n_usable} usable series, fewer than {arg('n_clusters', least)}"
                + (f". The others: {found}" if found else "")
            )
        if found:
            warnings.warn(
                f"{sum(faults):,} of {n_usable + sum(faults):,} series have no tail features, "
                f"and belong to no cluster (label -1): {found}",
                stacklevel=stacklevel,
            )
        return int(n_usable)

    def per_series(
        self, compute: Callable[[np.ndarray], np.ndarray], dtype: type, *tail: int
    ) -> Array:
        """Apply a function from (series, columns) to (series, *tail), lazily if the table is."""
        if isinstance(self.table, np.ndarray):
            return _on_rows(self.table, compute, tail)
        return da.map_blocks(
            _on_rows,
            self.table,
            compute,
            tail,
            drop_axis=[] if tail else [self.table.ndim - 1],
            chunks=(*self.table.chunks[:-1], *((size,) for size in tail)),
            meta=np.empty((0,) * (self.table.ndim - 1 + len(tail)), dtype),
        )

    def sum_over_blocks(self, summarise: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Add up a function of (series, columns) in a fixed order, whatever the scheduler."""
        if isinstance(self.table, np.ndarray):
            return summarise(_rows(self.table))
        blocks = self.table.to_delayed(optimize_graph=False).ravel()
        parts = dask.compute(*(dask.delayed(_summary)(summarise, block) for block in blocks))
        return np.sum(parts, axis=0)

    def column(self, number: int, name: str) -> xr.DataArray:
        return like_template(self.table[..., number], self.series.template, name)

    def dataset(self) -> xr.Dataset:
        template = self.series.template
        columns = {"gamma": GAMMA, "scale": SCALE, "threshold": THRESHOLD}
        features = xr.Dataset({name: self.column(number, name) for name, number in columns.items()})
        features["n_exceedances"] = self.column(N_EXCEEDANCES, "n_exceedances").astype(np.int64)
        curves = self.table[..., SCEDASIS:]
        features["scedasis"] = (*template.dims, "grid"), curves, template.attrs, template.encoding
        grid = np.linspace(0, 1, self.settings.grid)
        features.coords["grid"] = grid
        if self.series.times is not None and "time" not in template.dims:
            times = self.series.times[int(self.settings.losses) :]
            nearest = np.maximum(np.rint(grid * len(times)).astype(int) - 1, 0)
            features.coords["time"] = "grid", times[nearest]
        return features


def _census(table: np.ndarray) -> np.ndarray:
    """How many series are usable, too short, constant, and without a positive threshold."""
    faults = [np.isnan(table[:, THRESHOLD]), table[:, N_EXCEEDANCES] == 0, table[:, THRESHOLD] <= 0]
    return np.bincount(np.select(faults, [1, 2, 3]), minlength=4)


def _rows(block: np.ndarray) -> np.ndarray:
    return block.reshape(-1, block.shape[-1])


def _summary(summarise: Callable[[np.ndarray], np.ndarray], block: np.ndarray) -> np.ndarray:
    return summarise(_rows(block))


def _on_rows(
    block: np.ndarray, compute: Callable[[np.ndarray], np.ndarray], tail: tuple[int, ...]
) -> np.ndarray:
    return compute(_rows(block)).reshape(*block.shape[:-1], *tail)
