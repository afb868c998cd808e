"""The totals of a quick fit or of a smoothed map, which come with the labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from kexp_dask.engine.data.source import Source
from kexp_dask.engine.fit import Fit
from kexp_dask.engine.labelling import Labelling
from kexp_dask.engine.ledger import Ledger
from kexp_dask.engine.spatial.smoothing import Neighbourhood
from kexp_dask.estimators.persistence import Storable

_TOTALS = ("counts_", "inertia_", "n_skipped_")


class LateTotals(Storable):
    """While a labelling is pending they are absent, and asking for one finishes it."""

    cluster_centers_: np.ndarray
    counts_: np.ndarray
    inertia_: float
    n_skipped_: int
    _fit: Fit
    _fit_parameters: dict[str, Any]
    _pending: Labelling | None = None

    def _await_totals(
        self,
        source: Source,
        window: Neighbourhood | None,
        names: list[str],
        ledger: Ledger | None = None,
    ) -> Labelling:
        """Label the fitted rows lazily, and leave the totals to that."""
        ledger = replace(ledger or Ledger(len(self.cluster_centers_)), has_objective=self._is_quick)
        self._pending = self._fit.predictor.labelling(source, window, names, ledger)
        for name in _TOTALS if self._is_quick else ("counts_",):
            self.__dict__.pop(name, None)
        return self._pending

    @property
    def _is_quick(self) -> bool:
        return bool(self._fit_parameters.get("quick"))

    def _settle(self) -> None:
        if self._pending is not None:
            self.counts_, self.n_skipped_, objective = self._pending.totals()
            self.inertia_ = objective if self._is_quick else self.inertia_
            self._fit = self._fit._replace(counts=self.counts_, objective=self.inertia_)
            del self._pending

    def __getattr__(self, name: str) -> Any:
        if name not in _TOTALS or self._pending is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._settle()
        return getattr(self, name)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__()
