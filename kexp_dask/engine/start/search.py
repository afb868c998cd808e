"""The search for a good start, all of it on the sample: seeding and restarts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kexp_dask.engine.data.passes import CLUSTERS_FOR_SUMS, SampleRows
from kexp_dask.engine.data.threads import in_threads
from kexp_dask.engine.loop import Ending, Loop, State
from kexp_dask.engine.shortcuts.shortlists import WholeRows, converge_on_shortlists
from kexp_dask.engine.start.imputation import imputed
from kexp_dask.kernels.nearest.seeding import choose_seeds
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Overview, Params
from kexp_dask.methods.nearest import is_many

# Restarts run on a leading part of the sample. It holds 16 rows of a class with 0.1% of the data.
_RESTART_ROWS, _RESTART_ROWS_PER_CLUSTER = 2**14, 64
# n_init="auto" gives as many restarts as fit into this many row × feature × cluster steps per
# iteration, within the method's limit.
_RESTART_BUDGET, _LEAST_RESTARTS = 2**26, 4
# Restarts on a part of the sample need only be told apart, so they stop at this many times tol.
_ROUGHNESS, _ROUGHNESS_OF_MANY = 10, 100


@dataclass
class SampleSeeder:
    tiles: Tiles
    n_clusters: int
    init: str
    data: Overview
    unit: np.ndarray  # distances are measured in multiples of this
    rng: np.random.Generator

    def seeds(self) -> np.ndarray:
        if self.init == "random":
            weights = np.maximum(self.tiles.weights.ravel().astype(float), 0)
            chosen = self.rng.choice(len(weights), self.n_clusters, False, weights / weights.sum())
        else:
            draws = self.rng.random((self.n_clusters, 2 + int(np.log(self.n_clusters))))
            chosen = np.empty(self.n_clusters, np.intp)
            closest = np.ones_like(self.tiles.weights)
            choose_seeds(self._rescaled, self.tiles.weights, draws, closest, chosen)
        return self.tiles.rows(chosen)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        ranks = np.minimum(levels * len(self._sorted), len(self._sorted) - 1).astype(int)
        return np.take_along_axis(self._sorted, ranks, axis=0)

    @cached_property
    def _rescaled(self) -> np.ndarray:
        return self.tiles.values / self.unit.astype(self.tiles.values.dtype)[:, None]

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.tiles.rows(np.flatnonzero(self.tiles.weights > 0)), axis=0)


def search(
    loop: Loop, sample: Tiles, n_clusters: int, init: str, n_init: int | None, seed: int
) -> Params:
    """The best of several restarts, in canonical order, as a start for the method of `loop`."""
    method = loop.method
    part = _leading(sample, n_clusters)
    scout = replace(
        loop, method=method.restarts.scout or method, rows=SampleRows((part,)), order_by=None
    )
    settle: Callable[[Params], State] = scout.converge
    if len(part.values) < len(sample.values):
        roughness = _ROUGHNESS_OF_MANY if is_many(n_clusters, part.values.shape[1]) else _ROUGHNESS
        scout = replace(scout, tol=loop.tol * roughness, ending=Ending.ROUGH)
        settle = partial(converge, scout, part)
    if n_init is None:
        n_rows = int(np.count_nonzero(part.weights > 0))
        work = n_rows * len(loop.data.spread) * (n_clusters + CLUSTERS_FOR_SUMS)
        n_init = min(max(_RESTART_BUDGET // work, _LEAST_RESTARTS), method.restarts.most)

    rng = np.random.default_rng(seed)
    seeder = SampleSeeder(
        _leading(loop.data.sample or sample, n_clusters),
        n_clusters,
        init,
        loop.data,
        scout.unit,
        rng,
    )
    starts = (scout.method.propose(attempt, seeder) for attempt in range(n_init))
    runs = in_threads([partial(settle, params) for params in starts])
    params = replace(scout, order_by=loop.order_by).in_order(
        min(runs, key=lambda run: run.objective).params
    )
    if method.restarts.scout:
        params = method.start(params["centers"], loop.data)
    return params


def converge(loop: Loop, sample: Tiles, params: Params) -> State:
    """On a sample that is not all of the rows, and so need not be converged on exactly."""
    quick = replace(loop, order_by=None, has_momentum=True)
    if loop.method.has_many(params["centers"]) and not sample.gaps:
        state = converge_on_shortlists(quick, WholeRows.of(sample), params)
    else:
        state = quick.converge(params)
    return replace(state, params=loop.in_order(state.params))


def _leading(sample: Tiles, n_clusters: int) -> Tiles:
    return sample.leading(max(_RESTART_ROWS, _RESTART_ROWS_PER_CLUSTER * n_clusters))


def overview_of(sample: Tiles, spread: np.ndarray, n_clusters: int) -> Overview:
    if not sample.gaps:
        return Overview(spread, sample)
    part = _leading(sample, n_clusters)
    index, values = np.flatnonzero(part.weights > 0), part.values.copy()
    values[index // ROWS, :, index % ROWS] = imputed(part.rows(index))
    return Overview(spread, Tiles(values, part.weights))
