"""Counting a map's pixels: all of them, or those under a reference."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import dask
import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask.geo.areas import Areas
from kexp_dask.geo.window import Window, by_block, windows_of
from kexp_dask.inputs.overlays.together import Reference

DISPUTED = -2  # in the stead of a cluster, where two classes claim a pixel
_KEYS = ["group", "code", "cluster"]
_PIECE = 512, 2048  # counted at a time, which bounds the memory of a task
_MOST_DISTINCT = 4096


def cluster_sizes(labels: da.Array, areas: Areas) -> pd.DataFrame:
    """The `count` and the `weight` of the pixels of each cluster that has any."""
    blocks = labels.to_delayed()
    tasks = [
        dask.delayed(partial(_sizes, areas, window), pure=False)(blocks[index])
        for index, window in windows_of(labels.chunks)
    ]
    sizes = pd.concat(dask.compute(*tasks)).groupby(level=0).sum().drop(-1, errors="ignore")
    if sizes.empty:
        raise ValueError("The map has no data in any pixel.")
    return sizes


def under_reference(labels: da.Array, reference: Reference) -> pd.DataFrame:
    """The pixels `n` of each group, code and cluster. Blocks that it does not meet are not read."""
    blocks = labels.to_delayed()
    tasks = [
        dask.delayed(partial(_count_block, part, window), pure=False)(blocks[index])
        for index, window, part in by_block(reference, labels.chunks)
        if part.meets(window)
    ]
    return _merged(list(dask.compute(*tasks)))


def _sizes(areas: Areas, window: Window, block: np.ndarray) -> pd.DataFrame:
    found = []
    for piece, place in pieces_of(window):
        counts = np.bincount((bins := block[piece] + 1).ravel())
        weights = counts.astype(np.float64) if areas.is_even else areas.totals(bins, place)
        held = np.flatnonzero(counts)
        found.append(pd.DataFrame({"count": counts[held], "weight": weights[held]}, held - 1))
    return pd.concat(found)


def _count_block(reference: Reference, window: Window, block: np.ndarray) -> pd.DataFrame:
    counts = []
    for piece, place in pieces_of(window):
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


def pieces_of(window: Window) -> Iterator[tuple[Window, Window]]:
    """Where each lies in the window's block, and in the map."""
    steps = (
        [slice(start, min(start + step, side.stop)) for start in range(side.start, side.stop, step)]
        or [side]
        for side, step in zip(window, _PIECE, strict=True)
    )
    for place in product(*steps):
        pairs = zip(place, window, strict=True)
        yield tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs), place
