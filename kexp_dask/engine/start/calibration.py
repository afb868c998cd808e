"""What a fit settles before it iterates: its sample, its working units and their precision."""

from typing import NamedTuple

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError, arg
from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.start.scaling import needs_moments, scaled_frame
from kexp_dask.engine.start.survey import Moments, Survey, survey
from kexp_dask.engine.units import Frame, float32_suffices
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method
from kexp_dask.methods.grain import usual_steps

_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER, _SAMPLE_BYTES = 2**16, 2**12, 2**26
_AMPLE_ROWS_PER_CLUSTER = 2**11
# Where full passes are dear, a sample up to this many times larger saves some of them.
_ROWS_PER_SAMPLE_ROW, _MOST_GROWTH = 64, 4
# Rows enough to judge the precision that the data needs, and where its bulk lies.
_PROBE_ROWS = 1024
_STEP_ROWS = 4096
KEEP_GAPS = "To class a row by the features that it has, pass missing='partial'."


class NoValidRowsError(ArgumentError):
    """Every row has a gap."""


class Calibration(NamedTuple):
    sample_size: int  # asked for
    found: Survey  # with any gaps filled
    frame: Frame
    packing: Packing
    sample: Tiles  # with its gaps
    spread: np.ndarray
    mean_weight: float
    unseen: np.ndarray  # which features no row has

    @property
    def is_whole(self) -> bool:
        """Whether the sample holds every valid row."""
        return len(self.found.sample.values) < self.sample_size

    def steps(self) -> np.ndarray:
        """How far apart each feature's values lie, in working units."""
        part = self.sample.leading(_STEP_ROWS)
        rows = self.frame.to_input(part.rows(np.flatnonzero(part.weights > 0)))
        return self.frame.steps(usual_steps(rows))


def ample_rows(n_clusters: int) -> int:
    """A fit of so many rows is nearly as good as one of all."""
    return max(_SAMPLE_ROWS, _AMPLE_ROWS_PER_CLUSTER * n_clusters)


def auto_sample_size(n_clusters: int, source: Source, quick: bool = False) -> int:
    wanted = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER * n_clusters)
    wanted = min(max(source.n_rows // _ROWS_PER_SAMPLE_ROW, wanted), _MOST_GROWTH * wanted)
    wanted = ample_rows(n_clusters) if quick else wanted
    return max(min(wanted, _SAMPLE_BYTES // (8 * source.n_features)), 8 * n_clusters)


def calibrate(blocks: Blocks, method: Method, settings: Settings, *, moments: bool) -> Calibration:
    source = blocks.source
    size = settings.sample_size or auto_sample_size(settings.n_clusters, source, settings.quick)
    found = survey(blocks, size, settings.seed, moments=moments or needs_moments(settings.scale))
    _, drawn, weights = found.sample
    _check_enough_rows(source, found, settings.n_clusters)
    found = found.without_gaps(source.encoding)
    is_constant = np.all(found.sample.values == found.sample.values[0], axis=0)
    if (
        found.moments is None
        and is_constant.any()
        and (len(drawn) == size or source.encoding.is_partial)
    ):
        # Methods ignore a constant feature, so make sure that it is one.
        found = survey(blocks, size, settings.seed, moments=True).without_gaps(source.encoding)
    unseen = found.moments.weight == 0 if found.moments else np.zeros(source.n_features, bool)

    frame = _choose_frame(source, found, method, settings)
    mean_weight = 1.0 if weights is None else float(weights.mean())
    # Methods compare weights with numbers of rows, so small weights are scaled up.
    packing = frame.packing(source.encoding, frame.dtype, weight_unit=min(mean_weight, 1.0))
    sample = packing.whole(Chunk(drawn, weights=weights))
    filled = packing.whole(Chunk(found.sample.values, weights=weights)) if sample.gaps else sample
    spread = _spread(filled, found.moments, packing.factor)
    return Calibration(size, found, frame, packing, sample, spread, mean_weight, unseen)


def _check_enough_rows(source: Source, found: Survey, n_clusters: int) -> None:
    n_valid, advice = len(found.sample.values), f". {KEEP_GAPS}" * (found.share_with_gaps > 0)
    if n_valid == 0:
        reasons = "a NaN, an infinity, a masked value or a nodata value"
        reasons += " in every feature" * source.encoding.is_partial
        reasons += "" if source.weights is None else ", or a sample_weight of zero"
        raise NoValidRowsError(
            f"{INPUT} has no valid rows: each of its {source.n_rows:,} has {reasons}{advice}"
        )
    if n_valid < n_clusters:
        raise ArgumentError(
            f"{INPUT} has fewer valid rows than clusters: n_samples={n_valid}, "
            f"{arg('n_clusters', n_clusters)}" + advice
        )


def _choose_frame(source: Source, found: Survey, method: Method, settings: Settings) -> Frame:
    if isinstance(settings.init, Predictor):
        frame = settings.init.frame._replace(dtype=np.dtype(np.float64))
    else:
        frame = scaled_frame(source.encoding, found, settings.scale)
    stored = found.sample.values[:_PROBE_ROWS].astype(np.float64)
    working = frame.to_working(source.encoding.decode(stored))
    is_float32 = (
        source.least_precision == np.float32
        and not method.needs_float64(settings.n_clusters)
        and float32_suffices(stored)
        and float32_suffices(working)
    )
    return frame._replace(dtype=np.dtype(np.float32)) if is_float32 else frame


def _spread(sample: Tiles, moments: Moments | None, factor: np.ndarray) -> np.ndarray:
    """The sample's standard deviations, or the data's for a feature that is constant in it."""
    weights = np.maximum(sample.weights, 0).astype(np.float64)
    weights /= weights.sum()
    offsets = np.subtract(sample.values, sample.values[0, :, :1], dtype=np.float64)
    offsets -= np.einsum("tji,ti->j", offsets, weights)[:, None]
    spread = np.sqrt(np.einsum("tji,tji,ti->j", offsets, offsets, weights))
    # A few wild values must not loosen the stopping rule for all the rest.
    leading = sample.rows(np.flatnonzero(sample.weights[: _PROBE_ROWS // ROWS] > 0))
    top = np.quantile(leading, 0.99, axis=0, method="higher")
    bulk = top - np.quantile(leading, 0.01, axis=0, method="lower")
    spread = np.where(bulk > 0, np.minimum(spread, bulk), spread)
    return spread if moments is None else np.where(spread > 0, spread, moments.spread * abs(factor))
