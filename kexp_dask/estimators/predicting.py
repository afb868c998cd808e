"""What all models of rows share: reading new data as the fit did, and labelling it."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.engine.spatial.rims import Neighbourhood
from kexp_dask.estimators.totals import LateTotals
from kexp_dask.estimators.validation import choice
from kexp_dask.inputs import misreadings
from kexp_dask.inputs.matching import Expected
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Input


class RowModel(LateTotals):
    n_features_in_: int
    nodata: ArrayLike | None
    feature_dim: str | int | None
    # Older pickles lack these two.
    smooth: int | None = None
    missing: str = "skip"
    # (2, features): where nearly all of the fitted rows lay. Older models do not know.
    _range: np.ndarray | None = None

    @property
    @abstractmethod
    def _centers(self) -> np.ndarray:
        """Of each class, in the input's units."""

    @abstractmethod
    def _window(self, data: Input, smooth: int | None = None) -> Neighbourhood | None:
        """The pixels that have a say in each one's label."""

    def predict(
        self,
        X: Any,
        smooth: int | None = None,
        *,
        by_position: bool = False,
        skip_misfits: bool = False,
    ) -> Any:
        """The cluster or class of each row, or -1: lazy for lazy input, and xarray for xarray.

        Parameters
        ----------
        X : array, DataFrame, DataArray, Dataset or path
            Where both it and the model name their features, they are found by name.
        smooth : int, optional
            The odd width of a window of pixels that helps to decide each one; 0 or 1 for none.
            By default an image is smoothed as the estimator's own `smooth` says. A table never is.
        by_position : bool, default=False
            Take the features in their order, whatever their names.
        skip_misfits : bool, default=False
            Give -1 to the rows that fit no cluster: those whose loss is beyond that of 99% of
            their cluster's fitted members. If a fifth are such, there is a warning either way.
        """
        data = self._judged(self._matched(X, by_position=by_position), skip_misfits)
        return self._wrapped(data, self._labels(data, smooth), "labels")

    def _matched(self, X: Any, request: Request | None = None, by_position: bool = False) -> Input:
        """X with the model's features, in the model's order."""
        request = replace(request or Request(), nodata=self.nodata)
        data = self._expected().read(X, self.feature_dim, request, by_position)
        data = self._with_gaps_as_asked(data)
        if self._range is None:
            return data
        return replace(data, watch=misreadings.RangeWatch(self._range, data.encoding, data.names))

    def _judged(self, data: Input, skip_misfits: bool) -> Input:
        if skip_misfits and self._predictor.limits is None:
            raise ArgumentError(
                f"{arg('skip_misfits')} needs the losses of the fit, which this model lacks: it "
                "comes from a release before 0.3, or from too few rows. Fit it again."
            )
        return replace(data, judge=partial(self._predictor.judged, skip=skip_misfits))

    def _expected(self) -> Expected:
        check_is_fitted(self)
        names = tuple(getattr(self, "feature_names_in_", ()))
        is_large = bool(np.abs(self._centers).max() > 1)
        return Expected(self.n_features_in_, names, self._recipe, type(self).__name__, is_large)

    def _with_gaps_as_asked(self, data: Input) -> Input:
        is_partial = choice("missing", self.missing, ("skip", "partial")) == "partial"
        return replace(data.with_nodata(self.nodata), is_partial=is_partial)

    def _labels(self, data: Input, smooth: int | None = None) -> da.Array:
        return self._predictor.labels(data.source(), self._window(data, smooth))

    def _wrapped(self, data: Input, result: da.Array, name: str) -> Any:
        """As the same kind of thing as X, with the classes' names where that can hold them."""
        wrapped, legend = data.wrap(result, name), self._legend
        if not (legend.names and hasattr(wrapped, "dims")):
            return wrapped
        if name == "membership":
            return wrapped.assign_coords({wrapped.dims[-1]: legend.in_use})
        return wrapped.assign_attrs(legend.as_attributes()) if name == "labels" else wrapped
