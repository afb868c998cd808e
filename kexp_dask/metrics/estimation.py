"""A map's accuracies, and its classes' true areas, from random points: with 95% intervals.

Each figure is a ratio of two sums over strata (Stehman 2014). Where the strata are the map's
classes, that gives the formulas of Olofsson et al. (2014).
"""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.inputs.overlays.class_names import spelling_key
from kexp_dask.io.vectors.fields import STRATUM, STRATUM_AREA, WEIGHT

Z = 1.96
_FEW_POINTS = 20
_FAR_SHARES, _FAR_FACTOR = 0.1, 3
_MOST_VARIANCE = 0.25  # of a yes or a no


@dataclass(frozen=True)
class Estimates:
    accuracy: float
    accuracy_margin: float
    classes: pd.DataFrame
    strata: pd.DataFrame  # each one's share and points
    strata_from: str  # "sample" or "map"
    notes: list[str]


class _Sample:
    """The points that have both a class on the map and a true one, in their strata."""

    def __init__(self, points: pd.DataFrame, sizes: np.ndarray) -> None:
        is_mapped = points.mapped.notna()
        self.points = points[is_mapped & points.cover.notna()]
        self._n_drawn = np.bincount(points.key, minlength=len(sizes))
        self.n = self._sums(1)
        # A map that was cut, or has new gaps, holds only so much of each stratum.
        self._kept = np.bincount(points.key, is_mapped, len(sizes)) / np.maximum(self._n_drawn, 1)
        self.on_map = sizes * np.where(self._n_drawn, self._kept, 1)
        self._sizes = np.where(self.n, sizes, 0)

    def total(self, values: Any) -> tuple[float, float]:
        """Of a value for each point, over the strata that have any; and its variance."""
        means = self._sums(values) / np.maximum(self.n, 1)
        squares = self._sums((values - means[self.points.key]) ** 2)
        within = self._kept**2 * squares / np.maximum(self.n * (self.n - 1), 1)
        of_gaps = means**2 * self._kept * (1 - self._kept) / np.maximum(self._n_drawn - 1, 1)
        return self._sizes @ (self._kept * means), self._sizes**2 @ (within + of_gaps)

    def share(self, hits: Any, among: Any = True) -> tuple[float, float]:
        """Of the ground where `among` holds, how much `hits` does too; and the margin of that."""
        among = np.broadcast_to(among, len(self.points)).astype(np.float64)
        hits = np.asarray(hits) * among
        if not (whole := self.total(among)[0]):
            return np.nan, np.nan
        ratio = self.total(hits)[0] / whole
        # One point shows no spread, so its stratum is given the most that there can be.
        lone = (self._sizes * self._kept)[(self.n == 1) & (self._sums(among) > 0)]
        variance = self.total(hits - ratio * among)[1] + _MOST_VARIANCE * lone @ lone
        return float(ratio), round(float(Z * np.sqrt(variance) / whole), 14)

    def _sums(self, values: Any) -> np.ndarray:
        values = np.broadcast_to(values, len(self.points))
        return np.bincount(self.points.key, values, len(self._n_drawn))


