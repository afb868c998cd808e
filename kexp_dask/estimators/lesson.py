"""What a reference's labels teach: the classes, how to tell them, and how well that holds."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from kexp_dask._messages import INPUT, ArgumentError, arg, left_out_in_words, listing, warn
from kexp_dask.engine.drawing import (
    CANDIDATE,
    DISPUTED,
    UNUSABLE,
    USED,
    Draw,
    Drawn,
)
from kexp_dask.estimators.surveyed import Surveyed
from kexp_dask.geo.resampling import footprint
from kexp_dask.inputs.overlays.claims import RasterReference, ShapeReference
from kexp_dask.inputs.overlays.class_names import as_name, in_order, spelling_key
from kexp_dask.inputs.overlays.numbering import GREATEST_VALUE, legend_for
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.inputs.rows import physical
from kexp_dask.io.legend import Color, Legend, color_of
from kexp_dask.io.vectors.fields import COVER
from kexp_dask.kernels.named.landmarks import Landmarks
from kexp_dask.methods.named.regression import metric, spread

# Of more labels than these, a sample teaches as much.
MOST_OF_A_CLASS, _MOST_LABELS, _LEAST_OF_A_CLASS = 4096, 16384, 256
_MOST_DISAGREEMENTS, _SURE = 100, 2 / 3
# What -1 becomes in an array without a sign.
_WRAPPED = "255", "65535"
_GUIDE = (
    "Places that were suggested, or chosen by eye, are no random sample, so the held-out accuracy "
    "is only a guide. For a figure to quote, label random ones, as kexp sample draws for a map."
)
_UNJUDGED = (
    "The labels that come from naming a whole cluster teach the map, but do not count in its "
    "accuracy: they are the cluster's most typical places, and would flatter it."
)


@dataclass(frozen=True)
class Lesson:
    """Its arrays are for the classes in the order of their values."""

    legend: Legend
    landmarks: Landmarks
    centers: np.ndarray  # the median of each class's labels, in the input's units
    n_reference: np.ndarray
    held_out_accuracy: float | None
    held_out_by: str
    disagreements: pd.DataFrame
    left_out: dict[str, int]
    notes: list[str]

    @property
    def values(self) -> np.ndarray:
        return np.array(self.legend.in_use, np.int32)

    @classmethod
    def of(
        cls,
        scene: Surveyed,
        reference: Reference,
        found: Draw | None,
        colors: Mapping[Any, str] | None = None,
    ) -> "Lesson":
        """`found` is what was drawn from the scene under the reference."""
        counts, left_out = _counted(reference, found)
        _check_losses(scene, reference, counts, left_out)
        _warn_of_fill(scene, reference, sum(counts.values(), Counter()))
        assert found is not None
        names, numbers = reference.classes(list(counts[USED]))
        legend = _legend(reference, names, numbers, colors or {})
        classes = pd.Index(list(legend.values), dtype=object)
        class_of = pd.Series(classes.get_indexer(names), names.index)
        sizes = pd.Series(counts[USED]).groupby(class_of).sum().to_numpy()
        rows, own = _thinned(found.rows, class_of, sizes)

        # From all labels: a sample of a dense raster would look like separate patches.
        in_use = found.groups.index[found.groups].to_frame(name="group")
        joined, kind = reference.held_out_groups(in_use)
        groups = joined.loc[rows.groups].to_numpy()
        table = pd.DataFrame({"own": own, "shape": rows.groups, "group": groups})
        # The pixels of one polygon say much the same.
        weights = table.groupby(["shape", "own"]).own.transform("size").to_numpy() ** -0.5
        with on_one_thread():
            factors = metric(scene.describer.description, rows.features, own, groups)
            landmarks, shares = spread(rows.features, factors, own, weights, groups)

        is_lone = table.groupby("own").group.nunique().to_numpy() == 1
        is_right = (shares.argmax(axis=1) == own) & ~is_lone[own]
        is_judged, accuracy = reference.are_judged(rows.groups), None
        if (is_judged & ~is_lone[own]).any():
            stakes = (sizes / np.bincount(own))[own] * is_judged
            accuracy = float(np.average(is_right, weights=stakes))
        notes = [_GUIDE] * (accuracy is not None) + [_UNJUDGED] * (not is_judged.all())
        notes += _notes(classes[is_lone], kind, sizes, own)
        values = physical(rows.stored, scene.data.encoding, 1, np.dtype(np.float64))
        centers = pd.DataFrame(values).groupby(own).median()
        return cls(
            legend,
            landmarks,
            centers.fillna(centers.mean()).fillna(0).to_numpy(),
            sizes,
            accuracy,
            kind,
            _disagreements(scene, table[~is_lone[own]], rows, shares, classes),
            left_out,
            notes,
        )


def on_one_thread() -> Any:
    """BLAS's sums depend on its threads, which also hold each other up on a busy machine."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    """The search for them takes longer than to learn from a few labels."""
    return ThreadpoolController()


