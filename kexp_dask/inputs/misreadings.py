"""Signs that an input is not what it seems, from rows that are read anyway."""

import operator
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError, Message, arg, listing, warn
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.start.calibration import KEEP_GAPS
from kexp_dask.engine.units import Encoding
from kexp_dask.inputs.metadata.missing import is_present
from kexp_dask.inputs.rows import Input

_MOST_ROWS, _CHUNK_ROWS, _LEAST_ROWS = 8192, 1024, 20
# Numbers that nobody measures, and so need not be common to be fill.
_SENTINELS = (
    -999,
    -9999,
    -99999,
    -999999,
    -32767,
    -32768,
    -2147483647,
    -2147483648,
    -999.9,
    -9999.9,
)
_HUGE = 1e19
_LEAST_FILL_SHARE = 0.005
# Fill stands alone. In a dark area, many pixels come within this share of the range to black.
_NEAR, _MOST_NEAR_SHARE = 0.02, 0.01
# A feature decides the loss if it holds these shares of the variance, in all and within classes.
_DOMINANT, _DOMINANT_WITHIN = 0.98, 0.8
_TAIL = 0.001


class InputWarning(UserWarning):
    """The values of an input suggest that it is being misread."""


def warn_of_fill(data: Input, stored: np.ndarray, unseen: np.ndarray | bool = False) -> None:
    """`stored` is a uniform sample of the valid rows, with made-up values in `unseen` features."""
    rows = stored[:_MOST_ROWS].astype(np.float64)
    if len(rows) < _LEAST_ROWS:
        return
    is_sentinel = np.isin(stored[:_MOST_ROWS], _as_stored(_SENTINELS, stored.dtype))
    is_sentinel |= np.abs(rows) >= _HUGE
    is_flat = np.all(rows == rows[0], axis=0)
    is_empty = is_flat & (is_sentinel[0] | ((rows[0] == 0) & (data.grid is not None)))
    is_empty &= np.logical_not(unseen)
    if is_empty.any() and not is_flat.all():
        values = listing(np.unique(stored[0, is_empty]).tolist())
        _warn(
            f"{INPUT} has only {values} in {_named(data, is_empty)}. "
            "If that is no measurement, choose the other features."
        )
    if is_flat.all():
        return
    columns, rows, is_sentinel = (
        stored[:_MOST_ROWS, ~is_flat],
        rows[:, ~is_flat],
        is_sentinel[:, ~is_flat],
    )
    for value in np.unique(columns[is_sentinel])[:2]:
        if share := _share_of_sentinel(rows, float(value)):
            _warn_of_value(data, share, value, "some feature")
            return
    for value in np.unique(np.minimum(columns.min(), 0) * np.array([0, 1], columns.dtype)):
        if _may_have_collar(data) and (share := _share_of_collar(rows, float(value))):
            _warn_of_value(data, share, abs(value) if value == 0 else value, "every feature")
            return


def warn_of_gaps(data: Input, share_skipped: float, unseen: np.ndarray) -> None:
    if share_skipped > 0.5:
        _warn(
            f"About {min(share_skipped, 0.99):.0%} of the {'pixels' if data.grid else 'rows'} "
            f"of {INPUT} that have values are left out, because they lack some features. "
            f"{KEEP_GAPS}"
        )
    if unseen.any():
        _warn(
            f"{INPUT} has no value at all in {_named(data, unseen)}, which therefore has no say in "
            "the classes. Its centres mean nothing."
        )


def warn_of_guesses(data: Input, is_absent: np.ndarray) -> None:
    """`is_absent` is (clusters, features)."""
    if is_absent.any():
        _warn(
            f"No sampled member of class {listing(np.flatnonzero(is_absent.any(axis=1)).tolist())} "
            f"has a value in some of {_named(data, np.asarray(is_absent.any(axis=0)))}. "
            "Those centres are guesses, which can mislead a prediction on data that has them."
        )


