"""An input, whatever its kind."""

import math
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from kexp_dask._messages import listing
from kexp_dask.engine.chunks import check_weights
from kexp_dask.engine.source import Array, Source
from kexp_dask.engine.units import Encoding
from kexp_dask.io.bands import stored_value


@dataclass(frozen=True)
class Input:
    values: Array
    feature_axis: int
    encoding: Encoding
    names: tuple[str, ...] | None = None
    usable: Array | None = None  # False where a row is missing
    template: Any = None  # for xarray input: a DataArray with the rows' dimensions and coordinates
    stored_dtypes: tuple[np.dtype, ...] = ()  # of each feature, if they were joined into `values`

    @property
    def n_features(self) -> int:
        return self.values.shape[self.feature_axis]

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.values, da.Array)

    def source(self) -> Source:
        return Source.of(self.values, self.feature_axis, self.encoding, self.usable)

    def weighted_source(self, sample_weight: Any) -> Source:
        """The rows with their weights, and with every chunk's length known."""
        source = self.source().measured()
        if sample_weight is None:
            return source
        return source.weighted(self._weights(sample_weight, source.values.shape[:-1]))

    def with_nodata(self, nodata: Any) -> "Input":
        """Use the `nodata` parameter, unless it is None, in place of the metadata's."""
        if nodata is None:
            return self
        try:
            markers = np.broadcast_to(np.array(nodata, dtype=np.float64), self.n_features)
        except (TypeError, ValueError):
            raise ValueError(
                f"nodata must be a number or one for each of the {self.n_features} features, "
                f"got {nodata!r}"
            ) from None
        dtypes = self.stored_dtypes or (self.values.dtype,) * self.n_features
        stored = np.array([list(map(stored_value, markers, dtypes))])
        return replace(self, encoding=self.encoding._replace(nodata=stored))

    def in_order_of(self, names: tuple[str, ...]) -> "Input":
        """The same input with its features in the order of `names`, which it must match."""
        if self.names is None or self.names == names:
            return self
        position = {name: index for index, name in enumerate(self.names)}
        expected = set(names)
        problems = {
            "missing": [name for name in names if name not in position],
            "not in the model": [name for name in self.names if name not in expected],
        }
        if any(problems.values()) or not len(names) == len(position) == len(self.names):
            found = "; ".join(f"{kind}: {listing(each)}" for kind, each in problems.items() if each)
            raise ValueError(
                f"The feature names of X ({listing(self.names)}) do not match the model's "
                f"({listing(names)}); {found or 'a name is repeated'}"
            )
        order = [position[name] for name in names]
        values = self.values[(slice(None),) * self.feature_axis + (order,)]
        encoding = Encoding(*(part[..., order] for part in self.encoding))
        dtypes = self.stored_dtypes and tuple(self.stored_dtypes[i] for i in order)
        return replace(self, values=values, encoding=encoding, names=names, stored_dtypes=dtypes)

    def wrap(self, result: da.Array, name: str) -> Any:
        """Return a result per row, or per row and cluster, as the same kind of thing as X."""
        values: Array = result
        if not self.is_lazy:
            values = result.compute(scheduler="synchronous" if result.npartitions == 1 else None)
        if self.template is None:
            return values
        from kexp_dask.inputs.labelled import like_template

        return like_template(values, self.template, name)

    def _weights(self, weights: Any, shape: tuple[int, ...]) -> Array:
        if self.template is not None and hasattr(weights, "dims"):
            from kexp_dask.inputs.labelled import aligned_to_template

            weights = aligned_to_template(weights, self.template, "sample_weight")
        weights = as_array(weights)
        if weights.dtype.kind not in "biuf":
            raise ValueError(f"sample_weight must hold real numbers, got {weights.dtype}")
        if isinstance(weights, da.Array) and math.isnan(weights.size):
            weights = weights.copy().compute_chunk_sizes()
        if weights.ndim == 0:
            weights = np.broadcast_to(np.asarray(weights), shape)
        if weights.shape != shape:
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {shape} rows")
        if isinstance(weights, np.ndarray):
            check_weights(np.ma.filled(weights, 0))
        return weights


def as_array(values: Any) -> Array:
    """The NumPy or Dask array behind something array-like, without loading what is lazy."""
    if hasattr(values, "dims"):
        values = values.data
    if hasattr(values, "to_dask_array"):
        return values.to_dask_array()
    if hasattr(values, "store_path"):
        return da.from_zarr(values)
    return values if dask.is_dask_collection(values) else np.asanyarray(values)
