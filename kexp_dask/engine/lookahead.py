"""Between full passes, let the sample do the creeping that would take many of them.

A full pass says exactly what all rows make of one set of parameters. The sample says, cheaply,
how that summary changes as the parameters move. Iterating on the sum of the two heads for the
fixed point of all rows, not for the sample's own: it is a control variate. Only a full pass can
declare convergence, so the estimate affects how soon a fit ends and not what that means.
"""

from dataclasses import dataclass

import numpy as np

from kexp_dask.engine.loop import Loop
from kexp_dask.methods.base import Params, Summary

_MOST_STEPS = 100
# With fewer rows of a cluster than this, the sample is no guide to it.
_LEAST_ROWS = 16
# The estimate is trusted until a cluster's weight has changed by this factor.
_TRUSTED_GROWTH = 1.5
# Stop this far inside tol, to leave room for the error of the estimate.
_MARGIN = 4


@dataclass(frozen=True)
class Lookahead:
    on_sample: Loop

    def __call__(self, measured: Params, summary: Summary, params: Params) -> Params:
        """Go on from `params`, the update that followed from the `summary` of `measured`."""
        loop, method = self.on_sample, self.on_sample.method
        before = loop.measure(measured)
        guided = (before.counts >= _LEAST_ROWS) & (before.weights > 0)
        before = before._replace(weights=np.where(guided, before.weights, 1))
        for _ in range(_MOST_STEPS if guided.any() else 0):
            after = loop.measure(params)
            after = after._replace(weights=np.where(guided, after.weights, 1))
            growth = after.weights / before.weights
            if np.any((growth > _TRUSTED_GROWTH) | (growth < 1 / _TRUSTED_GROWTH)):
                break
            estimate = method.extrapolate(params, summary, before, after)
            if estimate is None:
                break
            previous, params = params, method.update(params, estimate)
            for name in method.per_cluster:
                params[name] = np.where(guided, params[name].T, previous[name].T).T
            if loop.shift(previous, params) <= loop.tol / _MARGIN:
                break
        return method.leave_sample(params)
