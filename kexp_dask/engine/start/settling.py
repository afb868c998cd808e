"""Where the full passes begin: at given centres, at a model, or at the best fit of the sample."""

import time
from collections.abc import Callable
from dataclasses import replace

from kexp_dask.engine.data.passes import Halves, SampleRows
from kexp_dask.engine.loop import History, Loop, State
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.start.calibration import Calibration, ample_rows
from kexp_dask.engine.start.search import converge, search
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Approach, Method, Params

# The sample is converged this much more tightly if it holds every row, or the method creeps.
_POLISH = 100
# A model suits the rows unless their sample moves it this many times more than by chance.
_CHANCE = 25
_REPORT_SECONDS = 2


def keeps_order(method: Method, settings: Settings) -> bool:
    """Whether the user has a say in the clusters' numbers."""
    return method.fixes_order or not isinstance(settings.init, str)


def starting_state(
    loop: Loop, setup: Calibration, settings: Settings, report: Callable[[str], None]
) -> tuple[State, History]:
    """The state, and the history of reaching it. `loop` runs on the sample."""
    method, init, loop = loop.method, settings.init, replace(loop, watch=_Progress(report))
    if isinstance(init, str):
        params = search(
            loop, setup.sample, settings.n_clusters, init, settings.n_init, settings.seed
        )
        is_ready = False
    elif isinstance(init, Predictor):
        params = _resumed(loop, init.params)
        is_ready = not (settings.quick or setup.is_whole or _has_moved(loop, setup.sample, params))
    else:
        params = method.start(setup.frame.to_working(init), loop.data)
        if not settings.quick:
            return State(params), ()
        is_ready = False
    if is_ready:
        return State(method.leave_sample(params)), ()
    loop = replace(loop, order_by=None if keeps_order(method, settings) else loop.order_by)
    best = _settled(loop, setup, params)
    # A quick fit ends here. It has converged by `tol`, even if it was to be polished further.
    converged = settings.quick and (best.converged or best.history[-1][1] <= settings.tol)
    return State(method.leave_sample(best.params), converged=converged), best.history


def _settled(loop: Loop, setup: Calibration, params: Params) -> State:
    polished, n_clusters = replace(loop, tol=loop.tol / _POLISH), len(params["centers"])
    if setup.is_whole:
        return polished.converge(params)
    if loop.method.approach is not Approach.CREEPING:
        return converge(loop, setup.sample, params)
    # The long way along a flat valley needs no more rows than that.
    head = setup.sample.leading(ample_rows(n_clusters))
    first = converge(replace(polished, rows=SampleRows.shared(head, n_clusters)), head, params)
    if len(head.values) == len(setup.sample.values):
        return first
    last = converge(polished, setup.sample, first.params)
    return replace(last, history=first.history + last.history)


def _resumed(loop: Loop, model: Params) -> Params:
    """The model's parameters, with those that only a fit has as one step would leave them."""
    method = loop.method
    kept = {name: value for name, value in model.items() if name not in method.given}
    params = method.start(model["centers"], loop.data) | kept
    return method.update(params, loop.measure(params)) | kept


def _has_moved(loop: Loop, sample: Tiles, params: Params) -> bool:
    """The two halves of the sample differ by chance alone, twice as much as all of it errs."""
    summaries = Halves.of(sample, len(params["centers"])).summaries(loop.method, params)
    if not all(summary.weights.all() for summary in summaries):
        return True
    first, second, both = (loop.method.update(params, each) for each in summaries)
    return loop.shift(params, both) > _CHANCE * loop.shift(first, second) / 4


class _Progress:
    """Says now and then that the work on the sample goes on, also from several threads."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report, self._last, self._n_steps = report, time.monotonic(), 0

    def __call__(self, state: State) -> None:
        self._n_steps += 1
        if (now := time.monotonic()) > self._last + _REPORT_SECONDS:
            self._last, (objective, shift) = now, state.history[-1]
            loss = f"loss per row {objective:.6g}, shift {shift:.2g}"
            self._report(f"step {self._n_steps} on the sample: {loss}")
