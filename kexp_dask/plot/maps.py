"""The class map beside the scene."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.inputs.rows import Input
from kexp_dask.plot.canvas import (
    class_colors_of,
    class_legend,
    figure_of,
    literal,
    matplotlib,
    panels,
    whole_ticks,
)
from kexp_dask.plot.pictures import Rgb, chosen_bands, stretched, title_of, usual_bands
from kexp_dask.plot.view import View, labels_on_rows, view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ELONGATION = 10
_LIGHTEST_GREY = 0.9  # white would pass for nodata


def class_map(
    model: Any,
    X: Any,
    labels: Any = None,
    *,
    rgb: Rgb = None,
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
        self, model: FittedRows, data: Input, labels: Any, rgb: Rgb = None, time: Any = None
    ) -> None:
        bands = None if rgb is None else chosen_bands(model, rgb)
        self.view, pixels = view_of(model, data, time, labels)
        if bands is None:
            coverage = np.ones(model.n_features)
            if data.is_partial:
                coverage = np.isfinite(pixels).sum(axis=(0, 1)).compute()
            bands = usual_bands(model, coverage)
        shown = pixels[..., bands].compute()
        self.colors, self.legend = class_colors_of(model.legend), model.legend
        is_photograph = data.values.dtype == np.uint8 and data.n_features == 3
        is_photograph &= not self.view.is_y_up and bool(np.all(data.encoding.gain == 1))
        self.picture = shown / 255 if is_photograph else stretched(shown)
        if len(bands) == 1:
            self.picture *= _LIGHTEST_GREY
        self.title = title_of(model, bands)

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
        class_legend(
            right, np.bincount(view.labels[is_valid], minlength=len(self.colors)), self.legend
        )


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
