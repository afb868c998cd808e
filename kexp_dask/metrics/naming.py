"""Naming clusters after their majority, and scoring that on pixels which had no say in it.

A table of counts has a row for each group, class and cluster, with the number `n` of its pixels.
Classes are numbers here, and a tie goes to the first.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import ndimage

_BLOCKS = 8  # along the longer side of the area that has a reference
_SPARSE = 0.5


def majorities(counts: pd.DataFrame) -> pd.Series:
    """The class of each cluster."""
    return counts.pivot_table("n", "cluster", "code", "sum", fill_value=0).idxmax(axis=1)


def held_out_hits(votes: pd.DataFrame, scored: pd.DataFrame, fixed: Mapping[int, int]) -> int:
    """The pixels of `scored` that are right when each group's clusters are named by the others.

    A cluster that no other group touches is unnamed, and so wrong. `fixed` names need no vote.
    """
    hits, by_cluster = 0, votes.groupby("cluster")
    for cluster, rows in scored.groupby("cluster"):
        if cluster in fixed:
            hits += rows.n[rows.code == fixed[cluster]].sum()
            continue
        own = by_cluster.get_group(cluster).pivot_table("n", "group", "code", "sum", fill_value=0)
        others = own.sum() - own
        chosen = others.idxmax(axis=1).where(others.any(axis=1))
        hits += rows.n[rows.code == rows.group.map(chosen)].sum()
    return int(hits)


def spatial_groups(squares: pd.Series, n_across: int) -> tuple[pd.Series, str]:
    """Neighbouring squares joined into blocks, or into patches where they are sparse; and which."""
    rows, columns = (each - each.min() for each in divmod(squares, n_across))
    is_occupied = np.zeros((rows.max() + 1, columns.max() + 1), bool)
    is_occupied[rows, columns] = True
    # Such a raster was painted from polygons, and a block's edge must not cut through one.
    patches, n_patches = ndimage.label(is_occupied, np.ones((3, 3)))
    if n_patches > 1 and is_occupied.mean() < _SPARSE:
        return pd.Series(patches[rows, columns], squares.index), "patches"
    side = math.ceil((max(rows.max(), columns.max()) + 1) / _BLOCKS)
    return rows // side * _BLOCKS + columns // side, "blocks"
