"""Rows of features, each beside its label or its memberships."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.source import Array, Source
from kexp_dask.engine.start.survey import survey
from kexp_dask.engine.units import Encoding
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.rows import Input, as_array, measured
from kexp_dask.inputs.template import aligned_to_template
from kexp_dask.metrics.partitions import check_same_rows, label_array, numbered

_CHUNK_VALUES = 2**21  # 16 MiB as float64
_NO_ROWS = "No row is left to score: each is labelled -1 or has a missing value"

# From features and the columns beside them to a table of totals.
Totalling = Callable[[np.ndarray, np.ndarray], pd.DataFrame]


@dataclass(frozen=True)
class PairedRows:
    """One table for the engine, which then skips a row if either part of it is missing."""

    source: Source
    n_features: int

    @classmethod
    def with_labels(cls, data: Input, labels: Any, name: str = "labels") -> "PairedRows":
        values = label_array(labels, name, data.template)
        if isinstance(values, da.Array) and values.dtype.kind in "biuf":
            return cls._of(data, values.map_blocks(numbered, name, dtype=float)[..., None], name)
        # Text has to be numbered alike in all chunks.
        in_memory = values.compute() if isinstance(values, da.Array) else values
        return cls._of(data, numbered(in_memory, name)[..., None], name)

    @classmethod
    def with_memberships(cls, data: Input, memberships: Any, name: str) -> "PairedRows":
        other = membership_input(memberships, name)
        if data.template is not None and other.template is not None:
            aligned_to_template(other.template, data.template, name)
            other = membership_input(memberships.transpose(*data.template.dims, ...), name)
        return cls._of(data, other.source().values, name, other.encoding)

    @classmethod
    def _of(
        cls, data: Input, columns: Array, name: str, encoding: Encoding | None = None
    ) -> "PairedRows":
        source, columns = data.source().measured(), measured(columns)
        check_same_rows(name, columns.shape[:-1], source.values.shape[:-1])
        if not source.n_rows:
            raise ValueError(_NO_ROWS)
        width = source.n_features + columns.shape[-1]
        chunks = da.core.normalize_chunks(
            "auto",
            source.values.shape[:-1],
            limit=max(_CHUNK_VALUES // width, 1),
            dtype=np.dtype(np.uint8),
            previous_chunks=tuple(max(sizes) for sizes in source.values.chunks[:-1]),
        )
        parts = [chunked(part, (*chunks, -1)).astype(float) for part in (source.values, columns)]
        both = _side_by_side(data.encoding, encoding or Encoding.plain(columns.shape[-1]))
        return cls(Source.of(da.concatenate(parts, -1), -1, both, source.usable), data.n_features)

    def total(self, totalling: Totalling) -> pd.DataFrame:
        """One pass, which adds up the tables of all valid rows by their index."""
        summarise = partial(_total, totalling, self.source.encoding, self.n_features)
        totals = Blocks(self.source).reduce(summarise, _add)
        if totals.empty:
            raise ValueError(_NO_ROWS)
        return totals

    def sample(self, size: int, seed: int) -> list[np.ndarray]:
        """The features, and the columns beside them, of at most `size` valid rows."""
        stored = survey(Blocks(self.source), size, seed).sample.values
        if not len(stored):
            raise ValueError(_NO_ROWS)
        return np.hsplit(self.source.encoding.decode(stored), [self.n_features])


def membership_input(memberships: Any, name: str) -> Input:
    """Clusters lie along the `cluster` or `band` dimension, and otherwise along the last."""
    dims = getattr(memberships, "dims", ())
    if (values := as_array(memberships)).ndim < 2:
        raise ValueError(f"{name} must have a value per row and cluster, got shape {values.shape}")
    return as_input(memberships, next((dim for dim in ("cluster", "band") if dim in dims), -1))


def check_memberships(rows: np.ndarray, name: str) -> None:
    # The tolerance admits memberships that were stored rounded.
    wrong = (rows < 0).any(axis=1) | (np.abs(rows.sum(axis=1) - 1) > 0.02)
    if wrong.any():
        raise ValueError(
            f"{name} must hold memberships, which are not negative and sum to 1 in each row, "
            f"got {rows[wrong][0]}"
        )


def sums_by_label(values: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Each label's sums of the columns, and last its number of rows."""
    return pd.DataFrame(np.column_stack([values, np.ones(len(values))])).groupby(labels[:, 0]).sum()


def chunked(values: Array, chunks: Any) -> da.Array:
    if isinstance(values, da.Array):
        return values.rechunk(chunks, method="tasks")
    return da.from_array(values, chunks, name=False, asarray=False)


def _side_by_side(first: Encoding, second: Encoding) -> Encoding:
    nodata = np.full(np.add(first.nodata.shape, second.nodata.shape), np.nan)
    n_markers, n_features = first.nodata.shape
    nodata[:n_markers, :n_features], nodata[n_markers:, n_features:] = first.nodata, second.nodata
    return Encoding(
        nodata, np.append(first.gain, second.gain), np.append(first.offset, second.offset)
    )


def _total(
    totalling: Totalling, encoding: Encoding, n_features: int, chunks: list[Chunk]
) -> pd.DataFrame:
    parts = (np.hsplit(rows, [n_features]) for rows in _valid_rows(chunks, encoding) if len(rows))
    return reduce(_add, (totalling(*part) for part in parts), pd.DataFrame())


def _valid_rows(chunks: list[Chunk], encoding: Encoding) -> Iterator[np.ndarray]:
    for tiles in encoding.verbatim(np.dtype(np.float64)).slabs(chunks):
        yield encoding.decode(tiles.rows(np.flatnonzero(tiles.weights > 0)))


def _add(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return first.add(second, fill_value=0)
