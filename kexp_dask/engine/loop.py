"""The loop that every method runs, on the sample and on all rows: summarise, merge, update."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kexp_dask.engine.passes import Rows
from kexp_dask.engine.reseeding import farthest_rows
from kexp_dask.methods.base import Method, Params, Summary

_RESEED_ROUNDS = 10

# Per pass: the objective per row, and the squared centre shift in the units of `tol`.
History = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class State:
    """All that the loop needs in order to go on."""

    params: Params
    reseeds_left: int = _RESEED_ROUNDS
    converged: bool = False
    history: History = ()
    objective: float = 0.0  # of the last pass
    # Set once the last pass is known to have measured `params` themselves.
    counts: np.ndarray | None = None


@dataclass(frozen=True)
class Loop:
    method: Method
    rows: Rows
    spread: np.ndarray  # (p,) standard deviations
    tol: float
    # Clusters are kept sorted by the dot product of their centre with this, unless it is None.
    order_by: np.ndarray | None = None
    # Whether to end on the parameters that the last pass measured, and drop its update. That
    # update is within `tol`, and would take one more pass to measure.
    end_measured: bool = False

    def run(self, state: State, max_passes: int) -> Iterator[State]:
        while not state.converged and len(state.history) < max_passes:
            state = self._advance(state)
            yield state

    def converge(self, params: Params, max_passes: int) -> State:
        return deque(self.run(State(params), max_passes), maxlen=1).pop()

    def measure(self, params: Params) -> Summary:
        summary = self.rows.reduce(partial(self.method.summarise, params), self.method.merge)
        if not np.isfinite(summary.objective):
            raise ValueError(
                "X has values so large that their loss overflows. If they mark missing data, "
                "give them as nodata; otherwise pass float64 data or set scale"
            )
        return summary

    def in_order(self, params: Params) -> Params:
        if self.order_by is None:
            return params
        order = np.argsort((params["centers"] * self.order_by).sum(axis=1), kind="stable")
        return params | {name: params[name][order] for name in self.method.per_cluster}

    @property
    def unit(self) -> np.ndarray:
        """The length, along each feature, in which distances between centres are measured."""
        overall = np.sqrt(np.mean(self.spread**2)) or 1.0
        if self.method.scale_free:
            return np.where(self.spread > 0, self.spread, overall)
        return np.full(len(self.spread), overall)

    def _advance(self, state: State) -> State:
        old = state.params
        summary = self.measure(old)
        new = self.method.update(old, summary)
        reseeded = False
        if state.reseeds_left and not summary.weights.all():
            new, reseeded = self._reseed(new, summary.weights == 0)
            state = replace(state, reseeds_left=state.reseeds_left - 1 if reseeded else 0)

        unit = self.unit
        shift = float(np.sum(((new["centers"] - old["centers"]) / unit) ** 2))
        converged = (
            not reseeded
            and shift <= max(self.tol, self._rounding_shift(old["centers"] / unit))
            and self.method.settled(old, new, summary, self.tol)
        )
        history = (*state.history, (summary.objective / int(summary.counts.sum()), shift))
        state = replace(state, converged=converged, history=history, objective=summary.objective)
        if converged and self.end_measured:
            return replace(state, counts=summary.counts)
        return replace(state, params=self.in_order(new))

    def _rounding_shift(self, centers: np.ndarray) -> float:
        """The shift that rounding alone can cause, so that tol = 0 ends too."""
        return float((2 * np.finfo(self.rows.dtype).eps) ** 2 * np.sum(centers**2 + 1))

    def _reseed(self, params: Params, empty: np.ndarray) -> tuple[Params, bool]:
        centers = params["centers"].copy()
        found = farthest_rows(self.rows, centers[~empty], self.unit, int(empty.sum()))
        centers[np.flatnonzero(empty)[: len(found)]] = found
        return params | {"centers": centers}, len(found) > 0
