"""Between full passes, let a sample do the creeping that would take many of them.

A full pass says exactly what all rows make of one set of parameters. A sample says, cheaply, how
that summary changes as the parameters move. Iterating on the sum of the two heads for the fixed
point of all rows, not for the sample's own: it is a control variate. Only a full pass can declare
convergence, so the estimate affects how soon a fit ends and not what that means.

The estimate errs more the further it goes. Its two halves tell by how much, and a leap ends where
its steps are no longer larger than that. Where a uniform sample would end it early, the pass draws
a better one, of contested rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kexp_dask.engine.data.passes import Halves
from kexp_dask.engine.loop import Leap, Loop, State, finite
from kexp_dask.engine.shortcuts.contested import Contest
from kexp_dask.engine.shortcuts.momentum import Momentum
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Approach, Method, Params, Summary, coarse

# With fewer rows of a cluster than this in either half, the sample is no guide to it.
_LEAST_ROWS = 8
# The estimate is trusted until a cluster's weight has changed by this factor.
_TRUSTED_GROWTH = 1.5
# A fit that needs more passes than this draws contested rows, whatever its size.
_USUAL_PASSES = 4
_MOST_STEPS = 60
# A leap stops at this share of tol, or of its own error.
_OF_TOL, _OF_ERROR = 0.25, 0.5


@dataclass(frozen=True)
class Lookahead:
    loop: Loop  # on all rows
    sample: Tiles
    contest: Contest | None

    def __call__(self, state: State) -> tuple[Summary, Leap]:
        measured, method = state.params, self.loop.method
        is_slow = method.has_many(measured["centers"]) or method.approach is Approach.CREEPING
        if self.contest is None or not (is_slow or len(state.history) >= _USUAL_PASSES):
            summary = self.loop.measure(measured)
            return summary, partial(self._leap, None, measured, summary)
        summary, contested = self.contest.measure(method, measured)
        return finite(summary), lambda: self._leap(contested(), measured, summary)

    def _leap(self, rows: Halves | None, measured: Params, whole: Summary) -> Params:
        """Go on from the update that follows from the summary of all rows at `measured`."""
        loop, method = self.loop, self.loop.method
        rows = rows or Halves.of(self.sample, len(measured["centers"]))
        # A long leap magnifies the last bits of the sums, which depend on the chunking.
        sums = (
            coarse(s) if m is np.add else s for m, s in zip(method.mergers, whole.sums, strict=True)
        )
        whole = whole._replace(weights=coarse(whole.weights), sums=tuple(sums))
        estimate = _Estimate(method, whole, rows.summaries(method, measured))
        params = update = take_off = method.update(measured, whole)
        momentum = Momentum(method)
        for _ in range(_MOST_STEPS if estimate.guided.any() else 0):
            if (updates := estimate.updates(params, rows.summaries(method, params))) is None:
                break
            *halves, update = updates
            error = loop.shift(*halves) / 4
            if loop.shift(params, update) <= max(_OF_TOL * loop.tol, _OF_ERROR * error):
                break
            params = momentum.carry(params, update)
        return method.land(take_off, update)


class _Estimate:
    """What all rows would make of other parameters. Summaries are of each half, and of both."""

    def __init__(self, method: Method, whole: Summary, before: list[Summary]) -> None:
        self._method, self._whole = method, whole
        self.guided = np.all([(s.counts >= _LEAST_ROWS) & (s.weights > 0) for s in before], axis=0)
        self._before = [each._replace(weights=self._or(each.weights, 1)) for each in before]

    def updates(self, params: Params, after: list[Summary]) -> list[Params] | None:
        """None where it cannot be trusted."""
        updates = []
        for old, new in zip(self._before, after, strict=True):
            sums = tuple(map(self._or, new.sums, old.sums))
            new = new._replace(weights=self._or(new.weights, 1), sums=sums)
            growth = new.weights / old.weights
            if np.any((growth > _TRUSTED_GROWTH) | (growth < 1 / _TRUSTED_GROWTH)):
                return None
            if (estimate := self._method.extrapolate(params, self._whole, old, new)) is None:
                return None
            update = self._method.update(params, estimate)
            kept = {name: self._or(update[name], params[name]) for name in self._method.per_cluster}
            updates.append(update | kept)
        return updates

    def _or(self, of_guided: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(self.guided, of_guided.T, np.transpose(otherwise)).T
