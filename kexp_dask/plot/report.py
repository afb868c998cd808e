"""A named map, and how it compares with a reference."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kexp_dask._messages import places_for
from kexp_dask.metrics.assessment import Assessment
from kexp_dask.plot.canvas import literal, matplotlib, new_figure
from kexp_dask.plot.maps import height_by_width, show
from kexp_dask.plot.view import view_of_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _MAP_WIDTH = 12, 8.5
_MOST_WRITTEN, _MOST_NAMED = 15, 40  # classes
_DARK, _LIGHT = "#2b6cb0", "#9ec5e8"
_CAVEAT = "Weighted figures, estimates and their 95% intervals hold only for random points."


def assessment(report: Assessment) -> "Figure":
    """The merged map with its legend and areas; below it, the confusion matrix and accuracies.

    For a reference of points, the accuracies are weighted by area, and a third chart has the
    estimated areas. Both show their 95% intervals.

    Parameters
    ----------
    report : Assessment
        From `metrics.assess`.
    """
    view = view_of_labels(report.merged())
    map_height = float(np.clip(_MAP_WIDTH * height_by_width(view), 3, 7)) + 0.9
    figure: Any
    if report.confusion is None:
        figure = top = new_figure(_WIDTH, map_height)
    else:
        chart_height = float(np.clip(2.2 + 0.3 * len(report.confusion), 3.5, 9))
        figure = new_figure(_WIDTH, map_height + chart_height)
        top, bottom = figure.subfigures(2, height_ratios=(map_height, chart_height))
        has_estimates = report.weighted_accuracy is not None
        charts = bottom.subplots(1, 2 + has_estimates, sharey=True)
        _draw_confusion(charts[0], report)
        _draw_accuracies(charts[1], report)
        if has_estimates:
            _draw_areas(charts[2], report)
            bottom.supxlabel(_CAVEAT, size="small")
    _draw_map(top.subplots(), report, view)
    return figure


def _draw_map(ax: Any, report: Assessment, view: Any) -> None:
    classes = report.classes.dropna(subset="value")
    colors = np.zeros((classes.value.max() + 2, 4))  # The label -1 takes the last.
    colors[classes.value.to_numpy(int)] = matplotlib("colors").to_rgba_array(classes.color)
    show(ax, np.round(255 * colors).astype(np.uint8)[view.labels], view)
    ax.set_title(_headline(report))
    listed = classes[classes["count"].rank(method="first", ascending=False) <= _MOST_NAMED]
    is_roomy = len(listed) <= _MOST_NAMED // 2
    labels = [_entry(name, row, is_roomy) for name, row in listed.iterrows()]
    patches = [matplotlib("patches").Patch(color=color) for color in listed.color]
    # Set afterwards, because matplotlib hides a label that starts with an underscore.
    legend = ax.legend(
        patches,
        [" "] * len(labels),
        title=None if len(listed) == len(classes) else f"Largest of {len(classes)} classes",
        ncols=1 if is_roomy else 2,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def _entry(name: Any, row: Any, is_roomy: bool) -> str:
    if np.isnan(row.area_km2):
        return f"{name}: {row.share:.1%}"
    text = f"{name}: {row.area_km2:,.4g} km², {row.share:.1%}"
    if not (is_roomy and "estimated_area_km2" in row):
        return text
    area, margin = row.estimated_area_km2, row.estimated_area_margin_km2
    write = places_for(margin)
    return f"{text}\nestimated {write(area)} ± {write(margin)} km²"


def _headline(report: Assessment) -> str:
    if report.accuracy is None:
        return "Classes"
    if report.weighted_accuracy is not None:
        interval = f"{report.weighted_accuracy:.1%} ± {report.weighted_accuracy_margin:.1%}"
        return f"Accuracy: {interval}, weighted by area, from {report.n_reference:,} points"
    overall = f"{report.accuracy:.1%} on all {report.n_reference:,} reference pixels"
    if report.held_out_accuracy is None or report.was_named:
        return f"Accuracy: {overall}"
    return f"Accuracy: {report.held_out_accuracy:.1%} with {report.held_out_by} held out, {overall}"


def _draw_confusion(ax: Any, report: Assessment) -> None:
    counts = report.confusion.to_numpy()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, "Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for (row, column), n in np.ndenumerate(counts) if len(counts) <= _MOST_WRITTEN else ():
        color = "white" if shares[row, column] > 0.6 else "black" if n else "silver"
        ax.text(column, row, f"{n:,}", color=color, ha="center", va="center", size="small")
    names = list(map(literal, report.confusion.index)) if len(counts) <= _MOST_NAMED else []
    ax.set_yticks(range(len(names)), names)
    ax.set_xticks(range(len(names)), names, rotation=35, ha="right", rotation_mode="anchor")
    ax.set(title="Reference pixels", ylabel="in the reference", xlabel="in the map")
    ax.grid(visible=False)


def _draw_accuracies(ax: Any, report: Assessment) -> None:
    classes = report.classes.loc[report.confusion.index]
    is_weighted = report.weighted_accuracy is not None
    bars = {}
    for whose, label in (
        ("users", "user's: right where the map shows it"),
        ("producers", "producer's: how much of it is found"),
    ):
        key = f"{'weighted_' * is_weighted}{whose}_accuracy"
        bars[label] = 100 * classes[key], 100 * classes[f"{key}_margin"] if is_weighted else None
    _draw_pairs(ax, bars)
    title = "Accuracy, weighted by area (%)" if is_weighted else "Accuracy of each class (%)"
    ax.set(title=title, xlim=(0, 100))


def _draw_areas(ax: Any, report: Assessment) -> None:
    classes = report.classes.loc[report.confusion.index]
    unit, sizes = "km²", classes[["area_km2", "estimated_area_km2", "estimated_area_margin_km2"]]
    if classes.area_km2.isna().all():
        unit, sizes = "%", 100 * classes[["share", "estimated_share", "estimated_share_margin"]]
    mapped, estimated, margins = (cells for _, cells in sizes.items())
    _draw_pairs(ax, {"estimated": (estimated, margins), "on the map": (mapped, None)})
    ax.set(title=f"Area ({unit})", xlim=(0, None))


def _draw_pairs(ax: Any, bars: dict[str, tuple[Any, Any]]) -> None:
    """Two bars for each class, from their labels, lengths and any margins."""
    styles = zip(bars.items(), (-0.2, 0.2), (_DARK, _LIGHT), strict=True)
    for (label, (lengths, margins)), shift, color in styles:
        rows = np.arange(len(lengths)) + shift
        ax.barh(rows, lengths.fillna(0), 0.38, color=color, label=label)
        if margins is not None:
            ax.errorbar(lengths, rows, xerr=margins, fmt="none", color="black", lw=1, capsize=2)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), frameon=False, fontsize="small")
