"""A whole fit: survey the rows, search on the sample, then pass over all rows until converged."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from kexp_dask._messages import MANY_PASSES
from kexp_dask.engine.checkpoint import Checkpoint, Fingerprint, Saved
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.kept_labels import KeptLabels
from kexp_dask.engine.data.passes import AllRows, SampleRows
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.lookahead import Lookahead
from kexp_dask.engine.loop import Ending, History, Loop
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.shortcuts.contested import Contest, drawn_share
from kexp_dask.engine.start.calibration import Calibration, calibrate
from kexp_dask.engine.start.search import overview_of
from kexp_dask.engine.start.settling import keeps_order, starting_state
from kexp_dask.methods.base import Approach, Likelihood, Method


class Fit(NamedTuple):
    predictor: Predictor
    counts: np.ndarray  # of the sample alone in a quick fit, as is the objective
    objective: float
    converged: bool
    sample_history: History
    history: History
    mean_weight: float = 1.0  # of the sample's rows


def fit(
    source: Source,
    method: Method,
    settings: Settings,
    checkpoint: Checkpoint | None,
    report: Callable[[str], None],
    inspect: Callable[[Calibration], None],
) -> tuple[Fit, da.Array | None, Source | None]:
    """The fit, and whatever spares reading the source again: its labels, or else its cache.

    `inspect` is shown the sample first.
    """
    saved = checkpoint.load() if checkpoint else None
    if saved:
        settings = replace(settings, seed=saved.seed, sample_size=saved.sample_size)
    blocks = Blocks(source)
    report(f"sampling {source.n_rows:,} rows")
    with blocks.caching(False if settings.quick else settings.cache) as is_here:
        setup = calibrate(blocks, method, settings, moments=checkpoint is not None)
        inspect(setup)
        data = overview_of(setup.sample, setup.spread, settings.n_clusters)
        data = data._replace(steps=setup.steps()) if isinstance(method, Likelihood) else data
        on_sample = Loop(
            method,
            SampleRows.shared(setup.sample, settings.n_clusters),
            data,
            settings.tol,
            setup.frame.brightness,
        )
        kept = KeptLabels(settings.n_clusters) if is_here and settings.keeps_labels else None
        rows = AllRows(blocks, setup.packing, kept)
        loop = _full_loop(on_sample, rows, setup, settings)

        if checkpoint and saved:
            checkpoint.check_data(saved, Fingerprint.of(source, setup.found))
            start, sample_history = saved.state, saved.sample_history
            report(f"resuming after pass {len(start.history)}")
        else:
            report(f"starting from a sample of {len(setup.found.sample.values):,} rows")
            start, sample_history = starting_state(on_sample, setup, settings, report)
            if checkpoint:
                fingerprint = Fingerprint.of(source, setup.found)
                saved = Saved(settings.seed, setup.sample_size, fingerprint, start, sample_history)
                checkpoint.save(saved)

        state = start
        for state in loop.run(start, 0 if settings.quick else settings.max_iter):
            if checkpoint and saved:
                checkpoint.save(saved._replace(state=state))
            objective, shift = state.history[-1]
            report(f"pass {len(state.history)}: loss per row {objective:.6g}, shift {shift:.2g}")
            if len(state.history) == MANY_PASSES and not state.converged:
                report("this is taking many passes: a quick fit would make none")

        params, counts, objective = state.fallback or state.params, state.counts, state.objective
        if counts is None:
            if not settings.quick:
                report("measuring the final centres")
            summary = (on_sample if settings.quick else replace(loop, rows=rows)).measure(params)
            counts, objective = summary.counts, summary.objective
        is_wanted = is_here and not (settings.keeps_labels or source.in_memory)
        cached = source.holding(blocks.reduce(list, operator.add)) if is_wanted else None

    model = {name: params[name] for name in method.model_shapes}
    predictor = Predictor(method, model, setup.frame)
    result = Fit(
        predictor,
        counts,
        objective * setup.packing.weight_unit,
        state.converged,
        sample_history,
        state.history,
        setup.mean_weight,
    )
    return result, kept.array(source) if kept else None, cached


def _full_loop(on_sample: Loop, rows: AllRows, setup: Calibration, settings: Settings) -> Loop:
    loop = replace(on_sample, rows=rows)
    if isinstance(settings.init, np.ndarray):
        must_measure = loop.method.approach is Approach.DESCENDING
        ending = Ending.MEASURED if must_measure else Ending.UPDATED
        # One more pass is to come, whose labels are the ones to keep.
        return replace(loop, rows=replace(rows, kept=None), order_by=None, ending=ending)
    contest = None
    if loop.method.has_margins and settings.n_clusters > 1 and not setup.packing.is_partial:
        contest = Contest(rows, setup.sample, drawn_share(setup.found.sample), settings.seed)
    return replace(
        loop,
        order_by=None if keeps_order(loop.method, settings) else loop.order_by,
        ending=Ending.MEASURED,
        look_ahead=None if setup.is_whole else Lookahead(loop, setup.sample, contest),
    )