def estimate(
    points: pd.DataFrame, merged: da.Array, classes: pd.DataFrame, is_named_by_points: bool
) -> Estimates | None:
    """`classes` has each one's `value`, `count`, `share` and `area_km2`, of map and reference."""
    notes: list[str] = []
    map_km2 = classes.area_km2.sum(min_count=1)
    recorded = _recorded_strata(points, classes["count"].sum(), notes)
    if recorded is None:
        points = _with_classes(points.assign(x=points.x // 1, y=points.y // 1), merged, classes)
        points = points.dropna(subset=["mapped", "cover"])
        sizes, km2 = classes.share[classes.share > 0], map_km2
        points["key"] = sizes.index.get_indexer(points.mapped)
    else:
        points, sizes, km2 = recorded
        points = _with_classes(points, merged, classes)
    sample = _Sample(points, sizes.to_numpy())
    if sample.points.empty:
        return None

    # The estimates are for the whole map, unless the points cannot stand for all of it.
    covered, variance = sample.total(1)
    km2 = map_km2 / sample.on_map.sum() if np.isnan(km2) else km2
    total_km2 = covered * km2 if (covered + Z * variance**0.5) * km2 < map_km2 else map_km2
    mapped, truth = sample.points.mapped.to_numpy(), sample.points.cover.to_numpy()
    figures = {}
    for name in dict.fromkeys([*classes.index, *truth]):
        is_shown, is_there = mapped == name, truth == name
        share = np.array(sample.share(is_there))
        users, producers = sample.share(is_there, is_shown), sample.share(is_shown, is_there)
        figures[name] = [*share, *share * total_km2, *users, *producers]
    columns = ["estimated_share", "estimated_share_margin"]
    columns += ["estimated_area_km2", "estimated_area_margin_km2"]
    for whose in "users", "producers":
        columns += [f"weighted_{whose}_accuracy", f"weighted_{whose}_accuracy_margin"]

    strata = pd.DataFrame({"share": sample.on_map / sample.on_map.sum()}, sizes.index)
    strata = strata.assign(n_reference=sample.n.astype(int))[strata.share > 0]
    notes += _notes(strata, recorded is not None, is_named_by_points)
    if certain := [name for name, (_, margin, *_) in figures.items() if margin == 0]:
        notes.append(
            f"The area of {listing(certain)} has a margin of 0 only because no point showed an "
            "error. It is not exact."
        )
    if total_km2 < 0.99 * map_km2:
        notes.append(
            f"The points stand for {total_km2:,.4g} km² of the map's {map_km2:,.4g}, and the "
            "estimates are for that part alone."
        )
    return Estimates(
        *sample.share(mapped == truth),
        pd.DataFrame.from_dict(figures, "index", columns=columns),
        strata.rename_axis("stratum"),
        "map" if recorded is None else "sample",
        notes,
    )


def _recorded_strata(
    points: pd.DataFrame, n_pixels: int, notes: list[str]
) -> tuple[pd.DataFrame, pd.Series, float] | None:
    """The points that have a stratum, the strata's shares, and their km² in all."""
    is_recorded = points[STRATUM].notna() & (points[WEIGHT] > 0) & np.isfinite(points[WEIGHT])
    if not (is_recorded & points.cover.notna()).any():
        if points[STRATUM].notna().any():
            notes.append(f"The field {STRATUM} is not used, because it comes with no {WEIGHT}.")
        return None
    others, points = points[~is_recorded], points[is_recorded]
    has_areas = (points[STRATUM_AREA] > 0).all()
    # Samples of two maps may use one name for two strata.
    groups = points.groupby([STRATUM, STRATUM_AREA] if has_areas else [STRATUM])
    weights = groups[WEIGHT]
    if has_areas:
        sizes = groups[STRATUM_AREA].first()
    elif (weights.max() > 1.01 * weights.min()).any():
        notes.append(f"The field {STRATUM} is not used, because {WEIGHT} varies within a stratum.")
        return None
    elif abs(weights.first().sum() - 1) < 0.01:  # Other programs record a stratum's share.
        sizes = weights.first()
    elif not np.isclose((sizes := weights.sum()).sum(), n_pixels, rtol=1e-3):
        notes.append(
            f"Each stratum's size is the sum of its points' {WEIGHT}, so the estimates are off if "
            "any point was deleted. Keep such points, with no cover."
        )
    if n_others := others.cover.count():
        notes.append(f"{n_others:,} of the points have no stratum, and no part in the estimates.")
    shares = (sizes / sizes.sum()).set_axis(sizes.index.get_level_values(0))
    return points.assign(key=groups.ngroup()), shares, sizes.sum() / 1e6 if has_areas else np.nan


def _with_classes(points: pd.DataFrame, merged: da.Array, classes: pd.DataFrame) -> pd.DataFrame:
    """With the class that each is `mapped` as. A place counts once, unless it has two covers."""
    spelled = {spelling_key(name): name for name in classes.index}
    covers = {
        name: spelled.get(spelling_key(name), name) for name in points.cover.dropna().unique()
    }
    points = points.assign(cover=points.cover.map(covers).astype(object))
    places = points.groupby(["x", "y"], dropna=False).cover
    points["cover"] = places.transform("first").where(places.transform("nunique") == 1)
    points = points[~points.duplicated(["x", "y"]) | points.x.isna()]
    height, width = merged.shape
    is_on = points.x.between(0, width, "left") & points.y.between(0, height, "left")
    values = np.full(len(points), -1)
    if is_on.any():
        rows, columns = (points[axis][is_on].to_numpy(np.int64) for axis in "yx")
        values[is_on] = merged.vindex[rows, columns].compute()
    names = {value: name for name, value in classes.value.dropna().items()}
    return points.assign(mapped=np.array([names.get(value) for value in values], object))


def _notes(strata: pd.DataFrame, is_recorded: bool, is_named_by_points: bool) -> list[str]:
    where = "the strata that the sample records" if is_recorded else "each class of this map"
    notes = [
        f"The weighted figures and the estimated areas hold only if the points were placed at "
        f"random in {where}{'' if is_recorded else ', or over all of it'}."
    ]
    n, drawn = strata.n_reference, strata.n_reference / strata.n_reference.sum()
    excess = (drawn - strata.share).to_numpy()
    is_crowded = (drawn > _FAR_FACTOR * strata.share) & (n >= _FEW_POINTS / 2)
    if np.abs(excess).sum() / 2 > _FAR_SHARES or is_crowded.any():
        most = int(np.argmax(excess))
        notes.append(
            f"Warning: the sample's shares are far from the map's. The stratum "
            f"{strata.index[most]} has {drawn.iloc[most]:.0%} of the points and "
            f"{strata.share.iloc[most]:.1%} of the area, so the unweighted figures mislead."
        )
    if (n == 0).any():
        notes.append(
            f"Warning: no point lies in the stratum {listing(list(n.index[n == 0]))}. That is too "
            f"few, so the estimates leave out {strata.share[n == 0].sum():.1%} of the map."
        )
    if len(few := n[n.between(1, _FEW_POINTS - 1)]):
        counts = listing([f"{name} ({count})" for name, count in few.items()])
        notes.append(
            f"Warning: too few points lie in the stratum {counts}. With under {_FEW_POINTS}, the "
            "intervals cannot be relied on."
        )
    if is_named_by_points:
        notes.append(
            "Warning: these points also named the clusters, so the weighted accuracies flatter. "
            "To publish them, write the named map, and score it with a sample of its own."
        )
    return notes
