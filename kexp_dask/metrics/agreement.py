"""How well two partitions agree, from their contingency table."""

from collections import Counter
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy

from kexp_dask.inputs.class_maps import without_band
from kexp_dask.inputs.rows import as_array
from kexp_dask.metrics.pairing import (
    PairedRows,
    check_memberships,
    chunked,
    membership_input,
    sums_by_label,
)
from kexp_dask.metrics.partitions import check_same_rows, factorize, label_array

_MOST_CELLS = 10**8
_STEP = 2**20  # labels counted at a time, which bounds the memory for their codes


def contingency(truth: Any, labels: Any) -> pd.DataFrame:
    """The number of rows in each class of `truth` (down) and of `labels` (across), in one pass.

    Labels are whole numbers or text, in two arrays of the same shape. A row is left out if either
    of its labels is -1, NaN, masked or the nodata value of its metadata.

    Examples
    --------
    >>> contingency(["a", "a", "b", "b"], [0, 0, 1, -1]).to_numpy().tolist()
    [[2, 0], [0, 1]]
    """
    first = label_array(truth, "truth")
    second = label_array(labels, "labels", without_band(truth))
    check_same_rows("labels", second.shape, first.shape)
    if lazy := [each for each in (first, second) if isinstance(each, da.Array)]:
        chunks = max(lazy, key=lambda each: each.npartitions).chunks
        counters = da.map_blocks(
            _count_as_array,
            chunked(first, chunks),
            chunked(second, chunks),
            chunks=(1,) * first.ndim,
            meta=np.empty((0,) * first.ndim, object),
        )
        counts = counters.sum(keepdims=True).compute().item()
    else:
        counts = _count(np.asanyarray(first), np.asanyarray(second))
    if not counts:
        raise ValueError("No row is left to score: each has a label that is -1 or missing")
    _check_table_size(*(len(set(classes)) for classes in zip(*counts, strict=True)))
    return pd.Series(counts).unstack(fill_value=0).rename_axis(index="truth", columns="labels")


def rand(truth: Any, labels: Any = None) -> float:
    """The share of pairs of rows that both partitions put together, or both apart.

    Like the other scores of agreement, it takes two arrays of labels, or their `contingency`.
    """
    return _rand(_table(truth, labels))


def adjusted_rand(truth: Any, labels: Any = None) -> float:
    """The Rand index corrected for chance: 1 for equal partitions, and about 0 for unrelated ones.

    Examples
    --------
    >>> adjusted_rand([0, 0, 1, 1, 1], [1, 1, 0, 0, -1])
    1.0
    """
    both, first, second, n_pairs = _pair_counts(_table(truth, labels))
    if both == first == second:
        return 1.0
    chance = first * second
    return 2 * (both * n_pairs - chance) / ((first + second) * n_pairs - 2 * chance)


def matched_accuracy(truth: Any, labels: Any = None) -> float:
    """The share of rows that are right under the best one-to-one match of clusters to classes."""
    table = _table(truth, labels)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / table.sum())


def normalized_variation_of_information(truth: Any, labels: Any = None) -> float:
    """The variation of information over the joint entropy: 0 if equal, and 1 if independent."""
    table = _table(truth, labels)
    joint = entropy(table[table > 0])
    variation = 2 * joint - entropy(table.sum(axis=0)) - entropy(table.sum(axis=1))
    return float(np.clip(variation / joint, 0, 1)) if joint else 0.0


def fuzzy_rand(truth: Any, memberships: Any) -> float:
    """The Rand index of the fuzzy contingency table PᵀQ, in one pass.

    `truth` is labels or memberships. Fuzziness itself lowers the index, so only a crisp partition
    scores 1 against itself.
    """
    data = membership_input(memberships, "memberships")
    is_crisp = as_array(without_band(truth)).ndim < data.values.ndim
    pair = PairedRows.with_labels if is_crisp else PairedRows.with_memberships
    return _rand(pair(data, truth, "truth").total(partial(_fuzzy_table, is_crisp)).to_numpy())


def _fuzzy_table(is_crisp: bool, memberships: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
    check_memberships(memberships, "memberships")
    if is_crisp:
        return sums_by_label(memberships, truth).iloc[:, :-1]
    check_memberships(truth, "truth")
    return pd.DataFrame(truth.T @ memberships)


def _count(truth: np.ndarray, labels: np.ndarray) -> Counter:
    counts: Counter = Counter()
    truth, labels = truth.ravel(), labels.ravel()
    for start in range(0, len(truth), _STEP):
        down, classes = factorize(truth[start : start + _STEP], "truth")
        across, clusters = factorize(labels[start : start + _STEP], "labels")
        _check_table_size(len(classes), len(clusters))
        totals = np.bincount((down * len(clusters) + across)[(down >= 0) & (across >= 0)])
        cells = np.flatnonzero(totals)
        rows, columns = np.divmod(cells, len(clusters))
        pairs = zip(classes[rows].tolist(), clusters[columns].tolist(), strict=True)
        counts.update(dict(zip(pairs, totals[cells].tolist(), strict=True)))
    return counts


def _count_as_array(truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """One counter in an array, so that Dask's sum merges them."""
    return np.full((1,) * truth.ndim, _count(truth, labels), object)


def _check_table_size(n_classes: int, n_clusters: int) -> None:
    if n_classes * n_clusters > _MOST_CELLS:
        raise ValueError(
            f"truth and labels have at least {n_classes:,} and {n_clusters:,} distinct values, "
            f"above the limit of {_MOST_CELLS:,} combinations. Are they measurements, not classes?"
        )


def _table(truth: Any, labels: Any) -> np.ndarray:
    if labels is not None:
        return contingency(truth, labels).to_numpy()
    table = truth.to_numpy() if isinstance(truth, pd.DataFrame) else np.empty(0)
    if table.dtype.kind not in "iu" or not table.any() or (table < 0).any():
        raise ValueError("Pass two arrays of labels, or the DataFrame that contingency returns")
    return table


def _pair_counts(table: np.ndarray) -> tuple[Any, ...]:
    """Ordered pairs of rows: together in both partitions, in the first, in the second, and all.

    Python's integers keep these, and their products, exact where int64 would overflow.
    """
    groups = table[table > 0], table.sum(axis=1), table.sum(axis=0), table.sum(keepdims=True)[0]
    return tuple(sum(size * (size - 1) for size in sizes.tolist()) for sizes in groups)


def _rand(table: np.ndarray) -> float:
    both, first, second, n_pairs = _pair_counts(table)
    return (n_pairs + 2 * both - first - second) / n_pairs if n_pairs > 1 else 1.0
