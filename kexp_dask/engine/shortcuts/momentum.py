"""Longer steps along a flat valley: each goes on by a part of the one before, while they agree.

This is Nesterov's scheme with restarts. It only proposes parameters for the next step on a sample,
so the fixed points are the method's own.
"""

import numpy as np

from kexp_dask.methods.base import Method, Params

_MOST_CARRIED = 0.7


class Momentum:
    def __init__(self, method: Method) -> None:
        self._method, self._streak = method, 0
        self._previous: Params | None = None

    def carry(self, measured: Params, new: Params) -> Params:
        """`new` is the update that followed from `measured`."""
        previous, self._previous = self._previous or new, new
        step, stride = (new["centers"] - each["centers"] for each in (measured, previous))
        self._streak = self._streak + 1 if np.sum(step * stride) > 0 else 0
        share = min(self._streak / (self._streak + 3), _MOST_CARRIED)
        ahead = new | {k: new[k] + share * (new[k] - previous[k]) for k in self._method.carried}
        return ahead if self._method.admits(ahead) else new