def _counted(reference: Reference, found: Draw | None) -> tuple[dict[str, Counter], dict[str, int]]:
    """Each code's labels, by whether they can be used; and what is not, as `assess` says it."""
    counts: dict[str, Counter] = {state: Counter() for state in (USED, UNUSABLE, DISPUTED)}
    for (code, state), n in found.counts.items() if found else ():
        counts[state] += {code: n} if code != CANDIDATE else {}
    left_out = {
        "disputed_pixels": counts[DISPUTED].total(),
        "unmapped_pixels": counts[UNUSABLE].total(),
    }
    groups = pd.DataFrame({"group": found.groups.index if found else np.empty(0, int)})
    return counts, left_out | reference.shapes_left_out(groups)


def _check_losses(
    scene: Surveyed, reference: Reference, counts: dict[str, Counter], left_out: dict[str, int]
) -> None:
    unit = "pixels" if scene.data.grid else "rows"
    places = {
        UNUSABLE: f"lie where {INPUT} has no data, as under a cloud or outside a mask",
        DISPUTED: "are claimed by two classes",
    }
    total = sum(each.total() for each in counts.values())
    losses = [
        f"{counts[state].total():,} of the {total:,} labelled {unit} {place}."
        for state, place in places.items()
        if counts[state]
    ]
    kept = {spelling_key(name): name for name in map(reference.name_of, counts[USED])}
    named = [*map(reference.name_of, counts[UNUSABLE] + counts[DISPUTED])]
    for member in (each for each in reference.members if isinstance(each, ShapeReference)):
        named += member.all_names
        # To lose a second point in one pixel is to lose nothing.
        causes = ["shapes_outside", "shapes_without_place", "lines"]
        causes += ["shapes_without_pixel"] * (member.kinds != "points")
        if shapes := left_out_in_words({cause: left_out[cause] for cause in causes}):
            losses.append(f"Left out: {shapes}.")
    if kept and (lost := in_order(name for name in named if spelling_key(name) not in kept)):
        losses.append(f"No label is left of {listing(lost)}, so the map cannot show that.")
    if len(kept) < 2:
        left = (
            f"only one class, {listing(list(kept.values()))}"
            if kept
            else "no label that can be used"
        )
        cause = losses or ["It covers no pixel's centre."] * (not kept)
        need = "A map needs labels of two classes at least: add some of what else there is."
        raise ArgumentError(" ".join([f"{reference.name} has {left}.", *cause, need]))
    if losses:
        warn(" ".join([f"{reference.name} is not used in full.", *losses]), stacklevel=5)


def _legend(
    reference: Reference, names: pd.Series, numbers: dict[str, int], colors: Mapping[Any, str]
) -> Legend:
    values = list(numbers.values())
    if len(set(values)) < len(values) or not all(0 <= value <= GREATEST_VALUE for value in values):
        warn(
            f"The classes are numbered anew from 0, since a map's values must differ and lie "
            f"from 0 to {GREATEST_VALUE:,}. Their own numbers remain as their names.",
            stacklevel=5,
        )
        numbers = {}
    own = {name: color for code, name in names.items() if (color := reference.color_of(code))}
    return legend_for(names, (), numbers, own | _given_colors(colors, list(names)))


