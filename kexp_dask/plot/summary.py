"""One figure that sums up a fit."""

import re
from typing import TYPE_CHECKING, Any

from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.inputs.rows import Input
from kexp_dask.plot.canvas import new_figure
from kexp_dask.plot.centres import HEIGHT_RATIOS, draw_signatures, has_asymmetry
from kexp_dask.plot.features import feature_names, wavelengths_of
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
    fitted = FittedRows(model)
    data = fitted.read(X)
    labels = None if labels is None else labels_on_rows(labels, data)
    figure: Any
    if is_scene(data):
        maps = Maps(fitted, data, labels)
        figure = new_figure(_WIDTH, maps.height + _CHARTS_HEIGHT)
        top, charts = figure.subfigures(2, height_ratios=(maps.height, _CHARTS_HEIGHT))
        maps.draw(*top.subplots(1, 2))
    else:
        figure = charts = new_figure(_WIDTH, _CHARTS_HEIGHT + 0.7)
    points = sample_points(fitted, data, labels=labels)
    layout = "AC;BC" if has_asymmetry(fitted) else "AC;AC"
    axes = charts.subplot_mosaic(layout, height_ratios=HEIGHT_RATIOS)
    draw_signatures(axes["A"], axes.get("B"), fitted, points, not _share_units(fitted, data))
    draw_scatter(axes["C"], fitted, points)
    if is_scene(data):
        axes["C"].get_legend().remove()
    return figure


def _share_units(model: FittedRows, data: Input) -> bool:
    """Bands do, as the columns of a table or the variables of a cube seldom do."""
    units, names = set(model.recipe.units), feature_names(model)
    if units or len(names) == 1 or data.feature_dim not in (None, "band"):
        return len(units) <= 1
    if wavelengths_of(model) is not None:
        return True
    if not is_scene(data):
        return False
    return all(re.search(r"\d$|^b\d|red|green|blue|ir$", name, re.IGNORECASE) for name in names)
