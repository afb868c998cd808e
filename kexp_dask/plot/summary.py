"""One figure that sums up a fit."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from kexp_dask.plot.canvas import feature_names, new_figure
from kexp_dask.plot.centres import HEIGHT_RATIOS, draw_signatures
from kexp_dask.plot.maps import Maps
from kexp_dask.plot.points import draw_scatter
from kexp_dask.plot.sampling import sample_points
from kexp_dask.plot.view import is_scene, labels_on_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _CHARTS_HEIGHT = 12, 4.8


def overview(model: Any, X: Any, labels: Any = None) -> "Figure":
    """The signatures and the scatter plot and, for a scene, the class map above them.

    Parameters
    ----------
    model : fitted estimator
    X : array, DataFrame, DataArray, Dataset or path
    labels : array with one class for each row, optional
        Drawn in place of the model's own, which are computed for the rows shown alone.
    """
    data = model._matched(X)
    labels = None if labels is None else labels_on_rows(labels, data)
    figure: Any
    if is_scene(data):
        maps = Maps(model, data, labels)
        figure = new_figure(_WIDTH, maps.height + _CHARTS_HEIGHT)
        top, charts = figure.subfigures(2, height_ratios=(maps.height, _CHARTS_HEIGHT))
        maps.draw(*top.subplots(1, 2))
    else:
        figure = charts = new_figure(_WIDTH, _CHARTS_HEIGHT + 0.7)
    points = sample_points(model, data, labels=labels)
    axes = charts.subplot_mosaic("AC;BC", height_ratios=HEIGHT_RATIOS)
    standardize = not (is_scene(data) and _are_bands(feature_names(model)))
    draw_signatures(axes["A"], axes["B"], model, points, standardize)
    draw_scatter(axes["C"], model, points)
    if is_scene(data):
        axes["C"].get_legend().remove()
    return figure


def _are_bands(names: Sequence[str]) -> bool:
    """Bands share a unit, as the columns of a table or the variables of a cube seldom do."""
    return all(re.search(r"\d$|^b\d|red|green|blue|ir$", name, re.IGNORECASE) for name in names)
