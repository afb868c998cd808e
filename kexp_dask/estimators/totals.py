"""The totals of a quick fit, or of a smoothed or named map, which come with the labels."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from kexp_dask.engine.data.source import Source
from kexp_dask.engine.labelling import Labelling
from kexp_dask.engine.ledger import Ledger
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.spatial.rims import Neighbourhood
from kexp_dask.estimators.persistence import Storable
from kexp_dask.io.legend import Legend


class LateTotals(Storable):
    """While a labelling is pending they are absent, and asking for one finishes it."""

    counts_: np.ndarray
    n_skipped_: int
    _pending: Labelling | None = None

    @property
    @abstractmethod
    def _predictor(self) -> Predictor: ...

    @property
    @abstractmethod
    def _legend(self) -> Legend: ...

    @property
    @abstractmethod
    def _late_totals(self) -> tuple[str, ...]:
        """Those of `counts_`, `inertia_` and `n_skipped_` that the fit does not know."""

    def _await_totals(
        self,
        source: Source,
        window: Neighbourhood | None,
        names: list[str],
        ledger: Ledger | None = None,
    ) -> Labelling:
        """Label the fitted rows lazily, and leave the totals to that."""
        ledger = ledger or Ledger(len(self._legend.colors))
        ledger = replace(ledger, has_objective="inertia_" in self._late_totals)
        self._pending = self._predictor.labelling(source, window, names, ledger)
        for name in self._late_totals:
            self.__dict__.pop(name, None)
        return self._pending

    def _settle(self) -> None:
        if self._pending is not None:
            counts, self.n_skipped_, objective = self._pending.totals()
            self.counts_ = counts[self._legend.in_use]
            if "inertia_" in self._late_totals:
                self.inertia_ = objective
            del self._pending

    def __getattr__(self, name: str) -> Any:
        if self._pending is None or name.startswith("_") or name not in self._late_totals:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._settle()
        return getattr(self, name)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__()
