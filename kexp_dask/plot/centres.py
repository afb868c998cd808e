"""Centres as spectral signatures, above the asymmetry of their loss."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kexp_dask._messages import shortened
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.plot.canvas import (
    class_colors_of,
    class_legend,
    date_ticks,
    figure_of,
    literal,
    matplotlib,
    new_figure,
    panels,
    whole_ticks,
)
from kexp_dask.plot.features import (
    Timeline,
    feature_names,
    feature_word,
    timeline_of,
    units_of,
    wavelengths_of,
)
from kexp_dask.plot.sampling import Points, sample_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEMBER_PERCENTILES = (10, 90)
# Beyond these, markers run together, and shadings hide each other.
_MOST_MARKED, _MOST_SHADED = 32, 12
_MOST_TICKS, _LONGEST_NAME, _UPRIGHT_LETTERS = 30, 18, 40
_MOST_WRITTEN = (8, 12)  # classes, features
_BAND_STEP = 1.25  # from one band of a stack to the next, in lengths of its period
HEIGHT_RATIOS = (5, 2)


def signatures(model: Any, X: Any = None, *, standardize: bool = False, ax: Any = None) -> "Figure":
    """Each centre across the features and, below, how its loss weighs the two sides.

    The lower panel shows τ, θ for `KQuantiles`, or a for `LinexKMeans`. Red means that a value
    above the centre costs more than one as far below it.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataFrame, DataArray, Dataset or path, optional
        Shade each class from its 10th to its 90th percentile, for up to 12 classes.
    standardize : bool, default=False
        Show standard deviations from the mean of X, for features in different units.
    ax : two Axes, optional
        One above the other. A named map, which has no loss, takes one.
    """
    fitted = FittedRows(model)
    if standardize and X is None:
        raise ValueError("standardize needs X, from which it takes each feature's mean and spread")
    points = None if X is None else sample_points(fitted, fitted.read(X))
    if ax is None and not fitted.is_named:
        ax = new_figure(9, 6).subplots(2, height_ratios=HEIGHT_RATIOS)
    upper, lower = [*panels(ax, 1, (9, 5)), None] if fitted.is_named else panels(ax, 2, (9, 6))
    draw_signatures(upper, lower, fitted, points, standardize)
    class_legend(upper, model.counts_, fitted.legend)
    return figure_of(upper)


def draw_signatures(
    upper: Any, lower: Any, model: FittedRows, points: Points | None, standardize: bool
) -> None:
    centres, n_features = model.centres, model.n_features
    origin, unit = np.zeros(n_features), np.ones(n_features)
    if standardize and points is not None:
        origin = points.values.mean(axis=0)
        unit = np.where(np.ptp(points.values, axis=0) > 0, points.values.std(axis=0), 1)
    origin = model.where_seen(origin)  # a gap in each line
    is_shaded = points is not None and len(centres) <= _MOST_SHADED
    places, breaks = _lay_out_features(upper, model)

    def along(values: np.ndarray) -> np.ndarray:
        return np.insert(values[np.argsort(places)].astype(float), breaks, np.nan)

    marker = "o" if n_features <= _MOST_MARKED else "." * (not model.is_seen.all())
    width = np.clip(300 / n_features, 0.2, 1.4)
    for k, color in enumerate(class_colors_of(model.legend)):
        line = along((centres[k] - origin) / unit)
        upper.plot(along(places), line, color=color, marker=marker, markersize=4, linewidth=width)
        if points is not None and is_shaded and len(members := points.values[points.labels == k]):
            # Where no member has a value, the centre that fills the gaps remains.
            gaps = points.gaps[points.labels == k]
            members = np.where(gaps & ~gaps.all(axis=0), np.nan, members)
            low, high = (np.nanpercentile(members, _MEMBER_PERCENTILES, axis=0) - origin) / unit
            across = along(places) if n_features > 1 else [-0.1, 0.1]
            upper.fill_between(
                across, along(low), along(high), color=color, alpha=0.15, linewidth=0
            )
    upper.set_title("Centres, with 10th to 90th percentiles" if is_shaded else "Centres")
    upper.set_ylabel("standard deviations from the mean" if standardize else _shared_units(model))
    if lower is None:
        return
    _draw_asymmetry(lower, model)
    if (n_columns := lower.images[0].get_array().shape[1]) == n_features:
        _name_features(lower, model)
        upper.tick_params(labelbottom=bool(upper.get_xlabel()))
    else:
        lower.set_xticks(range(n_columns), range(1, n_columns + 1), fontsize="small")
        lower.set_xlabel("principal component")


def _lay_out_features(ax: Any, model: FittedRows) -> tuple[np.ndarray, list[int]]:
    """Label the axis. Give each feature's place on it, and after how many the lines break."""
    if timeline := timeline_of(model):
        return _lay_out_dates(ax, timeline)
    if model.n_features > 1 and (wavelengths := wavelengths_of(model)) is not None:
        ax.set_xlabel("wavelength (nm)")
        return wavelengths, []
    _name_features(ax, model)
    return np.arange(model.n_features), []


