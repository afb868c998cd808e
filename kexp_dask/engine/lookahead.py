"""Between full passes, let the sample do the creeping that would take many of them.

A full pass says exactly what all rows make of one set of parameters. The sample says, cheaply,
how that summary changes as the parameters move. Iterating on the sum of the two heads for the
fixed point of all rows, not for the sample's own: it is a control variate. Only a full pass can
declare convergence, so the estimate affects how soon a fit ends and not what that means.

With many clusters or features a uniform sample is too noisy for that, so the pass draws a better
one, of contested rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.loop import Leap, Loop, State, finite
from kexp_dask.engine.shortcuts.contested import Contest
from kexp_dask.methods.base import Params, Summary, coarse
from kexp_dask.methods.nearest import is_many

# With fewer rows of a cluster than this, the sample is no guide to it.
_LEAST_ROWS = 16
# The estimate is trusted until a cluster's weight has changed by this factor.
_TRUSTED_GROWTH = 1.5
# A fit that needs more passes than this draws contested rows, whatever its size.
_USUAL_PASSES = 4


class _Reach(NamedTuple):
    most_steps: int
    caution: int  # a leap stops at tol over this, to leave room for the error of the estimate


# Contested rows err less, but stand for the boundaries only where those were.
_ON_SAMPLE, _ON_CONTESTED = _Reach(100, 4), _Reach(40, 2)


@dataclass(frozen=True)
class Lookahead:
    on_sample: Loop
    on_all: Loop
    contest: Contest | None

    def __call__(self, state: State) -> tuple[Summary, Leap]:
        measured = state.params
        is_slow = is_many(*measured["centers"].shape) or len(state.history) >= _USUAL_PASSES
        if self.contest is None or not is_slow:
            summary = self.on_all.measure(measured)
            return summary, partial(_leap, self.on_sample, measured, summary, _ON_SAMPLE)
        summary, contested = self.contest.measure(self.on_all.method, measured)

        def leap(_: Params) -> Params:
            loop = replace(self.on_sample, rows=contested() or self.on_sample.rows)
            # A long leap magnifies the last bits of the sums, which depend on the chunking.
            whole = summary._replace(
                weights=coarse(summary.weights), sums=tuple(map(coarse, summary.sums))
            )
            return _leap(loop, measured, whole, _ON_CONTESTED, loop.method.update(measured, whole))

        return finite(summary), leap


def _leap(loop: Loop, measured: Params, summary: Summary, reach: _Reach, params: Params) -> Params:
    """Go on from `params`, the update that followed from the `summary` of `measured`."""
    method, take_off = loop.method, params
    before = loop.measure(measured)
    guided = (before.counts >= _LEAST_ROWS) & (before.weights > 0)
    before = before._replace(weights=np.where(guided, before.weights, 1))

    def of_guided(new: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.where(guided, new.T, otherwise.T).T

    for _ in range(reach.most_steps if guided.any() else 0):
        after = loop.measure(params)
        sums = tuple(map(of_guided, after.sums, before.sums))
        after = after._replace(weights=np.where(guided, after.weights, 1), sums=sums)
        growth = after.weights / before.weights
        if np.any((growth > _TRUSTED_GROWTH) | (growth < 1 / _TRUSTED_GROWTH)):
            break
        estimate = method.extrapolate(params, summary, before, after)
        if estimate is None:
            break
        previous, params = params, method.update(params, estimate)
        for name in method.per_cluster:
            params[name] = of_guided(params[name], previous[name])
        if loop.shift(previous, params) <= loop.tol / reach.caution:
            break
    return method.land(take_off, params)
