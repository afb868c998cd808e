"""A map's scores against a reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.inputs.overlays.claims import RasterReference, ShapeReference
from kexp_dask.inputs.overlays.class_names import in_order, spelling_key
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.metrics.counting import DISPUTED, under_reference
from kexp_dask.metrics.naming import held_out_hits, majorities


@dataclass(frozen=True)
class Scores:
    contingency: pd.DataFrame  # the reference's classes down, and the clusters across
    majorities: dict[int, str]
    held_out_by: str
    left_out: dict[str, int]
    notes: list[str]
    numbers: dict[str, int]  # what the reference numbers its classes, where it does
    counts: pd.DataFrame  # as naming.py takes them
    recount: Callable[[da.Array], pd.DataFrame]  # the same of another map with the same gaps

    def held_out_accuracy(
        self, scored: pd.DataFrame, given: dict[int, str], ranking: np.ndarray | None
    ) -> float | None:
        if self.counts.group.nunique() < 2:
            return None
        codes = self.contingency.index.get_indexer(list(given.values()))
        hits = held_out_hits(self.counts, scored, dict(zip(given, codes, strict=True)), ranking)
        return hits / int(scored.n.sum())


def score(labels: da.Array, reference: Reference, given: dict[int, str]) -> Scores:
    found = under_reference(labels, reference)
    counts = found[found.cluster >= 0]
    left_out = {
        "disputed_pixels": int(found.n[found.cluster == DISPUTED].sum()),
        "unmapped_pixels": int(found.n[found.cluster == -1].sum()),
    }
    if counts.empty:
        raise ValueError(
            f"{reference.name} gives a class to no pixel of the map: {_cause(left_out)}."
        )
    left_out |= reference.shapes_left_out(found)
    groups, kind = reference.held_out_groups(counts)
    names, numbers = reference.classes(counts.code, given.values())
    classes = pd.Index(in_order(names), dtype=object, name="reference")
    renumbering = {
        "group": groups.groupby(counts.group).first(),
        "code": pd.Series(classes.get_indexer(names), names.index),
    }
    counts = _renumbered(renumbering, counts)
    table = counts.pivot_table("n", "code", "cluster", "sum", fill_value=0).set_axis(classes)
    n_groups = counts.groupby("code").group.nunique().set_axis(classes)
    return Scores(
        table,
        {cluster: classes[code] for cluster, code in majorities(counts).items()},
        kind,
        left_out,
        _notes(table, n_groups, given, reference, kind),
        numbers,
        counts,
        partial(_recounted, reference, renumbering),
    )


def _renumbered(new: dict[str, pd.Series], counts: pd.DataFrame) -> pd.DataFrame:
    return counts.assign(**{key: counts[key].map(numbers) for key, numbers in new.items()})


def _recounted(reference: Reference, new: dict[str, pd.Series], labels: da.Array) -> pd.DataFrame:
    found = under_reference(labels, reference)
    return _renumbered(new, found[found.cluster >= 0])


def _cause(left_out: dict[str, int]) -> str:
    if left_out["unmapped_pixels"]:
        return "it lies where the map has no data"
    if left_out["disputed_pixels"]:
        return "two classes claim each pixel that it covers"
    return "it lies outside it, has no data there, or covers no pixel's centre"


def _notes(
    table: pd.DataFrame, n_groups: pd.Series, given: dict[int, str], reference: Any, kind: str
) -> list[str]:
    """What a reader of the figures should know."""
    notes, voted = [], table.drop(columns=list(given), errors="ignore")
    is_tied = (voted == voted.max()).sum() > 1
    if is_tied.any():
        notes.append(
            f"The reference is tied on cluster {listing(list(voted.columns[is_tied]))}, where the "
            "first of its names was taken."
        )
    if len(lone := n_groups.index[n_groups == 1]) and voted.size:
        notes.append(
            f"Only one of the {kind} has {listing(list(lone))}, which can never be right when "
            "that one is held out."
        )
    if scored := [cluster for cluster in given if cluster in table]:
        notes.append(
            f"The names of cluster {listing(sorted(scored))} were given, so nothing is held out "
            "from them. If they came from this reference, the accuracy flatters."
        )
    if foreign := in_order({given[cluster] for cluster in scored} - set(table.index)):
        notes.append(
            f"The reference has no class {listing(foreign)}, so those pixels count as wrong. "
            f"It has: {listing(list(table.index))}."
        )
    scored_keys = set(map(spelling_key, table.index))
    for shapes in (each for each in reference.members if isinstance(each, ShapeReference)):
        if lost := [
            each for each in shapes.names.values() if spelling_key(each) not in scored_keys
        ]:
            notes.append(f"No pixel is left of the class {listing(lost)}, so it is not scored.")
        notes += shapes.notes
    if "0" in table.index and any(isinstance(each, RasterReference) for each in reference.members):
        share = np.sum(table.loc["0"].to_numpy()) / np.sum(table.to_numpy())
        notes.append(
            f"0 is taken for a class, and is {share:.0%} of the reference. If it means unlabelled, "
            "give nodata=0 (--nodata 0)."
        )
    return notes
