"""From a model and its input to a job's outputs, with one pass over the rows for all of them."""

import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask._messages import LOG
from kexp_dask.engine.labelling import Labelling
from kexp_dask.estimators.fitted import FittedRows
from kexp_dask.geo.georeference import georeferenced
from kexp_dask.inputs.rows import Input
from kexp_dask.io.write.palette import plain_legend
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.sources import Opened

# A plot is drawn from this many pixels a side, unless its data would span fewer than the second.
_GLIMPSE_SIDE, _LEAST_SPAN = 1000, 400
_MOST_GLIMPSE_BYTES = 2**28
_TITLES = {"memberships": "membership"}


def deliver(
    source: Opened,
    model: FittedRows,
    data: Input,
    destinations: Destinations,
    smooth: int | None = None,
    labels: Any = None,
) -> Labelling:
    """`labels` are those of the fit, which may be at hand without a pass."""
    strides = _strides(data) if destinations.plot else ()
    labelling = model.labelling(data, destinations.results, strides, smooth)
    if labels is None or strides or len(labelling.arrays) > 1:
        lazy = replace(data, values=da.asarray(data.values))
        results = {
            k: model.wrapped(lazy, v, _TITLES.get(k, k)) for k, v in labelling.arrays.items()
        }
    else:
        results = {"labels": labels}
    if labels is None and destinations.output is None:
        LOG.info("counting the classes")
    destinations.write(source, model.legend, results)
    destinations.draw(
        lambda plot: plot.overview(model.estimator, *_shown(data, labelling, strides))
    )
    return labelling


def deliver_series(source: Opened, model: Any, labels: Any, destinations: Destinations) -> None:
    destinations.write(source, plain_legend(model.n_clusters), {"labels": labels})
    destinations.draw(lambda plot: plot.scedasis(model))


def _strides(data: Input) -> tuple[int, ...]:
    """For each axis of the rows, or none if the plot is to read for itself."""
    if data.grid is None or data.map_axes is None:
        return ()
    stride = math.ceil(max(data.grid.shape) / _GLIMPSE_SIDE)
    if data.values.nbytes / stride**2 > _MOST_GLIMPSE_BYTES:
        return ()
    return tuple(stride if axis in data.map_axes else 1 for axis in range(data.layout.ndim))


def _shown(data: Input, labelling: Labelling, strides: tuple[int, ...]) -> tuple[Input, Any]:
    """The rows to plot, and their labels if those are known."""
    if not strides:
        return data, None
    values, labels = labelling.glimpse()
    places = np.nonzero(labels >= 0)
    span = max(np.ptp(each) if len(each) else 0 for each in places)
    if max(strides) == 1:
        return replace(data, values=values, feature_axis=labels.ndim, usable=labels >= 0), labels
    if span < _LEAST_SPAN:
        return data, None
    whole = data.layout
    if data.grid and data.grid.is_rectilinear:
        whole = georeferenced(whole, data.grid)
    numbers = {dim: np.arange(n) for dim, n in whole.sizes.items() if dim not in whole.coords}
    template = whole.assign_coords(numbers)[tuple(slice(None, None, n) for n in strides)]
    rows = {"values": values, "feature_axis": labels.ndim, "usable": labels >= 0}
    return replace(data, **rows, template=template, known_grid=None), labels  # type: ignore[arg-type]
