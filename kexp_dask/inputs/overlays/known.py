"""A reference, and the places that may be suggested, laid over the rows of any input."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask._messages import INPUT, ArgumentError, arg
from kexp_dask.engine.drawing import CANDIDATE
from kexp_dask.geo.window import Window
from kexp_dask.inputs.overlays.claims import Claims, RowReference
from kexp_dask.inputs.overlays.class_names import as_name, one_spelling
from kexp_dask.inputs.overlays.overlay import overlay_of
from kexp_dask.inputs.overlays.reference import (
    class_name,
    each_source,
    reference_over,
    warn_of_twins,
)
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.inputs.rows import Input, as_array, is_frame
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.storage.locations import redact
from kexp_dask.io.vectors.fields import COVER, PLACE, FieldChoice
from kexp_dask.io.vectors.formats import with_layer


def axes_of_rows(data: Input) -> tuple[int, ...]:
    """Those of its one map, or a table's only one."""
    rows, axes = data.layout, data.map_axes or (0,)
    if others := [dim for n, dim in enumerate(rows.dims) if n not in axes and rows.sizes[dim] > 1]:
        raise ArgumentError(
            f"Labels are for one map or one table, but {INPUT} has one for each {others[0]}. "
            f"Choose one, or make those features with {arg('feature_dim', others[0])}."
        )
    return axes


def reference_for(
    data: Input, n_rows: int, sources: Any, field: Any, crs: Any, nodata: Any
) -> tuple[Reference, list[str]]:
    """And for a table, the names of the columns that held the classes."""
    nodata = -1 if nodata is None else nodata  # as in an array
    if data.grid is not None:
        if isinstance(sources, list | tuple) and sources and np.ndim(sources[0]) == 1:
            sources = np.asarray(sources)  # one map, as nested lists
        sources = sources if isinstance(sources, list | tuple) else [sources]
        maps = [_as_map(each, data) for each in sources]
        return reference_over(maps, data.grid, field, crs, nodata), []
    if crs is not None:
        raise ArgumentError(f"{arg('crs')} has no use for {INPUT}, which is a table.")
    # As a list, text is a class for each row, unless it is too short for that.
    if isinstance(sources, list | tuple) and len(sources) == n_rows:
        sources = pd.Series(sources, dtype=object)
    members, columns = [], []
    for name, source, own_field, _, marker in each_source(sources, field, None, nodata):
        name = redact(source) if isinstance(source, str | os.PathLike) else name
        rows, classes = _column_of(source, name, own_field, data, n_rows)
        members.append(_of_rows(name, rows, classes, n_rows, as_name(marker)))
        columns += [] if classes.name is None else [str(classes.name)]
    warn_of_twins(reference := Reference(tuple(members)))
    return reference, columns


def features_among(frame: Any, reference: Any, field: Any) -> Any:
    """A DataFrame without its classes, whose text would be refused before it could be left out."""
    names = {str(each).casefold() for each in np.ravel(field)} if field is not None else set()
    if isinstance(reference, pd.Series) and reference.dtype.kind not in "biuf":
        names.add(str(reference.name).casefold())
    is_by_position = isinstance(reference, pd.Series) or (
        isinstance(reference, pd.DataFrame) and "row" not in reference.columns
    )
    if is_by_position and isinstance(frame, pd.DataFrame):
        own, given = frame.index, reference.index
        if len(own) == len(given) and not own.equals(given) and own.isin(given).all():
            raise ArgumentError(
                f"{arg('reference')} has the index of {INPUT} in another order. To match by the "
                "index, pass reference.loc[X.index]; by position, reference.set_axis(X.index)."
            )
    return frame[[name for name in frame.columns if str(name).casefold() not in names]]


def files_among(sources: Any) -> list[str]:
    """Those that no output may replace, of one reference or a list."""
    sources = sources if isinstance(sources, list | tuple) else [sources]
    return [
        with_layer(os.fspath(each))[0] for each in sources if isinstance(each, str | os.PathLike)
    ]


def _as_map(source: Any, data: Input) -> Any:
    """A plain array lies as the rows of the input do."""
    is_plain = hasattr(source, "shape") and not hasattr(source, "attrs")
    if not is_plain or not data.map_axes or source.shape != data.layout.shape:
        return source
    others = [axis for axis in range(source.ndim) if axis not in data.map_axes]
    return source.transpose(*others, *data.map_axes)[(0,) * len(others)]


