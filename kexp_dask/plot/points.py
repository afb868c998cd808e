"""Plots of sampled rows: two features with loss contours, and memberships in a triangle."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from kexp_dask._messages import short_name
from kexp_dask.estimators.fitted import FittedClusters, FittedRows
from kexp_dask.plot.canvas import class_colors_of, class_legend, colors_of, figure_of, panels
from kexp_dask.plot.features import best_covered, chosen_features, feature_titles
from kexp_dask.plot.sampling import SAMPLE_SIZE, Points, for_points, sample_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENCLOSED = 0.8
_MOST_CANDIDATES = 12
# Distances from a centre at which its loss is taken, in multiples of a feature's range.
_DISTANCES = np.append(0, np.geomspace(1e-5, 10, 200))
_ANGLES = np.linspace(0, 2 * np.pi, 241)
_CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])


def scatter(
    model: Any,
    X: Any,
    features: Sequence[int | str] | None = None,
    *,
    sample_size: int = SAMPLE_SIZE,
    ax: Any = None,
) -> "Figure":
    """A sample of the rows in two features, with each cluster's centre and loss contour.

    A contour is where the model's loss, with all other features at the centre, has the level
    that encloses 80% of the cluster's points; for `OrientedKExpectiles` it is the outline of the
    covariance that does. Data with a single feature gets a histogram.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataFrame, DataArray, Dataset or path
    features : two names, or numbers from 1, optional
        By default, two that separate the clusters well.
    sample_size : int, default=5000
    ax : Axes, optional
    """
    fitted = FittedRows(model)
    data = fitted.read(X)
    if features is not None and np.shape(features) != (2,):
        raise ValueError(f"features must be two names, or numbers from 1, got {features!r}")
    pair = None if features is None else chosen_features(fitted, features)
    (ax,) = panels(ax, 1, (8, 6))
    draw_scatter(ax, fitted, sample_points(fitted, data, sample_size), pair)
    return figure_of(ax)


def draw_scatter(ax: Any, model: FittedRows, points: Points, pair: list[int] | None = None) -> None:
    colors, titles = class_colors_of(model.legend), feature_titles(model)
    coverage = np.sum(~points.gaps, axis=0) * model.is_seen
    if empty := [model.titles[j] for j in pair or () if not coverage[j]]:
        raise ValueError(f"The feature {short_name(empty[0])} has no data to draw: choose another")
    candidates = best_covered(coverage, 2)
    class_legend(ax, np.bincount(points.labels, minlength=len(colors)), model.legend)
    if len(candidates) == 1:
        groups = [points.values[points.labels == k, candidates[0]] for k in range(len(colors))]
        bins = min(len(points.labels) // 10 + 5, 60)
        ax.hist(groups, bins, stacked=True, color=colors)
        ax.set(xlabel=titles[candidates[0]], ylabel="rows", title=f"{len(points.labels):,} rows")
        return

    pair = pair or _telling_pair(points, candidates)
    if (has_both := ~points.gaps[:, pair].any(axis=1)).any():
        points = Points(*(each[has_both] for each in points))
    _dots(ax, points.values[:, pair], colors[points.labels])
    centres = model.centres[:, pair]
    ax.scatter(*centres.T, s=60, c=colors, marker="X", edgecolors="black", linewidths=0.8, zorder=3)
    seen = ax.dataLim.get_points().copy()
    for k in () if model.is_named else np.unique(points.labels):
        contour = (_ellipse if model.method == "oriented" else _contour)(model, k, pair, points)
        ax.plot(*contour.T, color=0.75 * colors[k], linewidth=1.4, label=f"contour {k}")
    # Make some room for contours, but that of a feature without weight has no end.
    room = seen + np.outer([-0.2, 0.2], seen[1] - seen[0])
    ax.dataLim.set_points(np.clip(ax.dataLim.get_points(), *room))
    ax.set(xlabel=titles[pair[0]], ylabel=titles[pair[1]])
    contours = f"; loss contours hold {_ENCLOSED:.0%}" * (not model.is_named)
    ax.set_title(f"{len(points.labels):,} rows{contours}")


def _dots(ax: Any, places: np.ndarray, colors: np.ndarray) -> None:
    size, alpha = (18, 0.7) if len(places) < 1000 else (5, 0.45)
    ax.scatter(*places.T, s=size, c=colors, alpha=alpha, linewidths=0, rasterized=True)


def _telling_pair(points: Points, features: np.ndarray) -> list[int]:
    """The two features in which the most points lie nearest to the mean of their own class."""
    scores = points.values - points.values.mean(axis=0)
    scores /= np.where(np.ptp(scores, axis=0) > 0, scores.std(axis=0), np.inf)
    _, labels, sizes = np.unique(points.labels, return_inverse=True, return_counts=True)
    means = np.array([scores[labels == k].mean(axis=0) for k in range(len(sizes))])
    # Neighbouring bands are alike, so each run of them sends the one that classes explain best.
    explained = sizes @ means**2
    runs = np.array_split(features, min(len(features), _MOST_CANDIDATES))
    candidates = [int(run[np.argmax(explained[run])]) for run in runs]

    # Flags separate classes well, but pile all points on four spots.
    is_graded = {j: len(np.unique(scores[:, j])) > 2 for j in candidates}

    def merit(pair: list[int]) -> tuple[Any, ...]:
        nearest = cdist(scores[:, pair], means[:, pair]).argmin(axis=1)
        # A gap is filled with the centre, and would always count as well placed.
        is_placed = (nearest == labels) & ~points.gaps[:, pair].any(axis=1)
        return sum(is_graded[j] for j in pair), np.sum(is_placed), explained[pair].sum()

    return max(([first, second] for first, second in combinations(candidates, 2)), key=merit)


def _contour(model: FittedRows, k: int, pair: list[int], points: Points) -> np.ndarray:
    """A closed line of equal loss around centre k.

    The loss is a sum over features, so two sections through the centre give it all.
    """
    centre = model.centres[k]
    members = (points.values[points.labels == k] - centre)[:, pair]
    ranges = np.ptp(points.values[:, pair], axis=0)
    distances = np.outer(np.where(ranges > 0, ranges, 1), _DISTANCES)
    # For each of the two features, the rise in loss below and above the centre.
    rises = [
        {side: _rise(model, k, feature, side * along) for side in (-1, 1)}
        for feature, along in zip(pair, distances, strict=True)
    ]
    losses = sum(
        np.interp(side * offsets, along, rise[side])
        for offsets, along, rise in zip(members.T, distances, rises, strict=True)
        for side in (-1, 1)
    )
    level = np.quantile(losses, _ENCLOSED)
    line = []
    for turn, along, rise in zip((np.cos(_ANGLES), np.sin(_ANGLES)), distances, rises, strict=True):
        below, above = (np.interp(level * turn**2, rise[side], along) for side in (-1, 1))
        line.append(np.where(turn < 0, -below, above))
    return centre[pair] + np.transpose(line)


def _ellipse(model: FittedRows, k: int, pair: list[int], points: Points) -> np.ndarray:
    """The shadow that cluster k's covariance casts on two features, bent by any logarithm."""
    frame = model.predictor.frame
    centre = frame.to_working(model.centres[k])
    loadings = np.linalg.pinv(model.estimator.components_)[pair]
    covariance = model.estimator.covariances_[k]
    variances, vectors = np.linalg.eigh(loadings @ covariance @ loadings.T)
    root = vectors * np.sqrt(np.maximum(variances, 0))
    members = (frame.to_working(points.values[points.labels == k]) - centre)[:, pair]
    radius = np.quantile(np.linalg.norm(members @ np.linalg.pinv(root).T, axis=1), _ENCLOSED)
    line = np.tile(centre, (len(_ANGLES), 1))
    line[:, pair] += radius * np.transpose(root @ [np.cos(_ANGLES), np.sin(_ANGLES)])
    return frame.to_input(line)[:, pair]