def warn_of_dominance(data: Input, stored: np.ndarray, centers: np.ndarray) -> None:
    """For a fit whose loss depends on the units of the features."""
    rows = data.encoding.decode(stored[:_CHUNK_ROWS])
    with np.errstate(over="ignore", invalid="ignore"):
        variances = rows.var(axis=0)
        top = int(np.argmax(variances))
        if len(rows) < _LEAST_ROWS or np.count_nonzero(variances) < 2:
            return
        if not variances[top] > _DOMINANT * variances.sum():
            return
        # Classes may rightly differ in one feature alone, so look at what is left within them.
        nearest = np.abs(rows[:, [top]] - centers[:, top]).argmin(axis=1)
        within = np.sum((rows - centers[nearest]) ** 2, axis=0)
    if within[top] > _DOMINANT_WITHIN * within.sum():
        standard = arg("scale", repr("standard"))
        _warn(
            f"{variances[top] / variances.sum():.1%} of the variance of {INPUT} lies in "
            f"{_named(data, np.arange(len(variances)) == top)}, which therefore decides the "
            f"classes nearly alone. To let every feature count, pass {standard}."
        )


def without_empty_features(data: Input, error: ValueError, parameters: Mapping[str, Any]) -> Input:
    """An input with no valid rows, less the bands that are the cause; or else the reason."""
    _check_not_obscured(data, error)
    source = data.source().measured()
    is_empty = ~Blocks(source).reduce(partial(_has_values, source.encoding), operator.or_)
    if is_empty.all() or not is_empty.any():
        raise error
    problem = f"{INPUT} has no value at all in {_named(data, is_empty)}"
    # A parameter with a value for each feature would no longer fit them.
    if any(map(np.ndim, parameters.values())) or not (data.names and data.grid):
        raise ArgumentError(f"{problem}, so it has no valid rows. Leave that out") from error
    _warn(f"{problem}, so that is left out.")
    empty = ((data.names[position], "empty") for position in np.flatnonzero(is_empty))
    recipe = replace(data.recipe, left_out=(*data.recipe.left_out, *empty))
    return replace(data.take(np.flatnonzero(~is_empty).tolist()), recipe=recipe)


def _check_not_obscured(data: Input, error: ValueError) -> None:
    shares = data.obscured_shares()
    if sum(shares.values()) > 1 - 1e-9:
        causes = ", ".join(f"{share:.1%} {cause}" for cause, share in shares.items() if share)
        advice = " Choose another date, or pass clouds='keep'." * (shares["fill"] < 1)
        raise ArgumentError(
            f"{INPUT} has no clear pixel: by its cloud layer it is {causes}.{advice}"
        ) from error


def fitted_range(data: Input, stored: np.ndarray) -> np.ndarray:
    """(2, features): where nearly all rows lie, in physical units."""
    rows = data.encoding.decode(stored[:_MOST_ROWS])
    return np.quantile(rows, [_TAIL, 1 - _TAIL], axis=0, method="nearest")


