"""Naming clusters after their majority, and scoring that on pixels which had no say in it.

A table of counts has a row for each group, class and cluster, with the number `n` of its pixels.
Classes are numbers here, and a tie goes to the first.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd


def majorities(counts: pd.DataFrame) -> pd.Series:
    """The class of each cluster."""
    return counts.pivot_table("n", "cluster", "code", "sum", fill_value=0).idxmax(axis=1)


def held_out_hits(
    votes: pd.DataFrame, scored: pd.DataFrame, fixed: Mapping[int, int], ranking: np.ndarray | None
) -> int:
    """The pixels of `scored` that are right when each group's clusters are named by the others.

    `fixed` names need no vote. A cluster that no other group touches takes the name of the first
    in its line of `ranking` that has one. Without that it is unnamed, and so wrong.
    """
    hits, by_cluster = 0, votes.groupby("cluster")

    @cache
    def tally(cluster: int) -> pd.DataFrame:
        return by_cluster.get_group(cluster).pivot_table("n", "group", "code", "sum", fill_value=0)

    def named_without(cluster: int, groups: pd.Index) -> pd.Series:
        if cluster in fixed or cluster not in by_cluster.groups:
            return pd.Series(fixed.get(cluster, np.nan), groups)
        others = tally(cluster).sum() - tally(cluster).reindex(groups, fill_value=0)
        return others.idxmax(axis=1).where(others.any(axis=1))

    for cluster, rows in scored.groupby("cluster"):
        groups = pd.Index(rows.group.unique())
        chosen = named_without(cluster, groups)
        for other in ranking[cluster] if ranking is not None and chosen.hasnans else ():
            if (chosen := chosen.fillna(named_without(other, groups))).notna().all():
                break
        hits += rows.n[rows.code == rows.group.map(chosen)].sum()
    return int(hits)