def _column_of(
    source: Any, name: str, field: str | None, data: Input, n_rows: int
) -> tuple[Any, pd.Series]:
    """The rows that it speaks of, or None for each in turn; and their classes."""
    if isinstance(source, str | os.PathLike):
        from kexp_dask.io.tables.small import columns_of

        if kind_of(os.fspath(source)) != Kind.TABLE:
            raise ArgumentError(
                f"{INPUT} is a table, so its reference must be one, but {name} is not."
            )
        columns, cells = columns_of(source)
    elif is_frame(source) and np.ndim(source) == 2:
        columns, cells = list(source.columns), source.__getitem__
    elif np.ndim(source) == 1:
        values = source.compute() if hasattr(source, "dask") else source
        values = pd.Series(values if hasattr(values, "iloc") else as_array(values))
        return None, values.rename(getattr(source, "name", None))
    else:
        raise ArgumentError(
            f"{INPUT} is a table, so {name} needs a class for each row, but has the shape "
            f"{np.shape(source)}."
        )
    chosen = FieldChoice(field).among([each for each in columns if each != "row"], name)
    classes = pd.Series(list(cells(chosen)), dtype=object, name=chosen)
    # The input's own table may well have a column of that name.
    is_own = len(classes) == n_rows and set(data.names or [None]) <= set(columns)
    if "row" not in columns or (is_own and not {PLACE, COVER} <= set(columns)):
        return None, classes
    return pd.to_numeric(pd.Series(list(cells("row"))), errors="coerce").to_numpy(float), classes


def _of_rows(
    name: str, rows: Any, classes: pd.Series, n_rows: int, nodata: str | None
) -> RowReference:
    if rows is None and len(classes) != n_rows:
        raise ArgumentError(
            f"{name} has {len(classes):,} rows, but {INPUT} has {n_rows:,}. Give it one for each, "
            "or a column called row, which counts from 0."
        )
    index, distinct = pd.factorize(classes)
    names = [class_name(each, nodata) for each in distinct]
    usual = one_spelling(each for each in names if each not in (None, "-1"))  # type: ignore[misc]
    numbers, names = pd.factorize(pd.Series([usual.get(each) for each in names], dtype=object))  # type: ignore[arg-type]
    codes = np.append(numbers, -1)[index]
    blanks = frozenset(() if rows is None else zip(rows[codes < 0].tolist()))
    rows = np.flatnonzero(codes >= 0) if rows is None else rows[codes >= 0]
    if not len(rows):
        raise ValueError(f"{name} gives a class to no row.")
    if len(wrong := rows[~((rows >= 0) & (rows < n_rows) & (rows == np.rint(rows)))]):
        raise ArgumentError(
            f"{name} has a class for row {wrong[0]:g}, but those of {INPUT} run from 0 to "
            f"{n_rows - 1:,}."
        )
    claimed = pd.Series(codes[codes >= 0]).groupby(rows.astype(np.int64)).agg(["min", "max"])
    first, last = claimed.to_numpy(np.int64).T
    return RowReference(
        name, claimed.index.to_numpy(), first, first != last, dict(enumerate(names)), blanks
    )


@dataclass(frozen=True)
class _AllowedRows:
    is_allowed: np.ndarray
    start: int = 0

    def meets(self, window: Window) -> bool:
        return bool(self.covered(window).any())

    def near(self, window: Window) -> "_AllowedRows":
        return _AllowedRows(self.covered(window), window[0].start)

    def covered(self, window: Window) -> np.ndarray:
        return self.is_allowed[window[0].start - self.start : window[0].stop - self.start]


@dataclass(frozen=True)
class Candidates:
    """The claims of any reference, and every other row that is allowed as a CANDIDATE."""

    reference: Reference | None
    allowed: Any  # None for all

    @classmethod
    def of(cls, data: Input, n_rows: int, reference: Reference | None, where: Any) -> "Candidates":
        if where is None:
            return cls(reference, None)
        if data.grid is not None:
            return cls(reference, overlay_of(_as_map(where, data), data.grid, "where"))
        if (where := np.asarray(where)).shape != (n_rows,) or where.dtype != bool:
            raise ArgumentError(
                f"{arg('where')} must be True or False for each of the {n_rows:,} rows."
            )
        return cls(reference, _AllowedRows(where))

    def meets(self, window: Window) -> bool:
        is_open = self.allowed is None or self.allowed.meets(window)
        return is_open or bool(self.reference and self.reference.meets(window))

    def near(self, window: Window) -> "Candidates":
        reference, allowed = (each and each.near(window) for each in vars(self).values())
        return replace(self, reference=reference, allowed=allowed)

    def claims(self, window: Window) -> Claims:
        shape = [side.stop - side.start for side in window]
        where = np.ones(shape, bool) if self.allowed is None else self.allowed.covered(window)
        own = (
            self.reference.claims(window)
            if self.reference and self.reference.meets(window)
            else None
        )
        where = where | own.where if own else where
        count = np.count_nonzero(where)
        claims = Claims(
            where, np.full(count, CANDIDATE), np.zeros(count, np.int64), np.zeros(count, bool)
        )
        if own:
            is_own = own.where[where]
            for column, values in zip(claims[1:], own[1:], strict=True):
                column[is_own] = values
        return claims