@dataclass
class RangeWatch:
    """Looks at each chunk as it is labelled, and warns if it is in other units than the fit's."""

    fitted: np.ndarray
    encoding: Encoding
    names: Sequence[str] | None
    has_warned: bool = False

    def __call__(self, chunk: Chunk) -> None:
        if self.has_warned or not chunk.n_rows:
            return
        step = max(chunk.n_rows // _CHUNK_ROWS, 1) | 1
        index = np.unravel_index(np.arange(0, chunk.n_rows, step), chunk.values.shape[:-1])
        stored = chunk.values[index]
        present = is_present(stored, self.encoding.nodata)
        is_valid = present.any(axis=1) if self.encoding.is_partial else present.all(axis=1)
        if chunk.usable is not None:
            is_valid &= np.asarray(chunk.usable[index], bool)
        rows = np.where(present, self.encoding.decode(np.ma.getdata(stored)), np.nan)[is_valid]
        if len(rows) and (is_far := self._far_features(rows)).any():
            self.has_warned, feature = True, int(np.argmax(is_far))
            low, high = self.fitted[:, feature]
            _warn_from_task(
                f"{INPUT} has values far outside those that the model was fitted to, which in "
                f"feature {self.names[feature] if self.names else feature + 1} ran from {low:.4g} "
                f"to {high:.4g}. Check its units, its scale and its nodata value."
            )

    def _far_features(self, rows: np.ndarray) -> np.ndarray:
        counts = np.count_nonzero(~np.isnan(rows), axis=0)
        ranks = np.rint(np.multiply.outer([0.1, 0.9], np.maximum(counts - 1, 0))).astype(int)
        (low, high), (bottom, top) = self.fitted, np.take_along_axis(np.sort(rows, 0), ranks, 0)
        span, size = high - low, np.maximum(np.abs(bottom), np.abs(top))
        is_beyond = (span > 0) & ((bottom > high + 2 * span) | (top < low - 2 * span))
        # Counts turned into fractions shrink in every feature at once, as no land cover does.
        is_tiny = (top < low / 2) | (size < np.abs(self.fitted).max(axis=0) / 100)
        is_shrunk = (span > 0) & (low >= 0) & (top > bottom) & is_tiny
        has_shrunk = len(rows) >= _LEAST_ROWS and np.all(is_shrunk | (span == 0))
        return is_beyond | (is_shrunk & has_shrunk)


def _has_values(encoding: Encoding, chunks: list[Chunk]) -> np.ndarray:
    found = np.zeros(len(encoding.gain), bool)
    for chunk in chunks:
        present = is_present(chunk.values, encoding.nodata)
        found |= present.any(axis=tuple(range(present.ndim - 1)))
    return found


def _as_stored(values: Sequence[float], dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.array(values, dtype if dtype.kind == "f" else np.float64)


def _share_of_sentinel(rows: np.ndarray, value: float) -> float:
    """The share of the rows that hold `value`, if it lies well apart from all other values."""
    is_marked = rows == value
    others = np.ma.masked_array(rows, is_marked)[:, is_marked.any(axis=0)]
    gaps = np.abs(others - value).min(axis=0)
    is_apart = np.all(gaps > np.minimum(np.ma.ptp(others, axis=0), abs(value)) / 20)
    return float(is_marked.any(axis=1).mean()) if is_apart else 0.0


def _may_have_collar(data: Input) -> bool:
    if data.grid is None:
        # Pixels kept as a table; rows of zeros are ordinary among a few columns, or named ones.
        return data.n_features >= 3 and data.names is None
    is_photograph = data.values.dtype == np.uint8 and not (data.grid.crs or data.grid.transform)
    return not is_photograph


def _share_of_collar(rows: np.ndarray, value: float) -> float:
    """The share of the rows that are `value` throughout, if hardly any others come near."""
    is_marked = np.all(rows == value, axis=1)
    others = np.abs(rows[~is_marked] - value)
    if is_marked.mean() < _LEAST_FILL_SHARE or min(len(others), is_marked.sum()) < _LEAST_ROWS:
        return 0.0
    is_near = np.all(others <= _NEAR * np.quantile(others, 0.99, axis=0), axis=1)
    has_levels = len(np.unique(others)) >= _LEAST_ROWS
    return float(is_marked.mean()) if has_levels and is_near.mean() <= _MOST_NEAR_SHARE else 0.0


def _warn_of_value(data: Input, share: float, value: Any, place: str) -> None:
    shown = str(value).removesuffix(".0")
    _warn(
        f"About {share:.{0 if share >= 0.02 else 2}%} of the {'pixels' if data.grid else 'rows'} "
        f"of {INPUT} hold {shown} in {place}, and are clustered as data. If that marks missing "
        f"data, pass {arg('nodata', shown)}."
    )


def _named(data: Input, chosen: np.ndarray) -> str:
    names = np.array(data.names or range(1, data.n_features + 1))[chosen]
    return f"{'band' if data.grid else 'feature'}{'s' * (len(names) > 1)} {listing(names.tolist())}"


def _warn(message: str) -> None:
    warn(message, InputWarning, stacklevel=4)


def _warn_from_task(message: str) -> None:
    # On a worker, distributed's own function passes the warning on to the client.
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(Message(message))