def _given_colors(colors: Mapping[Any, str], classes: list[str]) -> dict[str, Color]:
    given = {}
    for name, text in colors.items():
        if not (color := color_of(text)):
            raise ArgumentError(f"{arg('colors')} must be like #1b7837, but has {text!r}.")
        given[str(as_name(name))] = color
    if unknown := in_order(given.keys() - classes):
        known = listing(in_order(classes))
        warn(f"{arg('colors')} names {listing(unknown)}, but the classes are {known}.")
    return given


def _thinned(rows: Drawn, class_of: pd.Series, sizes: np.ndarray) -> tuple[Drawn, np.ndarray]:
    """The labels to learn from, and their classes. Each class keeps its share, if it has many."""
    rows = rows.take(rows.codes != CANDIDATE)
    own = class_of[rows.codes].to_numpy()
    share = min(_MOST_LABELS / sizes.sum(), MOST_OF_A_CLASS / sizes.max())
    most = np.maximum(np.ceil(share * sizes), min(_LEAST_OF_A_CLASS, _MOST_LABELS // len(sizes)))
    ranks = pd.Series(own).groupby(rows.codes).cumcount().to_numpy()
    order = np.argsort(ranks, kind="stable")
    kept = order[pd.Series(own[order]).groupby(own[order]).cumcount().to_numpy() < most[own[order]]]
    return rows.take(kept), own[kept]


def _notes(lone: pd.Index, kind: str, sizes: np.ndarray, own: np.ndarray) -> list[str]:
    notes = []
    if len(lone):
        notes.append(
            f"Only one of the {kind} has {listing(list(lone))}, which can never be right when that "
            "one is held out. Label more of it."
        )
    if len(own) < sizes.sum():
        notes.append(f"Of the {sizes.sum():,} labels, a sample of {len(own):,} was learnt from.")
    return notes


def _disagreements(
    scene: Surveyed, table: pd.DataFrame, rows: Drawn, shares: np.ndarray, classes: pd.Index
) -> pd.DataFrame:
    """The groups that the others take for another class, the surest first."""
    keys = [table.group, table.own]
    means = pd.DataFrame(shares[table.index], table.index).groupby(keys).mean()
    firsts, sizes = table.index.to_series().groupby(keys).agg(["first", "size"]).to_numpy().T
    own, other = means.index.get_level_values("own"), means.to_numpy().argmax(axis=1)
    places = rows.places[firsts].T
    found = pd.DataFrame(
        {
            COVER: classes[own],
            "looks_like": classes[other],
            "confidence": means.to_numpy().max(axis=1),
            "n_labels": sizes,
            **dict(zip(("row", "column"), places, strict=False)),
            **(scene.data.grid.places(*places) if scene.data.grid else {}),
        }
    )
    found = found[(own != other) & (found.confidence > _SURE)]
    return found.nlargest(_MOST_DISAGREEMENTS, "confidence").reset_index(drop=True)


def _warn_of_fill(scene: Surveyed, reference: Reference, sizes: Counter) -> None:
    """Of a class that has a usual mark of a gap for its name, and most of its raster or column."""
    for code, size in sizes.items():
        name, member = reference.name_of(code), reference.members[code % len(reference.members)]
        is_fill, n_rows = name in _WRAPPED or bool(re.fullmatch(r"-\d+", name)), scene.n_rows
        if isinstance(member, RasterReference):
            covered = footprint(member.overlay.own, member.overlay.target)
            is_fill, n_rows = is_fill or name == "0", math.prod(s.stop - s.start for s in covered)
        if is_fill and 2 * size > n_rows:
            warn(
                f"{member.name} has {name} in most places, which is taken for a class. If it "
                f"means unlabelled, pass {arg('reference_nodata', name)}.",
                stacklevel=5,
            )