def _lay_out_dates(ax: Any, timeline: Timeline) -> tuple[np.ndarray, list[int]]:
    """Spaced by time. The bands of a stack each have the whole period, side by side."""
    bands = list(dict.fromkeys(timeline.bands.tolist()))
    if len(bands) == 1:
        date_ticks(ax.xaxis, 10)
        ax.set_xlabel("time")
        return matplotlib("dates").date2num(timeline.times), []
    groups = np.array(list(map(bands.index, timeline.bands)))
    period = np.sort(timeline.times[timeline.is_dated])[[0, -1]]
    shares = np.nan_to_num((timeline.times - period[0]) / np.ptp(period), nan=0.5)
    names = [f"band {band}" if band.isdecimal() else band or "dates" for band in bands]
    starts = _BAND_STEP * np.arange(len(bands))
    for start in starts:
        ax.axvspan(start, start + 1, color="0.95", linewidth=0, zorder=0)
    _write_ticks(ax, starts + 0.5, names)
    ax.tick_params(bottom=False)
    first, last = np.datetime_as_string(period, "D")
    ax.set_xlabel(f"each from {first} to {last}")
    return starts[groups] + shares, np.cumsum(np.bincount(groups))[:-1].tolist()


def has_asymmetry(model: FittedRows) -> bool:
    return not model.is_named and not np.all(getattr(model.estimator, "tau_", 0) == 0.5)


def _shared_units(model: FittedRows) -> str:
    units = set(units_of(model))
    return literal((len(units) == 1 and units.pop()) or "value")


def _draw_asymmetry(ax: Any, model: FittedRows) -> None:
    found = model.estimator
    if hasattr(found, "tau_") or hasattr(found, "theta_"):
        name, values = ("τ", found.tau_) if hasattr(found, "tau_") else ("θ", found.theta_)
        even, reach = 0.5, 0.5
    else:
        name, values = "a", np.broadcast_to(found.a, model.n_features)
        even, reach = 0, 2 * np.abs(values).max() or 1
    table = np.atleast_2d(values)
    table = model.where_seen(table) if table.shape[1] == model.n_features else table
    image = ax.imshow(table, "RdBu_r", aspect="auto", origin="upper", interpolation="nearest")
    image.set_clim(even - reach, even + reach)
    _write_values(ax, table, dark=np.abs(table - even) > 0.6 * reach)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.015, 0, 0.025, 1)))
    bar.set_ticks([even - reach, even, even + reach])
    bar.set_label(f"asymmetry {name}")
    ax.set_ylabel("class")
    ax.grid(visible=False)
    if np.ndim(values) == 1:
        ax.set_yticks([0], ["all"])
    else:
        whole_ticks(ax.yaxis, 7)


def _write_values(ax: Any, table: np.ndarray, dark: np.ndarray) -> None:
    """The one value of the whole table, or each of its values if they have room."""
    style = {"ha": "center", "va": "center", "size": "x-small"}
    colors = np.where(dark, "white", "black")
    if (value := np.nanmin(table)) == np.nanmax(table):
        color = "white" if dark.any() else "black"
        ax.text(0.5, 0.5, f"{value:.3g}", color=color, transform=ax.transAxes, **style)
    elif np.all(np.less_equal(table.shape, _MOST_WRITTEN)):
        for (row, column), value in np.ndenumerate(table):
            text = "–" if np.isnan(value) else f"{value:.2f}"
            ax.text(column, row, text, color=colors[row, column], **style)


def _name_features(ax: Any, model: FittedRows) -> None:
    names = feature_names(model)
    _write_ticks(ax, np.arange(len(names)), names)
    ax.set_xlim(-0.5, len(names) - 0.5)
    if all(map(str.isdecimal, names)) and (ax.images or not has_asymmetry(model)):
        ax.set_xlabel(feature_word(model))


def _write_ticks(ax: Any, places: np.ndarray, names: Sequence[str]) -> None:
    are_numbers = all(map(str.isdecimal, names))
    step = math.ceil(len(names) / (_MOST_TICKS // 2 if are_numbers else _MOST_TICKS))
    if step > 2:
        step = 5 * math.ceil(step / 5)
    ticks, shown = places[step - 1 :: step], shortened(names, _LONGEST_NAME)[step - 1 :: step]
    is_upright = are_numbers or max(map(len, shown)) * len(shown) <= _UPRIGHT_LETTERS
    tilt = {} if is_upright else {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, map(literal, shown), fontsize="small", **tilt)
