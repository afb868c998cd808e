"""What the workflow, plots and pictures may know of a model, beyond its public attributes."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from kexp_dask._messages import listing
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.labelling import Labelling
from kexp_dask.engine.ledger import Ledger
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.units import Encoding
from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.catalogue import METHOD_OF, NAMED
from kexp_dask.estimators.persistence import Storable
from kexp_dask.estimators.predicting import RowModel
from kexp_dask.estimators.validation import settings_from
from kexp_dask.geo.areas import Areas
from kexp_dask.inputs.bands import Bands
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.request import Request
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


class FittedRows(Fitted, Bands):
    """A clustering or a named map. Its classes are in the order of their values."""

    estimator: RowModel

    def __init__(self, estimator: RowModel) -> None:
        Fitted.__init__(self, estimator)
        self.centres: np.ndarray = estimator._centers
        self.n_clusters, n_features = self.centres.shape
        Bands.__init__(self, getattr(estimator, "feature_names_in_", None), n_features, self.recipe)
        self.predictor, self.legend = estimator._predictor, estimator._legend
        self.range, self.is_named = estimator._range, self.method == NAMED
        # The steps of `predict`.
        self.read, self.window = estimator._matched, estimator._window
        self.judged, self.labels = estimator._judged, estimator._labels
        self.wrapped = estimator._wrapped

    @classmethod
    def after_fit(cls, estimator: Clusterer, data: Input) -> tuple["FittedRows", Input]:
        """Fit it, but leave any smoothing to `labelling`. With the rows that were fitted."""
        data = estimator._fit_rows(data, None, smooths_now=False)
        return cls(estimator), data

    @classmethod
    def after_learning(cls, estimator: Any, scene: Any, colors: Any) -> "FittedRows":
        """The same for a named map, of a scene that is `Surveyed`."""
        estimator._learn(scene, colors)
        return cls(estimator)

    @property
    def reference_left_out(self) -> dict[str, int]:
        """Of a named map."""
        return self.estimator._lesson.left_out

    @property
    def awaits_labelling(self) -> bool:
        """Whether the fitted rows have yet to be counted."""
        return "counts_" not in vars(self.estimator)

    def labelling(
        self, data: Input, names: list[str], strides: tuple[int, ...], smooth: int | None
    ) -> Labelling:
        """One pass for several results. If the model awaits it, it gives the model's totals."""
        source, window = data.source(), self.window(data, smooth)
        ledger = Ledger(len(self.legend.colors), strides=strides)
        if data.grid and data.layout.ndim == 2 and not (areas := Areas.of(data.grid)).is_even:
            ledger = replace(ledger, areas=areas, is_turned=data.map_axes == (1, 0))
        if self.awaits_labelling:
            return self.estimator._await_totals(source, window, names, ledger)
        return self.predictor.labelling(source, window, names, ledger)

    def totals(self, labelling: Labelling) -> tuple[np.ndarray, int, np.ndarray | None]:
        """Each class's rows, those that were skipped, and any weight of each class's area."""
        (counts, n_skipped, _), ground = labelling.totals(), labelling.ground()
        in_use = self.legend.in_use
        return counts[in_use], n_skipped, None if ground is None else ground[in_use]

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """Those of the labels' classes, and -1 for -1."""
        values = np.array([-1, *self.legend.in_use])
        if (wrong := labels[~np.isin(labels, values)]).size:
            known = (
                f"one of {listing(values.tolist())}"
                if self.is_named
                else f"from -1 to {values[-1]}"
            )
            raise ValueError(f"labels must be integers {known}, got {wrong[0]:g}")
        return np.searchsorted(values, labels).astype(np.int32) - 1


class FittedClusters(FittedRows):
    estimator: Clusterer

    def __init__(self, estimator: Clusterer) -> None:
        super().__init__(estimator)
        if self.is_named:
            raise TypeError("This needs a model of clusters, and not a named map.")
        self.fit, self.fit_parameters = estimator._fit, estimator._fit_parameters

    def losses_between_centres(self) -> np.ndarray:
        """From each centre (down) to each (across)."""
        source = Source.of(self.centres, -1, Encoding.plain(self.n_features))
        return self.predictor.result("losses", source).compute(scheduler="synchronous")

    def unjudging(self) -> Clusterer:
        """A copy that does not look out for misfits."""
        estimator = copy.copy(self.estimator)
        estimator._fit = self.fit._replace(predictor=replace(self.predictor, limits=None))
        return estimator


def read_for_fit(estimator: Clusterer, X: Any, request: Request) -> Input:
    return estimator._read_for_fit(X, request)


def ready_to_fit(estimator: Clusterer, X: Any, ks: Iterable[int]) -> tuple[Input, Settings]:
    """X as a fit would read it, once the parameters are known to suit each number of clusters."""
    data = estimator._with_gaps_as_asked(as_input(X, estimator.feature_dim))
    settings = settings_from(estimator.get_params(), data.n_features)
    for k in ks:
        estimator._method(k, data.n_features)
    return data, settings
