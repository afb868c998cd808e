"""Counting a map's pixels: all of them, or those under a reference."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import dask
import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask.geo.window import Window, by_block
from kexp_dask.inputs.overlays.together import Reference

DISPUTED = -2  # in the stead of a cluster, where two classes claim a pixel
_KEYS = ["group", "code", "cluster"]
_PIECE = 512, 2048  # counted at a time, which bounds the memory of a task
_MOST_DISTINCT = 4096


def cluster_sizes(labels: da.Array) -> pd.Series:
    """The pixels of each cluster that has any."""
    sizes = dask.compute(*map(dask.delayed(_sizes), labels.to_delayed().ravel()))
    return pd.concat(sizes).groupby(level=0).sum().drop(-1, errors="ignore")


def under_reference(labels: da.Array, reference: Reference) -> pd.DataFrame:
    """The pixels `n` of each group, code and cluster. Blocks that it does not meet are not read."""
    blocks = labels.to_delayed()
    tasks = [
        dask.delayed(partial(_count_block, part, window), pure=False)(blocks[index])
        for index, window, part in by_block(reference, labels.chunks)
        if part.meets(window)
    ]
    return _merged(list(dask.compute(*tasks)))


def _sizes(block: np.ndarray) -> pd.Series:
    totals = pd.Series(dtype=np.int64)
    for piece in _pieces(block.shape):
        totals = totals.add(pd.Series(np.bincount(block[piece].ravel() + 1)), fill_value=0)
    return totals[totals > 0].astype(np.int64).rename(lambda label: label - 1)


def _count_block(reference: Reference, window: Window, block: np.ndarray) -> pd.DataFrame:
    counts = []
    for piece in _pieces(block.shape):
        place = tuple(
            slice(outer.start + inner.start, outer.start + inner.stop)
            for outer, inner in zip(window, piece, strict=True)
        )
        if reference.meets(place):
            claims = reference.claims(place)
            clusters = np.where(claims.is_disputed, np.int32(DISPUTED), block[piece][claims.where])
            counts.append(_count(claims.groups, claims.codes, clusters))
    return _merged(counts)


def _count(*columns: np.ndarray) -> pd.DataFrame:
    """How often each row of these columns occurs."""
    codes, values = zip(*map(pd.factorize, columns), strict=True)
    shape = [max(len(each), 1) for each in values]
    for what, size in zip(("reference", "map"), shape[1:], strict=True):
        if size > _MOST_DISTINCT:
            raise ValueError(
                f"The {what} has over {_MOST_DISTINCT:,} distinct values. "
                "Are they measurements, not classes?"
            )
    cells, n = np.unique(np.ravel_multi_index(codes, shape), return_counts=True)
    found = (
        each[index] for each, index in zip(values, np.unravel_index(cells, shape), strict=True)
    )
    return pd.DataFrame(dict(zip(_KEYS, found, strict=True)) | {"n": n}, dtype=np.int64)


def _merged(counts: list[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat(counts) if counts else pd.DataFrame(columns=[*_KEYS, "n"], dtype=np.int64)
    return rows[rows.n > 0].groupby(_KEYS, as_index=False).sum()


def _pieces(shape: tuple[int, ...]) -> Iterator[Window]:
    steps = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, _PIECE, strict=True)
    )
    return product(*steps)
