"""The class map beside the scene."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kexp_dask._messages import shortened
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.inputs.rows import Input
from kexp_dask.plot.canvas import (
    class_legend,
    colors_of,
    figure_of,
    literal,
    matplotlib,
    panels,
    whole_ticks,
)
from kexp_dask.plot.features import (
    best_covered,
    chosen_features,
    feature_names,
    timeline_of,
    wavelengths_of,
)
from kexp_dask.plot.view import View, labels_on_rows, view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Bands = int | str | Sequence[int | str] | None

_STRETCH_PERCENTILES = (2, 98)
# With more bands than this, the first three are all but the same colour.
_MOST_MULTISPECTRAL = 16
_TRUE_COLOR, _MOST_COLOR_MISS = (650, 550, 470), 45  # nanometres
_MOST_ELONGATION, _LONGEST_NAME = 10, 17
_LIGHTEST_GREY = 0.9  # white would pass for nodata


def class_map(
    model: Any,
    X: Any,
    labels: Any = None,
    *,
    rgb: Bands = None,
    time: int | Sequence[int] | None = None,
    ax: Any = None,
) -> "Figure":
    """The scene and its class map, with each class's share of the pixels shown.

    The area that has data is thinned, as it is read, to at most 1000 pixels a side.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataArray, Dataset or path
    labels : array with one class for each pixel, optional
        Drawn in place of the model's own, which are computed for the pixels shown alone.
    rgb : three bands, or one for grey, optional
        By name or description, or by number from 1.
    time : int or sequence of int, optional
        The position along the dimension, or each dimension, that X has beyond y, x and band.
        By default, the first that has data.
    ax : two Axes, optional
    """
    fitted = FittedRows(model)
    data = fitted.read(X)
    labels = None if labels is None else labels_on_rows(labels, data)
    shown = Maps(fitted, data, labels, rgb, time)
    axes = panels(ax, 2, (12, shown.height))
    shown.draw(*axes)
    return figure_of(axes[0])


class Maps:
    """What the two maps show. Its shape is known before there is a figure to fit it."""

    def __init__(
        self, model: FittedRows, data: Input, labels: Any, rgb: Bands = None, time: Any = None
    ) -> None:
        bands = None if rgb is None else _chosen_bands(model, rgb)
        self.view, pixels = view_of(model, data, time, labels)
        if bands is None:
            coverage = np.ones(model.n_features)
            if data.is_partial:
                coverage = np.isfinite(pixels).sum(axis=(0, 1)).compute()
            bands = _usual_bands(model, coverage)
        shown = pixels[..., bands].compute()
        self.colors = colors_of(model.n_clusters)
        is_photograph = data.values.dtype == np.uint8 and data.n_features == 3
        is_photograph &= not self.view.is_y_up and bool(np.all(data.encoding.gain == 1))
        self.picture = shown / 255 if is_photograph else _stretched(shown)
        if len(bands) == 1:
            self.picture *= _LIGHTEST_GREY
        self.title = _title(model, bands)

    @property
    def height(self) -> float:
        """Inches, for two maps in a figure 12 inches wide."""
        return float(np.clip(4.9 * height_by_width(self.view), 2.6, 7) + 0.9)

    def draw(self, left: Any, right: Any) -> None:
        view, is_valid = self.view, self.view.labels >= 0
        scene = np.broadcast_to(np.nan_to_num(self.picture), (*is_valid.shape, 3))
        for ax, colors, is_shown, title in (
            (left, scene, np.isfinite(self.picture).all(axis=-1), self.title),
            (right, self.colors[view.labels], is_valid, "Classes"),
        ):
            show(ax, np.round(255 * np.dstack([colors, is_shown])).astype(np.uint8), view)
            ax.set_title(literal(", ".join(filter(None, [title, view.caption]))))
        right.set_ylabel(None)
        right.tick_params(labelleft=False)
        class_legend(right, np.bincount(view.labels[is_valid], minlength=len(self.colors)))


def _title(model: FittedRows, bands: list[int]) -> str:
    names, date = [feature_names(model)[band] for band in bands], ""
    timeline = timeline_of(model)
    if (
        timeline
        and all(timeline.bands[bands])
        and (timeline.times[bands] == timeline.times[bands[0]]).all()
    ):
        names = timeline.bands[bands].tolist()
        date = f", {np.datetime_as_string(timeline.times[bands[0]], 'auto')}"
    kind = "RGB" if len(bands) == 3 else "grey"
    return f"Scene ({kind}: {', '.join(shortened(names, _LONGEST_NAME))}){date}"


def _usual_bands(model: FittedRows, coverage: np.ndarray) -> list[int]:
    """`coverage` is how many of the pixels have each feature."""
    timeline, wavelengths = timeline_of(model), wavelengths_of(model)
    if timeline is None or not coverage[timeline.is_dated].any():
        # Any band with most of the pixels will do, for the sake of true colour.
        found = np.union1d(best_covered(coverage, 3), np.flatnonzero(coverage > coverage.max() / 2))
        names = [model.titles[j] for j in found]
        return found[
            _by_colour(names, None if wavelengths is None else wavelengths[found])
        ].tolist()
    coverage = coverage * timeline.is_dated
    if len(set(timeline.bands[timeline.is_dated])) == 1:  # clear dates from all over the period
        found = best_covered(coverage, 3)
        found = found[np.argsort(timeline.times[found])]
        spread = len(found) * np.array([1, 3, 5]) // 6
        return found[spread if len(found) >= 3 else [coverage[found].argmax()]].tolist()
    _, dates = np.unique(timeline.times, return_inverse=True)
    clearest = np.bincount(dates, coverage).argmax()
    found = np.flatnonzero((dates == clearest) & (coverage > 0))
    return found[_by_colour(timeline.bands[found].tolist(), None)].tolist()


def _by_colour(names: Sequence[str], wavelengths: np.ndarray | None) -> list[int]:
    folded, n_bands = [name.casefold() for name in names], len(names)
    if {"red", "green", "blue"} <= set(folded):
        return [folded.index(name) for name in ("red", "green", "blue")]
    if wavelengths is not None:
        misses = np.abs(np.subtract.outer(_TRUE_COLOR, wavelengths))
        if misses.min(axis=1).max() < _MOST_COLOR_MISS:
            return list(misses.argmin(axis=1))
    if n_bands <= 3:
        return [0, 1, 2] if n_bands == 3 else [0]
    if n_bands <= _MOST_MULTISPECTRAL:
        return [2, 1, 0]  # satellites number their bands from blue
    return [n_bands // 4, n_bands // 7, n_bands // 11]  # over 400–2500 nm: infrared, red, green


def _chosen_bands(model: FittedRows, rgb: Any) -> list[int]:
    wanted = [rgb] if np.ndim(rgb) == 0 else list(rgb)
    if len(wanted) not in (1, 3):
        raise ValueError(f"rgb must be three bands, or one for grey, got {rgb!r}")
    return [chosen_features(model, [band])[0] for band in wanted]


def _stretched(bands: np.ndarray) -> np.ndarray:
    valid = bands[np.isfinite(bands).all(axis=-1)]
    if not len(valid):
        return bands
    low, high = np.percentile(valid, _STRETCH_PERCENTILES, axis=0)
    is_flat = low == high
    low, high = np.where(is_flat, [valid.min(axis=0), valid.max(axis=0)], [low, high])
    levels = np.divide(bands - low, high - low, out=np.full_like(bands, 0.5), where=high > low)
    # Clouds take most of the range, and would leave the ground black: lift a dark median.
    median = np.clip(np.median(levels[np.isfinite(bands)]), 0.1, 0.35)
    return levels.clip(0, 1) ** (np.log(0.35) / np.log(median))


def show(ax: Any, rgba: np.ndarray, view: View) -> None:
    ys, xs = _edges(view.y), _edges(view.x)
    if _is_even(ys) and _is_even(xs):
        # Blending neighbours would make colours that belong to no class.
        extent = (xs[0], xs[-1], ys[-1], ys[0])
        ax.imshow(rgba, extent=extent, origin="upper", interpolation="nearest")
    else:
        ax.pcolormesh(xs, ys, rgba, rasterized=True)
    ax.set_xlim(xs.min(), xs.max())
    ax.set_ylim(sorted(ys[[0, -1]], reverse=not view.is_y_up))
    shape = height_by_width(view)
    ax.set_aspect(shape * np.ptp(xs) / np.ptp(ys))
    ax.set(xlabel=_axis_label(view.x), ylabel=_axis_label(view.y))
    ax.grid(visible=False)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params(labelsize="small")
    for axis, centres, most in ((ax.xaxis, view.x, 5 / shape), (ax.yaxis, view.y, 8 * shape)):
        most = int(np.clip(most, 1, 6))
        if centres.dtype.kind == "f":
            axis.set_major_locator(matplotlib("ticker").MaxNLocator(most, min_n_ticks=1))
        else:
            whole_ticks(axis, most)


def height_by_width(view: View) -> float:
    """The map's true shape, unless that is a sliver."""
    shape = np.ptp(_edges(view.y)) / np.ptp(_edges(view.x))
    if "latitude" in _axis_label(view.y).lower() or str(view.y.name).lower() == "lat":
        shape /= max(np.cos(np.radians(float(view.y.mean()))), 0.1)
    return float(np.clip(shape, 1 / _MOST_ELONGATION, _MOST_ELONGATION))


def _edges(centres: xr.DataArray) -> np.ndarray:
    values = centres.to_numpy().astype(np.float64)
    if len(values) == 1:
        return values + np.array([-0.5, 0.5])
    values = np.pad(values, 1, "reflect", reflect_type="odd")
    return (values[:-1] + values[1:]) / 2


def _is_even(edges: np.ndarray) -> bool:
    even, step = np.linspace(edges[0], edges[-1], len(edges), retstep=True)
    return bool(np.abs(edges - even).max() < 0.1 * abs(step))


def _axis_label(centres: xr.DataArray) -> str:
    name = centres.attrs.get("standard_name")
    name = name if name in ("latitude", "longitude") else centres.name
    units = str(centres.attrs.get("units", ""))
    units = "°" if units.startswith("degree") else {"metre": "m"}.get(units, units)
    return literal(f"{name} ({units})" if units else name)
