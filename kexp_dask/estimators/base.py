"""What all clusterings of rows share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning

from kexp_dask._messages import INPUT, ArgumentError, arg, warn
from kexp_dask.engine.checkpoint import Checkpoint
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.fit import Fit, fit
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.spatial.rims import Neighbourhood
from kexp_dask.engine.start.calibration import Calibration, NoValidRowsError
from kexp_dask.engine.units import Frame, Logarithm
from kexp_dask.estimators.catalogue import METHOD_OF
from kexp_dask.estimators.docstrings import with_shared_parts
from kexp_dask.estimators.predicting import RowModel
from kexp_dask.estimators.validation import cluster_count, settings_from, window_width
from kexp_dask.estimators.warm_start import WarmStarting, bound_to_init, model_in
from kexp_dask.inputs import misreadings
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.matching import recipe_to_keep
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Input
from kexp_dask.io.legend import Legend
from kexp_dask.io.storage.documents import finite_array, plain
from kexp_dask.io.storage.locations import Location
from kexp_dask.io.write.palette import plain_legend
from kexp_dask.methods.base import Method

# These change how long a fit runs and what it shows, so a checkpoint resumes under other values.
_FREE_AT_RESUME = ("cache", "max_iter", "smooth", "verbose")

# Fill values such as -3.4e38 and 9.97e36 lie above this, and hardly any measurement does.
_LIKELY_NODATA = 1e30


class Clusterer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, RowModel, WarmStarting
):
    """A subclass lists its parameters, builds its method, and names its own results."""

    n_clusters: int
    init: "str | ArrayLike | Clusterer"
    scale: str | None
    checkpoint: Location | None
    quick: bool = False  # Older pickles lack it.
    _fit: Fit
    _fit_parameters: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = with_shared_parts(cls.__doc__ or "")

    @abstractmethod
    def _method(self, n_clusters: int, n_features: int) -> Method:
        """The method for the estimator's own parameters, which this checks."""

    @abstractmethod
    def _publish(self, predictor: Predictor) -> None:
        """Set the estimator's own fitted attributes."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters.

        Parameters
        ----------
        X : array, DataFrame, DataArray, Dataset or path
            Rows and their features, in memory or lazy, in any real dtype.
        y : ignored
        sample_weight : array with one value for each row, optional
        """
        self._fit_rows(X, sample_weight, smooths_now=not self.quick)
        return self

    def _fit_rows(self, X: Any, sample_weight: Any, smooths_now: bool) -> Input:
        """Return the rows that were fitted."""
        data = self._read_for_fit(X)
        data = self._with_gaps_as_asked(replace(data, known_grid=data.grid))
        try:
            data = self._fit_to(data, sample_weight, smooths_now)
        except NoValidRowsError as error:
            if model_in(self.get_params()):
                raise
            data = misreadings.without_empty_features(data, error, self.get_params())
            data = self._fit_to(data, sample_weight, smooths_now)
        for problem in self._problems():
            warn(problem, ConvergenceWarning, stacklevel=3)
        return data

    def _read_for_fit(self, X: Any, request: Request | None = None) -> Input:
        if (model := model_in(self.get_params())) is None:
            return as_input(X, self.feature_dim, request)
        if self.nodata is None and model.nodata is not None:
            warn(
                f"The model in {arg('init')} has {arg('nodata', model.nodata)}, but this fit has "
                f"none, and takes such values for data. Pass it again if {INPUT} holds them."
            )
        request = replace(request or Request(), nodata=self.nodata)
        expected = replace(model._expected(), is_start=True)
        data = expected.read(X, self.feature_dim, request)
        return replace(data, recipe=model._recipe | data.recipe)

    def _plan(self, n_features: int) -> tuple[Settings, Method, dict[str, Any]]:
        """The parameters, checked; and as they are to be stored."""
        given = bound_to_init(METHOD_OF[self._stored_name()], self.get_params())
        model, stored = model_in(given), self._plain_parameters()
        if model:
            stored |= plain({name: given[name] for name in ("n_clusters", "scale")})
            given["init"] = model._fit.predictor
        settings = settings_from(given, n_features)
        method = self._method(settings.n_clusters, n_features)
        if model and method.model_shapes != model._fit.predictor.method.model_shapes:
            raise ArgumentError(f"{arg('n_components')} must be that of the model in {arg('init')}")
        return settings, method, stored

    def _fit_to(self, data: Input, sample_weight: Any, smooths_now: bool) -> Input:
        """Return the data, in the form that is quickest to read once more."""
        settings, method, parameters = self._plan(data.n_features)
        window = self._window(data, window_width(self.smooth))
        checkpoint = None
        if self.checkpoint is not None:
            binding = {k: v for k, v in parameters.items() if k not in _FREE_AT_RESUME}
            checkpoint = Checkpoint(self.checkpoint, {"estimator": self._stored_name()} | binding)

        setups = []

        def inspect(setup: Calibration) -> None:
            setups.append(setup)
            misreadings.warn_of_fill(data, setup.found.sample.values, setup.unseen)
            misreadings.warn_of_gaps(data, setup.found.share_with_gaps, setup.unseen)

        source = data.weighted_source(sample_weight)
        settings = replace(settings, keeps_labels=window is None)
        result, labels, cached = fit(source, method, settings, checkpoint, self._report, inspect)
        (setup,) = setups
        result = result._replace(predictor=result.predictor.with_limits(setup.sample))
        self._adopt(result, parameters, source.n_rows - int(result.counts.sum()), data.names)
        sample = setup.found.sample.values
        self._recipe = recipe_to_keep(data, setup.unseen.tolist())
        self._range = misreadings.fitted_range(data, sample)
        self._warn_of_centres(data, setup, settings.scale is None and not method.scale_free)
        self._label_fitted(data, source, cached, labels, smooths_now)
        if cached is None:
            return data
        return replace(
            data, values=cached.values, feature_axis=data.layout.ndim, usable=cached.usable
        )

    def _warn_of_centres(self, data: Input, setup: Calibration, depends_on_units: bool) -> None:
        misreadings.warn_of_guesses(data, self._predictor.absences(setup.sample) & ~setup.unseen)
        if depends_on_units:
            misreadings.warn_of_dominance(data, setup.found.sample.values, self.cluster_centers_)

    def _label_fitted(
        self, data: Input, source: Source, cached: Source | None, labels: Any, smooths_now: bool
    ) -> None:
        """`labels` are any that the fit has kept."""
        window = self._window(data, window_width(self.smooth))
        if window and smooths_now:
            self._report("smoothing the map")
            labels = self._await_totals(cached or source, window, ["labels"]).kept_labels()
            self._settle()
        elif window or self._is_quick:
            source = data.source() if source.weights is None else source
            labels = self._await_totals(source, window, ["labels"]).arrays["labels"]
        # Labels must line up with chunks of unknown length too.
        elif np.isnan(data.values.size):
            labels = None
        labels = self._labels(data) if labels is None else source.in_own_chunks(labels)
        self.labels_ = data.wrap(labels, "labels")

    def transform(self, X: Any) -> Any:
        """The loss from each row to each centre, along a last axis; NaN for a skipped row."""
        data, predictor = self._matched(X), self._fit.predictor
        return data.wrap(predictor.result("losses", data.source()), "loss")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the objective on X, so that more is better."""
        source = self._matched(X).weighted_source(sample_weight)
        return -self._fit.predictor.summary(source).objective

    @property
    def _predictor(self) -> Predictor:
        return self._fit.predictor

    @property
    def _centers(self) -> np.ndarray:
        return self.cluster_centers_

    @property
    def _legend(self) -> Legend:
        return plain_legend(len(self.cluster_centers_))

    @property
    def _is_quick(self) -> bool:
        return bool(self._fit_parameters.get("quick"))

    @property
    def _late_totals(self) -> tuple[str, ...]:
        return ("counts_", "inertia_", "n_skipped_") if self._is_quick else ("counts_",)

    def _settle(self) -> None:
        if self._pending is not None:
            super()._settle()
            self._fit = self._fit._replace(counts=self.counts_, objective=self.inertia_)

    def _window(self, data: Input, smooth: int | None = None) -> Neighbourhood | None:
        width = window_width(self.smooth if smooth is None else smooth)
        if width > 1 and data.map_axes is not None:
            return Neighbourhood(width, data.map_axes)
        if width > 1 and smooth is not None:
            raise ArgumentError(
                f"{arg('smooth', smooth)} needs an image, but {INPUT} is a table: its rows have no "
                "neighbours"
            )
        return None

    def _problems(self) -> list[str]:
        problems = []
        if not self.converged_ and self._is_quick:
            problems.append(
                f"{type(self).__name__} did not converge on its sample; raise {arg('tol')}"
            )
        elif not self.converged_:
            problems.append(
                f"{type(self).__name__} did not converge in {arg('max_iter', self.n_iter_)} "
                f"passes; raise {arg('max_iter')} or {arg('tol')}"
            )
        if (n_found := np.count_nonzero(counts := self._fit.counts)) < len(counts):
            problems.append(
                f"Only {n_found} of {arg('n_clusters', len(counts))} clusters have members: "
                f"{INPUT} may have fewer distinct rows than that, or extreme outliers"
            )
        sizes = self.cluster_centers_, self._fit.predictor.frame.unit
        if max(np.abs(each).max() for each in sizes) > _LIKELY_NODATA:
            problems.append(
                f"{INPUT} has values above 1e30 in size. If they mark gaps, pass them as nodata"
            )
        return problems

    def _adopt(
        self, result: Fit, parameters: dict[str, Any], n_skipped: int, names: ArrayLike | None
    ) -> None:
        self._fit, self._fit_parameters = result, parameters
        self.__dict__.pop("_pending", None)
        self.cluster_centers_ = result.predictor.frame.to_input(result.predictor.params["centers"])
        self._n_features_out, self.n_features_in_ = self.cluster_centers_.shape
        self.counts_, self.inertia_ = result.counts, float(result.objective)
        self.n_iter_, self.converged_ = len(result.history), bool(result.converged)
        self.n_skipped_ = int(n_skipped)
        self.__dict__.pop("feature_names_in_", None)
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        self._publish(result.predictor)

    def _document(self) -> dict[str, Any]:
        predictor = self._fit.predictor
        origin, unit, dtype, log = predictor.frame
        reading = {
            k: v for k, v in self._plain_parameters().items() if k in ("nodata", "feature_dim")
        }
        # The first format has neither of these, so they are left out unless they have an effect.
        newer = {"smooth": window_width(self.smooth), "missing": self.missing}
        parameters = {k: v for k, v in self._fit_parameters.items() if k not in newer} | reading
        if not self._is_quick:
            parameters.pop("quick", None)
        parameters |= {name: value for name, value in newer.items() if value not in (1, "skip")}
        return {
            "parameters": parameters,
            "feature_names": getattr(self, "feature_names_in_", None),
            "frame": {"origin": origin, "unit": unit, "precision": dtype.name}
            | (log._asdict() if log else {}),
            "model": predictor.params,
            "range": self._range,
            **({} if predictor.limits is None else {"loss_limits": predictor.limits}),
            "results": {
                "counts": self.counts_,
                "inertia": self.inertia_,
                "converged": self.converged_,
                "n_skipped": self.n_skipped_,
                "sample_history": self._fit.sample_history,
                "history": self._fit.history,
            },
        }

    def _restore(self, document: dict[str, Any]) -> None:
        frame, results, names = document["frame"], document["results"], document["feature_names"]
        n_features = len(frame["unit"])
        sizes: dict[Any, Any] = {"K": cluster_count(self.n_clusters, n_features), "p": n_features}
        method = self._method(sizes["K"], n_features)
        params = {
            name: finite_array(document["model"][name], tuple(sizes.get(n, n) for n in shape), name)
            for name, shape in method.model_shapes.items()
        }
        origin, unit = (finite_array(frame[key], (n_features,), key) for key in ("origin", "unit"))
        if frame["precision"] not in ("float32", "float64") or not np.all(unit > 0):
            raise ValueError("its frame needs positive units, in float32 or float64")
        log = None
        if self.scale == "log":
            log = Logarithm(*(finite_array(frame[k], (n_features,), k) for k in Logarithm._fields))
        if log and not np.all(log.knee > 0):
            raise ValueError("its logarithm needs positive knees")
        window_width(self.smooth)
        if names is not None and len(names) != n_features:
            raise ValueError(f"it needs {n_features} feature names")
        if (limits := document.get("loss_limits")) is not None:
            limits = finite_array(limits, (sizes["K"],), "loss_limits")
        working = Frame(origin, unit, np.dtype(frame["precision"]), log)
        result = Fit(
            Predictor(method, params, working, limits),
            finite_array(results["counts"], (sizes["K"],), "counts").astype(np.int64),
            results["inertia"],
            results["converged"],
            tuple(map(tuple, results["sample_history"])),
            tuple(map(tuple, results["history"])),
        )
        self._adopt(result, document["parameters"], results["n_skipped"], names)
        if document.get("range") is not None:
            self._range = finite_array(document["range"], (2, n_features), "range")
