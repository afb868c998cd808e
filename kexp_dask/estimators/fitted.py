"""What the workflow, plots and pictures may know of a model, beyond its public attributes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from kexp_dask.engine.settings import Settings
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.catalogue import METHOD_OF
from kexp_dask.estimators.persistence import Storable
from kexp_dask.estimators.validation import settings_from
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.rows import Input


class Fitted:
    """A fitted model of rows or of series."""

    def __init__(self, estimator: Storable) -> None:
        check_is_fitted(estimator)
        self.estimator = estimator
        self.method = METHOD_OF[estimator._stored_name()]
        self.recipe = estimator._recipe
        self.parameters = estimator._plain_parameters
        self.is_saved_in = estimator._is_saved_in


class FittedRows(Fitted):
    estimator: Clusterer

    def __init__(self, estimator: Clusterer) -> None:
        super().__init__(estimator)
        self.centres: np.ndarray = estimator.cluster_centers_
        self.n_clusters, self.n_features = self.centres.shape
        names = getattr(estimator, "feature_names_in_", range(1, self.n_features + 1))
        self.names = [str(name) for name in names]  # or numbers from 1
        self.fit, self.fit_parameters = estimator._fit, estimator._fit_parameters
        self.range = estimator._range
        # The steps of `predict`.
        self.read, self.window = estimator._matched, estimator._window
        self.labels = estimator._labels


def ready_to_fit(estimator: Clusterer, X: Any, ks: Iterable[int]) -> tuple[Input, Settings]:
    """X as a fit would read it, once the parameters are known to suit each number of clusters."""
    data = estimator._with_gaps_as_asked(as_input(X, estimator.feature_dim))
    settings = settings_from(estimator.get_params(), data.n_features)
    for k in ks:
        estimator._method(k, data.n_features)
    return data, settings
