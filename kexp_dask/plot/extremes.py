"""Plots of series clustered by their extremes."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from kexp_dask.plot.canvas import (
    colors_of,
    date_ticks,
    figure_of,
    matplotlib,
    new_figure,
    panels,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CURVES = 36, 60


def scedasis(model: Any, *, ax: Any = None) -> "Figure":
    """A panel for each cluster: its scedasis in colour, over up to 60 of its members' in grey.

    Parameters
    ----------
    model : a fitted estimator of `kexp_dask.extremes`
        A loaded model has no members to show. Of more than 36 clusters, the largest are drawn.
    ax : one matplotlib Axes for each panel, optional
    """
    check_is_fitted(model)
    if not hasattr(model, "scedasis_"):
        raise TypeError(f"model must come from kexp_dask.extremes, got {type(model).__name__}")
    shown = np.sort(np.argsort(-model.counts_, kind="stable")[:_MOST_PANELS])
    axes = _panel_grid(len(shown)) if ax is None else panels(ax, len(shown), (0, 0))
    features = getattr(model, "features_", None)
    grid = np.linspace(0, 1, model.scedasis_.shape[1])
    times = grid if features is None else _times(features)
    labels = None if features is None else np.asarray(model.labels_)
    for cluster, axis in zip(shown, axes, strict=True):
        if labels is not None:
            axis.plot(times, _some_curves(features, labels == cluster).T, color="0.75", lw=0.6)
        axis.plot(
            times, model.scedasis_[cluster], color=colors_of(len(model.counts_))[cluster], lw=2
        )
        title = f"{cluster}: {model.counts_[cluster]:,} series, γ = {model.gamma_[cluster]:.2f}"
        axis.set_title(title, fontsize="medium")
        _time_axis(axis, times, most_ticks=6)
    for axis in axes:  # Only now: fixing a limit stops shared axes from growing.
        axis.set_ylim(bottom=0)
    if ax is None:
        figure_of(axes[0]).supylabel("Scedasis (relative frequency of extremes)", fontsize="medium")
        figure_of(axes[0]).supxlabel(_time_label(times), fontsize="medium")
    return figure_of(axes[0])


def mode_mass(source: Any, concentration: float = 100.0, *, ax: Any = None) -> "Figure":
    """When the series' extremes peak: the mode mass function, over a rug of the modes.

    Parameters
    ----------
    source : a fitted estimator of `kexp_dask.extremes`, or the result of `tail_features`
    concentration : float, default=100
        ν of the beta kernels. More gives a rougher curve.
    ax : matplotlib Axes, optional
    """
    from kexp_dask.extremes import summaries

    features = getattr(source, "features_", source)
    mass = summaries.mode_mass(features, concentration)
    times = _times(features)
    (axis,) = panels(ax, 1, (8, 3.4))
    axis.plot(times, mass, label="Mode mass")
    axis.fill_between(times, mass, alpha=0.15)
    axis.axhline(1, color="0.5", lw=0.8, ls="--", label="Evenly spread modes")
    modes = times[mass["n_modes"].values > 0]
    axis.plot(modes, np.zeros(len(modes)), "k|", ms=9, clip_on=False, label="Modes")
    axis.set(xlabel=_time_label(times), ylabel="Density of the series' peak times", ylim=(0, None))
    axis.legend(frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    _time_axis(axis, times, most_ticks=10)
    return figure_of(axis)


def extremes_elbow(curve: Any, *, ax: Any = None) -> "Figure":
    """The objective against the number of clusters, with a line for each α.

    Parameters
    ----------
    curve : DataArray
        The result of `selection.extremes_elbow`.
    ax : matplotlib Axes, optional
    """
    if getattr(curve, "dims", None) != ("alpha", "n_clusters"):
        raise TypeError("curve must be the result of selection.extremes_elbow")
    (axis,) = panels(ax, 1, (6, 4))
    for line in curve.sortby("n_clusters"):
        alpha = float(line["alpha"])
        color = matplotlib("cm").viridis(0.9 * alpha)
        axis.plot(line["n_clusters"], line, "o-", ms=4, color=color, label=f"α = {alpha:g}")
    axis.set(xlabel="Clusters", ylabel="Dissimilarity within clusters", ylim=(0, None))
    axis.legend(frameon=False)
    whole_ticks(axis.xaxis)
    return figure_of(axis)


def _panel_grid(count: int) -> list[Any]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = new_figure(3.2 * columns + 0.6, 2.1 * rows + 0.9)
    axes = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for unused in axes[count:]:
        unused.remove()
    return axes[:count]


def _some_curves(features: Any, is_member: np.ndarray) -> np.ndarray:
    """The scedasis of members from all over the input, without loading the others'."""
    members = np.flatnonzero(is_member)
    chosen = members[:: max(math.ceil(len(members) / _MOST_CURVES), 1)]
    curves = features["scedasis"].data
    if not len(chosen):
        return np.empty((0, curves.shape[-1]))
    index = np.unravel_index(chosen, is_member.shape)
    return np.asarray(getattr(curves, "vindex", curves)[index])


def _times(features: Any) -> np.ndarray:
    """The grid as dates or numbers of the input's own, if it had any."""
    if "time" not in features["grid"].coords:
        return features["grid"].values
    times = features["time"]
    if times.dtype.kind == "O":  # matplotlib knows none of the calendars of climate models
        return times.dt.decimal_year.values
    return times.values if times.dtype.kind != "m" else times.values / np.timedelta64(1, "D")


def _time_label(times: np.ndarray) -> str:
    is_grid = times.dtype.kind == "f" and (times[0], times[-1]) == (0, 1)
    return "Share of the period" if is_grid else "Time"


def _time_axis(axis: Any, times: np.ndarray, most_ticks: int) -> None:
    axis.set_xlim(times[0], times[-1])
    if times.dtype.kind == "M":
        date_ticks(axis.xaxis, most_ticks)
