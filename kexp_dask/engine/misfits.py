"""Rows that fit no cluster: their loss is beyond that of nearly all of their cluster's members."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import dask
import numpy as np
from dask.task_spec import Task

from kexp_dask._messages import INPUT, arg, warn
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.ledger import Index
from kexp_dask.engine.tally import Tally
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_empty
from kexp_dask.methods.base import Method, Params

_LEVEL = 0.99
_MOST_SAMPLE_ROWS, _LEAST_ROWS, _LEAST_MEMBERS = 2**16, 100, 10
# A cluster fits its own few members better than it does others like them.
_SLACK_ROWS = 10
# Rounding moves no row by this share of the centres' range.
_NUDGE = 1e-3
_TABLE_VALUES = 2**19
# Another part of a fitted scene seldom has this share of misfits.
_ALARMING_SHARE, _LEAST_MISFITS = 0.2, 10
# Of more rows than the first, up to one in the second is counted.
_COUNTED_ROWS, _LONGEST_STEP = 2**14, 127


def loss_limits(method: Method, params: Params, sample: Tiles) -> np.ndarray | None:
    """For each cluster, the loss that 99% of its members stay within. None for too few rows."""
    sample, centers = sample.leading(_MOST_SAMPLE_ROWS), params["centers"]
    is_valid = sample.weights > 0
    if is_valid.sum() < max(_LEAST_ROWS, _LEAST_MEMBERS * len(centers)):
        return None
    # A row with few features says little of what whole ones may have.
    present = np.mean(~np.isnan(sample.values), axis=1)
    is_kept = is_valid & (present >= np.median(present[is_valid]))
    labels, losses = (each[is_kept] for each in _own_losses(method, params, sample))
    floors, least = (
        _loss_to_own(method, params, points.astype(sample.values.dtype))
        for points in (centers, centers + _NUDGE * np.ptp(centers, axis=0))
    )
    with np.errstate(over="ignore", invalid="ignore"):
        excess = np.maximum(losses - floors[labels], 0) / present[is_kept]
        common, reaches = np.quantile(excess, _LEVEL, method="higher"), []
        for own in (excess[labels == k] for k in range(len(centers))):
            reach = np.quantile(own, _LEVEL, method="higher") if len(own) else 0
            reach = reach if len(own) >= _LEAST_ROWS else max(reach, common)
            reaches.append(reach * (1 + _SLACK_ROWS / max(len(own), _LEAST_MEMBERS)))
        limits = np.maximum(floors + reaches, least)
    return limits if np.isfinite(limits).all() else None


@dataclass(frozen=True)
class Judge:
    """Of the rows of one source."""

    method: Method
    params: Params
    limits: np.ndarray
    packing: Packing
    shape: tuple[int, ...]  # of the rows
    skips: bool

    def warn_now(self, source: Source) -> None:
        """For rows in memory, which need no scheduler."""
        reads = source.reads
        counts = {
            ("kexp-misfits", n): Task(None, self._count, r) for n, r in enumerate(reads.tasks)
        }
        self._warning(*np.sum(dask.get(reads.graph | counts, list(counts)), axis=0))

    def skipping(self, reads: dict[Index, Task]) -> dict[Index, Task]:
        """Reads that leave the misfits out, if that is wanted."""
        if not self.skips:
            return reads
        return {index: Task(None, self._without_misfits, read) for index, read in reads.items()}

    def watching(self, reads: dict[Index, Task]) -> dict[Index, Task]:
        """The same, with any warning once all have run."""
        tally = Tally.start(len(reads), self._warning)
        counted = (Task(None, self._counted, tally, *pair) for pair in enumerate(reads.values()))
        return self.skipping(dict(zip(reads, counted, strict=True)))

    @property
    def _warning(self) -> Callable[[int, int], None]:
        return partial(_warn, self.skips, len(self.shape) > 1)

    def _counted(self, tally: Tally, number: int, chunk: Chunk) -> Chunk:
        tally.add(number, self._count(chunk))
        return chunk

    def _count(self, chunk: Chunk) -> tuple[int, int]:
        if chunk.is_blank or not chunk.n_rows:
            return 0, 0
        is_valid, is_misfit = self._verdicts(_every_nth(chunk, self.shape))
        return int(is_valid.sum()), int(is_misfit.sum())

    def _without_misfits(self, chunk: Chunk) -> Chunk:
        if chunk.is_blank:
            return chunk
        is_valid, is_misfit = self._verdicts(chunk)
        return chunk._replace(usable=(is_valid & ~is_misfit).reshape(chunk.values.shape[:-1]))

    def _verdicts(self, chunk: Chunk) -> np.ndarray:
        """(2, rows): which are valid, and which are misfits."""
        parts = [np.empty((2, 0), bool)]
        for tiles in self.packing.slabs([chunk]):
            labels, losses = _own_losses(self.method, self.params, tiles)
            is_valid = tiles.weights >= 0
            is_misfit = is_valid & ~(losses <= self.limits[labels])
            parts.append(np.stack([is_valid.ravel(), is_misfit.ravel()]))
        return np.concatenate(parts, axis=1)[:, : chunk.n_rows]


def _warn(skips: bool, is_map: bool, n_valid: int, n_misfits: int) -> None:
    if n_misfits < max(_ALARMING_SHARE * n_valid, _LEAST_MISFITS):
        return
    outcome = (
        "They are left unclassed, and the rest may be wrong too."
        if skips
        else "Their labels mean little, whatever the confidence. Fit this data itself, or pass "
        f"{arg('skip_misfits', True)} to leave them unclassed."
    )
    causes = "haze, another season" if is_map else "another population"
    warn(
        f"About {n_misfits / n_valid:.0%} of the {'pixels' if is_map else 'rows'} of {INPUT} fit "
        f"none of the model's clusters, against {1 - _LEVEL:.0%} at the fit, as with {causes} or "
        f"other units. {outcome}"
    )


def _every_nth(chunk: Chunk, shape: tuple[int, ...]) -> Chunk:
    """By their place in the whole, so the same rows in any chunking. All, if that is unknown."""
    n_rows = math.prod(shape)
    if not n_rows >= 2 * _COUNTED_ROWS:
        return chunk
    step = min(n_rows // _COUNTED_ROWS, _LONGEST_STEP)
    while math.gcd(step, math.prod(shape[1:])) > 1:  # or it would keep to some columns
        step += 1
    *outer, width = chunk.values.shape[:-1]
    lines = np.indices((*outer, 1)).reshape(len(shape), -1)
    firsts = np.ravel_multi_index(tuple(lines + np.array(chunk.corner)[:, None]), shape)
    columns = -firsts[:, None] % step + np.arange(0, width, step)
    is_inside = columns < width
    return chunk.at((*lines[:-1, np.nonzero(is_inside)[0]], columns[is_inside]))


def _own_losses(method: Method, params: Params, slab: Tiles) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster, and its loss to that. A gap adds what the centre's own value would."""
    labels, losses = np.empty(slab.weights.shape, np.intp), np.empty(slab.weights.shape)
    for part, tiles in _in_parts(slab, len(params["centers"])):
        (labels[part],) = method.labels(params, [tiles], tiles.values.dtype)
        losses[part] = _loss_to(method, params, tiles, labels[part])
        if tiles.gaps:
            centers = Tiles(aligned_empty(tiles.values.shape, tiles.values.dtype), tiles.weights)
            centers.values[...] = params["centers"][labels[part]].swapaxes(1, 2)
            losses[part] += _loss_to(method, params, centers, labels[part])
            np.copyto(centers.values, np.nan, where=np.isnan(tiles.values))
            losses[part] -= _loss_to(method, params, type(tiles)(*centers), labels[part])
    return labels, losses


def _loss_to_own(method: Method, params: Params, points: np.ndarray) -> np.ndarray:
    """From the k-th point to the k-th centre."""
    slab, index = Tiles.allocate(len(points), points.shape[1], points.dtype), np.arange(len(points))
    slab.values[index // ROWS, :, index % ROWS] = points
    labels = np.resize(index, slab.weights.shape)
    parts = [_loss_to(method, params, t, labels[part]) for part, t in _in_parts(slab, len(points))]
    return np.concatenate(parts).ravel()[index].astype(np.float64)


def _loss_to(method: Method, params: Params, tiles: Tiles, labels: np.ndarray) -> np.ndarray:
    (table,) = method.losses(params, [tiles], tiles.values.dtype)
    return np.take_along_axis(table, labels[:, None], axis=1)[:, 0]


def _in_parts(slab: Tiles, n_clusters: int) -> Iterator[tuple[slice, Tiles]]:
    """So that a table of losses stays small."""
    size = max(_TABLE_VALUES // (n_clusters * ROWS), 1)
    for part in (slice(at, at + size) for at in range(0, len(slab.values), size)):
        yield part, type(slab)(slab.values[part], slab.weights[part])
