"""Estimators that say how sure each label is."""

from typing import Any

from kexp_dask.estimators.base import Clusterer
from kexp_dask.estimators.predicting import RowModel


class Probabilistic(RowModel):
    def predict_proba(
        self, X: Any, smooth: int | None = None, *, skip_misfits: bool = False
    ) -> Any:
        """Each row's memberships, along a last axis: they sum to 1, or are NaN if it is skipped.

        The largest is that of the label which `predict` gives with the same arguments.
        """
        data = self._judged(self._matched(X), skip_misfits)
        window = self._window(data, smooth)
        return self._wrapped(
            data, self._predictor.result("memberships", data.source(), window), "membership"
        )

    def predict_confidence(
        self, X: Any, smooth: int | None = None, *, skip_misfits: bool = False
    ) -> Any:
        """The membership of each row's own label, without holding those of the others."""
        data = self._judged(self._matched(X), skip_misfits)
        window = self._window(data, smooth)
        return self._wrapped(
            data, self._predictor.result("confidence", data.source(), window), "confidence"
        )


class ProbabilisticClusterer(Clusterer, Probabilistic):
    pass
