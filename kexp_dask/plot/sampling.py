"""A bounded sample of the rows, for plots of points."""

from typing import Any, NamedTuple, cast

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.start.survey import survey
from kexp_dask.estimators.fitted import FittedClusters, FittedRows
from kexp_dask.estimators.validation import integer
from kexp_dask.inputs.rows import Input

SAMPLE_SIZE = 5000
_MOST_VALUES = 2**24


class Points(NamedTuple):
    values: np.ndarray  # (rows, features), in the units of the centres, which also fill any gaps
    labels: np.ndarray
    gaps: np.ndarray  # like the values


def sample_points(
    model: FittedRows, data: Input, size: int = SAMPLE_SIZE, labels: Any = None
) -> Points:
    """A uniform sample of the valid rows, the same each time, with the model's or given labels."""
    size = min(integer("sample_size", size, 1), _MOST_VALUES // data.n_features)
    labels = model.labels(data) if labels is None and model.is_named else labels
    # Given labels travel with their rows as weights, where -1 becomes 0 and is never drawn.
    source = data.weighted_source(None if labels is None else labels + 1)
    sample = survey(Blocks(source), size, seed=0).sample
    if not len(sample.values):
        raise ArgumentError(f"{INPUT} has no valid rows to draw: each is missing or has no class.")
    gaps = data.encoding.gaps(sample.values)
    values = np.where(gaps, np.nan, data.encoding.decode(sample.values))
    if sample.weights is None:
        labels = for_points(model).predict(values)
    else:
        labels = model.positions(sample.weights - 1)
    return Points(np.where(gaps, model.centres[labels], values), labels, gaps)


def for_points(model: FittedRows) -> Any:
    """The model for plain (rows, features) arrays, in which no value stands for nodata."""
    return (
        FittedClusters(cast(Any, model.estimator))
        .unjudging()
        .set_params(nodata=None, feature_dim=-1)
    )