def _rise(model: FittedRows, k: int, feature: int, offsets: np.ndarray) -> np.ndarray:
    rows = np.tile(model.centres[k], (len(offsets), 1))
    rows[:, feature] += offsets
    losses = for_points(model).set_output(transform="default").transform(rows)[:, k]
    return np.maximum.accumulate(np.minimum(losses - losses[0], 1e300))


def ternary(model: Any, X: Any, *, sample_size: int = SAMPLE_SIZE, ax: Any = None) -> "Figure":
    """A sample's memberships of three clusters: a corner is full membership of one.

    Parameters
    ----------
    model : fitted fuzzy, scaled or oriented estimator with three clusters
    X : array, DataFrame, DataArray, Dataset or path
    sample_size : int, default=5000
    ax : Axes, optional
    """
    fitted = FittedClusters(model)
    data = fitted.read(X)
    if not hasattr(model, "predict_proba") or fitted.n_clusters != 3:
        raise ValueError(
            f"A ternary plot needs a FuzzyKExpectiles with n_clusters=3, or a scaled or oriented "
            f"model with as many, but model is a {type(model).__name__} with "
            f"{fitted.n_clusters}"
        )
    (ax,) = panels(ax, 1, (7, 6))
    points, colors = sample_points(fitted, data, sample_size), colors_of(fitted.n_clusters)
    _draw_triangle(ax, colors)
    _dots(ax, for_points(fitted).predict_proba(points.values) @ _CORNERS, colors[points.labels])
    ax.set_title(f"Memberships of {len(points.labels):,} rows")
    return figure_of(ax)


def _draw_triangle(ax: Any, colors: np.ndarray) -> None:
    middle = _CORNERS.mean(axis=0)
    text = {"ha": "center", "va": "center"}
    for k, color in enumerate(colors):
        corner, after, before = np.roll(_CORNERS, -k, axis=0)
        outward = middle - before
        ax.plot(*np.transpose([corner, after]), color="black", linewidth=0.8, zorder=0)
        for share in (0.2, 0.4, 0.6, 0.8):
            ends = share * corner + (1 - share) * np.array([after, before])
            ax.plot(*ends.T, color=color, alpha=0.3, linewidth=0.6, zorder=0)
            ax.text(*ends[0] + 0.07 * outward, f"{share}", color=color, size="small", **text)
        place = corner[0], corner[1] + (0.05 if corner[1] else -0.05)
        ax.text(*place, f"class {k}", color=color, weight="bold", **text)
    ax.set(xlim=(-0.08, 1.08), ylim=(-0.09, 0.96), aspect="equal")
    ax.set_axis_off()
