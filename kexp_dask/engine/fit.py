"""A whole fit: survey the rows, search on the sample, then pass over all rows until converged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.blocks import Blocks
from kexp_dask.engine.checkpoint import Checkpoint, Fingerprint, Saved
from kexp_dask.engine.chunks import Chunk
from kexp_dask.engine.lookahead import Lookahead
from kexp_dask.engine.loop import History, Loop, State
from kexp_dask.engine.passes import AllRows, SampleRows
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.search import search
from kexp_dask.engine.source import Source
from kexp_dask.engine.survey import Moments, Survey, survey
from kexp_dask.engine.units import Encoding, Frame, float32_suffices
from kexp_dask.kernels.simd import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method

_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER, _SAMPLE_BYTES = 2**16, 2**12, 2**26
# Where full passes are dear, a sample up to this many times larger saves some of them.
_ROWS_PER_SAMPLE_ROW, _MOST_GROWTH = 64, 4
# Rows enough to judge the precision that the data needs, and where its bulk lies.
_PROBE_ROWS = 1024
# The sample is converged this much more tightly if it holds every row, or the method creeps.
_POLISH = 100


@dataclass(frozen=True)
class Settings:
    n_clusters: int
    init: str | np.ndarray  # an array is in the input's units
    n_init: int | None
    sample_size: int | None
    max_iter: int
    tol: float
    scale: str | None
    cache: bool | str
    seed: int


class Fit(NamedTuple):
    predictor: Predictor
    counts: np.ndarray
    objective: float
    converged: bool
    sample_history: History
    history: History
    mean_weight: float = 1.0  # of the sample's rows


def auto_sample_size(n_clusters: int, source: Source) -> int:
    wanted = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER * n_clusters)
    wanted = min(max(source.n_rows // _ROWS_PER_SAMPLE_ROW, wanted), _MOST_GROWTH * wanted)
    return max(min(wanted, _SAMPLE_BYTES // (8 * source.n_features)), 8 * n_clusters)


def fit(
    source: Source,
    method: Method,
    settings: Settings,
    checkpoint: Checkpoint | None,
    report: Callable[[str], None],
) -> Fit:
    saved = checkpoint.load() if checkpoint else None
    if saved:
        settings = replace(settings, seed=saved.seed, sample_size=saved.sample_size)
    blocks = Blocks(source)
    report(f"sampling {source.n_rows:,} rows")
    with blocks.caching(settings.cache):
        size = settings.sample_size or auto_sample_size(settings.n_clusters, source)
        moments = settings.scale is not None or checkpoint is not None
        found = survey(blocks, size, settings.seed, moments=moments)
        drawn = found.sample.values
        _check_enough_rows(source, len(drawn), settings.n_clusters)
        is_whole = len(drawn) < size
        if not (moments or is_whole) and np.all(drawn == drawn[0], axis=0).any():
            # Methods ignore a constant feature, so make sure that it is one.
            found = survey(blocks, size, settings.seed, moments=True)

        frame = _choose_frame(source, found, method, settings)
        weights = found.sample.weights
        mean_weight = 1.0 if weights is None else float(weights.mean())
        # Methods compare weights with numbers of rows, so small weights are scaled up.
        weight_unit = min(mean_weight, 1.0)
        packing = frame.packing(source.encoding, frame.dtype, weight_unit)
        sample = packing.whole(Chunk(drawn, weights=weights))
        spread = _spread(sample, found.moments, packing.factor)
        on_sample = Loop(method, SampleRows(sample), spread, settings.tol, order_by=frame.unit)
        loop = _full_loop(on_sample, AllRows(blocks, packing), is_whole, settings)

        if checkpoint and saved:
            checkpoint.check_data(saved, Fingerprint.of(source, found))
            start, sample_history = saved.state, saved.sample_history
            report(f"resuming after pass {len(start.history)}")
        else:
            report(f"starting from a sample of {len(drawn):,} rows")
            start, sample_history = _start(on_sample, sample, is_whole, frame, settings)
            if checkpoint:
                fingerprint = Fingerprint.of(source, found)
                saved = Saved(settings.seed, size, fingerprint, start, sample_history)
                checkpoint.save(saved)

        state = start
        for state in loop.run(start, settings.max_iter):
            if checkpoint and saved:
                checkpoint.save(saved._replace(state=state))
            objective, shift = state.history[-1]
            report(f"pass {len(state.history)}: loss per row {objective:.6g}, shift {shift:.2g}")

        params, counts, objective = state.fallback or state.params, state.counts, state.objective
        if counts is None:
            report("measuring the final centres")
            counts, _, objective, _ = loop.measure(params)

    kept = {name: params[name] for name in method.model_shapes}
    predictor = Predictor(method, kept, frame)
    return Fit(
        predictor,
        counts,
        objective * weight_unit,
        state.converged,
        sample_history,
        state.history,
        mean_weight,
    )


def _check_enough_rows(source: Source, n_valid: int, n_clusters: int) -> None:
    if n_valid == 0:
        reasons = "a NaN, an infinity, a masked value or a nodata value"
        reasons += "" if source.weights is None else ", or a sample_weight of zero"
        raise ValueError(f"X has no valid rows: each of its {source.n_rows:,} has {reasons}")
    if n_valid < n_clusters:
        raise ValueError(
            f"X has fewer valid rows than clusters: n_samples={n_valid}, n_clusters={n_clusters}"
        )


def _choose_frame(source: Source, found: Survey, method: Method, settings: Settings) -> Frame:
    origin, unit = scaling(source.encoding, found, settings.scale)
    stored = found.sample.values[:_PROBE_ROWS].astype(np.float64)
    working = (source.encoding.decode(stored) - origin) / unit
    is_float32 = (
        source.least_precision == np.float32
        and not method.needs_float64(settings.n_clusters)
        and float32_suffices(stored)
        and float32_suffices(working)
    )
    return Frame(origin, unit, np.dtype(np.float32 if is_float32 else np.float64))


def scaling(encoding: Encoding, found: Survey, scale: str | None) -> tuple[np.ndarray, np.ndarray]:
    if scale is None or (moments := found.moments) is None:
        return np.zeros_like(encoding.gain), np.ones_like(encoding.gain)
    ends = encoding.decode(np.stack([moments.low, moments.high]))
    if scale == "standard":
        origin = encoding.decode(moments.mean)
        unit = moments.spread * np.abs(encoding.gain)
    else:
        origin, unit = ends.min(axis=0), np.ptp(ends, axis=0)
    is_constant = moments.low == moments.high
    return np.where(is_constant, ends[0], origin), np.where(is_constant, 1, unit)


def _full_loop(on_sample: Loop, rows: AllRows, is_whole: bool, settings: Settings) -> Loop:
    loop = replace(on_sample, rows=rows)
    if isinstance(settings.init, np.ndarray):
        return replace(loop, order_by=None, end_measured=loop.method.ends_measured)
    return replace(
        loop,
        order_by=None if loop.method.fixes_order else loop.order_by,
        end_measured=True,
        look_ahead=None if is_whole else Lookahead(on_sample),
    )


def _spread(sample: Tiles, moments: Moments | None, factor: np.ndarray) -> np.ndarray:
    """The sample's standard deviations, or the data's for a feature that is constant in it."""
    weights = np.maximum(sample.weights, 0).astype(np.float64)
    weights /= weights.sum()
    offsets = np.subtract(sample.values, sample.values[0, :, :1], dtype=np.float64)
    offsets -= np.einsum("tji,ti->j", offsets, weights)[:, None]
    spread = np.sqrt(np.einsum("tji,tji,ti->j", offsets, offsets, weights))
    # A few wild values must not loosen the stopping rule for all the rest.
    leading = sample.rows(np.flatnonzero(sample.weights[: _PROBE_ROWS // ROWS] > 0))
    bulk = np.quantile(leading, 0.99, 0, method="higher") - np.quantile(
        leading, 0.01, 0, method="lower"
    )
    spread = np.where(bulk > 0, np.minimum(spread, bulk), spread)
    return spread if moments is None else np.where(spread > 0, spread, moments.spread * abs(factor))


def _start(
    on_sample: Loop, sample: Tiles, is_whole: bool, frame: Frame, settings: Settings
) -> tuple[State, History]:
    """The state from which the full passes begin, and the history of reaching it."""
    method, init = on_sample.method, settings.init
    if isinstance(init, np.ndarray):
        return State(method.start(frame.to_working(init), on_sample.spread)), ()
    params = search(on_sample, sample, settings.n_clusters, init, settings.n_init, settings.seed)
    best = replace(
        on_sample,
        tol=settings.tol / (_POLISH if is_whole or method.creeps else 1),
        order_by=None if method.fixes_order else on_sample.order_by,
    ).converge(params)
    return State(method.leave_sample(best.params)), best.history
