"""The loop that every method runs, on the sample and on all rows: summarise, merge, update."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError
from kexp_dask.engine.data.passes import Rows
from kexp_dask.engine.reseeding import farthest_rows
from kexp_dask.engine.shortcuts.momentum import Momentum
from kexp_dask.methods.base import Approach, Method, Overview, Params, Summary

_RESEED_ROUNDS = 10
MOST_SAMPLE_PASSES = 300
# A centre on a wild value rounds coarsely, which must not excuse the others.
_MOST_ROUNDING_SHIFT = 1e-6
# After this many, plain passes finish the fit: the sample's noise cannot keep it from ending.
_LEAPS = 16

# Per pass: the objective per row, and the squared centre shift in the units of `tol`.
History = tuple[tuple[float, float], ...]
Leap = Callable[[], Params]


class Ending(Enum):
    """Where a loop ends, once a pass has moved the centres by no more than `tol`."""

    ROUGH = auto()  # on that update, without waiting for the other parameters
    UPDATED = auto()  # on that update, once the others have settled too
    MEASURED = auto()  # on what the pass measured: the update would take one more to measure


@dataclass(frozen=True)
class State:
    """All that the loop needs in order to go on."""

    params: Params
    reseeds_left: int = _RESEED_ROUNDS
    leaps_left: int = _LEAPS
    # Where `params` were reached by looking ahead: the plain update, which needs no trust.
    fallback: Params | None = None
    converged: bool = False
    history: History = ()
    objective: float = 0.0  # of the last pass
    # Set once the last pass is known to have measured `params` themselves.
    counts: np.ndarray | None = None

    def after_pass(self, summary: Summary, shift: float, params: Params) -> "State":
        history = (*self.history, (summary.objective / int(summary.counts.sum()), shift))
        return replace(
            self, params=params, fallback=None, history=history, objective=summary.objective
        )

    def after_leap(self, params: Params) -> "State":
        return replace(self, params=params, fallback=self.params, leaps_left=self.leaps_left - 1)

    def after_failed_leap(self) -> "State":
        """The pass is spent, and the fit stands where it stood before the leap."""
        assert self.fallback is not None
        history = (*self.history, self.history[-1])
        return replace(self, params=self.fallback, fallback=None, history=history, leaps_left=0)


@dataclass(frozen=True)
class Loop:
    method: Method
    rows: Rows
    data: Overview
    tol: float
    # Clusters are kept sorted by this function of their centres, unless it is None.
    order_by: Callable[[np.ndarray], np.ndarray] | None = None
    ending: Ending = Ending.UPDATED
    # Makes the pass in place of `measure`, and gives a leap from the update that follows it.
    look_ahead: Callable[[State], tuple[Summary, Leap]] | None = None
    has_momentum: bool = False  # which needs the clusters to keep their order
    watch: Callable[[State], None] | None = None

    def run(self, state: State, max_passes: int) -> Iterator[State]:
        momentum, ahead = Momentum(self.method), state
        while not state.converged and len(state.history) < max_passes:
            measured, state = ahead.params, self._advance(ahead)
            if self.watch:
                self.watch(state)
            yield state
            is_carried = self.has_momentum and state.reseeds_left == ahead.reseeds_left
            ahead = (
                replace(state, params=momentum.carry(measured, state.params))
                if is_carried
                else state
            )

    def converge(self, params: Params) -> State:
        return deque(self.run(State(params), MOST_SAMPLE_PASSES), maxlen=1).pop()

    def measure(self, params: Params) -> Summary:
        return finite(self.rows.reduce(partial(self.method.summarise, params), self.method.merge))

    def in_order(self, params: Params) -> Params:
        if self.order_by is None:
            return params
        order = np.argsort(self.order_by(params["centers"]), kind="stable")
        return params | {name: params[name][order] for name in self.method.per_cluster}

    @cached_property
    def unit(self) -> np.ndarray:
        """The length, along each feature, in which distances between centres are measured."""
        overall = np.sqrt(np.mean(self.data.spread**2)) or 1.0
        if self.method.scale_free:
            return np.where(self.data.spread > 0, self.data.spread, overall)
        return np.full(len(self.data.spread), overall)

    def shift(self, old: Params, new: Params) -> float:
        return float(np.sum(((new["centers"] - old["centers"]) / self.unit) ** 2))

    def _advance(self, state: State) -> State:
        old = state.params
        look_ahead = self.look_ahead if state.leaps_left else None
        summary, leap = look_ahead(state) if look_ahead else (self.measure(old), None)
        must_descend = self.method.approach is Approach.DESCENDING
        if state.fallback and must_descend and summary.objective > state.objective:
            return state.after_failed_leap()

        new = self.method.update(old, summary)
        empty = (summary.counts == 0) | (summary.weights == 0)
        if state.reseeds_left and empty.any():
            if reseeded := self._reseed(new, empty):
                state = replace(state, reseeds_left=state.reseeds_left - 1)
                return state.after_pass(summary, self.shift(old, reseeded), self.in_order(reseeded))
            state = replace(state, reseeds_left=0)

        shift = self.shift(old, new)
        state = state.after_pass(summary, shift, self.in_order(new))
        if shift > max(self.tol, self._rounding_shift(old)):
            return state.after_leap(self.in_order(leap())) if leap and not empty.any() else state
        if not (self.ending is Ending.ROUGH or self.method.settled(old, new, summary, self.tol)):
            return state
        if self.ending is Ending.MEASURED:
            return replace(state, converged=True, params=old, counts=summary.counts)
        return replace(state, converged=True)

    def _rounding_shift(self, params: Params) -> float:
        """The shift that rounding alone can cause, so that tol = 0 ends too."""
        sizes = np.sum((params["centers"] / self.unit) ** 2 + 1)
        return min(float((2 * np.finfo(self.rows.dtype).eps) ** 2 * sizes), _MOST_ROUNDING_SHIFT)

    def _reseed(self, params: Params, empty: np.ndarray) -> Params | None:
        """Move the empty clusters to rows that sit on no centre, if there are any."""
        centers = params["centers"].copy()
        found = farthest_rows(self.rows, centers[~empty], self.unit, int(empty.sum()))
        centers[np.flatnonzero(empty)[: len(found)]] = found
        return params | {"centers": centers} if len(found) else None


def finite(summary: Summary) -> Summary:
    if not np.isfinite(summary.objective):
        raise ArgumentError(
            f"{INPUT} has values so large that their loss overflows. If they mark missing data, "
            "give them as nodata; otherwise pass float64 data"
        )
    return summary
