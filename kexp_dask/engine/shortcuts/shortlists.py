"""Rows in memory, sorted so that each tile need try only a few centres.

A tile lists the three nearest centres of each of its rows. Once the centres have moved far, a list
may lack a row's nearest, so this serves the sample and never a full pass.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.passes import SampleRows, count_parts
from kexp_dask.engine.data.threads import in_threads
from kexp_dask.engine.loop import MOST_SAMPLE_PASSES, Loop, State
from kexp_dask.engine.units import Encoding
from kexp_dask.kernels.nearest.rivals import RANKED, rank_centers
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Params
from kexp_dask.methods.nearest import Rule

# Steps before the lists are first made anew. Each later stint is twice as long.
_FIRST_STINT = 16
# What a tile's list is taken to hold, when the work is shared out.
_USUAL_LENGTH = 8


class WholeRows(NamedTuple):
    """Rows without gaps, in working units."""

    values: np.ndarray  # (rows, features)
    weights: np.ndarray  # all positive

    @classmethod
    def of(cls, tiles: Tiles) -> "WholeRows":
        """Of a sample, in which only the padding at the end has no weight."""
        weights = tiles.weights.ravel()
        values = tiles.values.swapaxes(1, 2).reshape(len(weights), -1)
        n_rows = np.count_nonzero(weights > 0)
        return cls(values[:n_rows], weights[:n_rows])

    def take(self, index: np.ndarray) -> "WholeRows":
        return WholeRows(self.values.take(index, axis=0), self.weights[index])

    def tiles(self) -> Tiles:
        return _packing(self.values).whole(Chunk(self.values, weights=self.weights))


class Ranking(NamedTuple):
    margins: np.ndarray  # (rows,)
    centers: np.ndarray  # (rows, RANKED), the nearest first

    @classmethod
    def of(cls, table: WholeRows, rule: Rule) -> "Ranking":
        n_parts = count_parts(len(table.values), table.values.shape[1], len(rule.loss.centers))
        calls = [partial(_rank, part, rule) for part in np.array_split(table.values, n_parts)]
        return cls(*map(np.concatenate, zip(*in_threads(calls), strict=True)))


def _rank(rows: np.ndarray, rule: Rule) -> Ranking:
    n_tiles, done = -(-len(rows) // ROWS), 0
    margins = np.empty((n_tiles, 1, ROWS), rows.dtype)
    ranks = np.empty((n_tiles, RANKED, ROWS), np.int32)
    for values, _ in _packing(rows).slabs([Chunk(rows)]):
        rank_centers(rule.place(values), rule.loss, rule.floor, margins[done:], ranks[done:])
        done += len(values)
    centers = ranks.swapaxes(1, 2).reshape(-1, RANKED)
    return Ranking(margins.ravel()[: len(rows)], centers[: len(rows)])


def _packing(rows: np.ndarray) -> Packing:
    return Encoding.plain(rows.shape[1]).verbatim(rows.dtype)


def shortlisted(table: WholeRows, ranks: np.ndarray, chosen: np.ndarray) -> SampleRows:
    """The chosen rows, in the order of their two nearest centres, with a list for each tile."""
    ranks = ranks.take(chosen, axis=0)
    n_rows, pairs = len(ranks), ranks[:, 0] * np.int64(ranks.max() + 1) + ranks[:, 1]
    # A stable order, several times quicker than `argsort` gives it.
    order = np.sort(pairs * n_rows + np.arange(n_rows)) % n_rows
    padded = ranks.take(np.pad(order, (0, -n_rows % ROWS), "edge"), axis=0)
    lists = np.sort(padded.reshape(-1, ROWS * RANKED), axis=1)
    n_parts = count_parts(n_rows, table.values.shape[1], _USUAL_LENGTH)
    parts = np.array_split(lists, n_parts)
    rows = np.split(chosen[order], np.cumsum([len(each) * ROWS for each in parts[:-1]], dtype=int))
    calls = [partial(_listed, table, *each) for each in zip(rows, parts, strict=True)]
    return SampleRows(tuple(in_threads(calls)))


def _listed(table: WholeRows, rows: np.ndarray, lists: np.ndarray) -> Tiles:
    tiles, is_new = table.take(rows).tiles(), np.diff(lists, prepend=-1) > 0
    tiles.shortlists = lists[is_new], np.append(0, is_new.sum(axis=1).cumsum())
    return tiles


def converge_on_shortlists(loop: Loop, table: WholeRows, params: Params) -> State:
    """The lists hold the clusters' numbers, so the loop must not reorder those."""
    state, stint = State(params), _FIRST_STINT
    while not state.converged and len(state.history) < MOST_SAMPLE_PASSES:
        ranking = Ranking.of(table, loop.method.rule(state.params, table.values.dtype))
        rows = shortlisted(table, ranking.centers, np.arange(len(table.weights)))
        stage = replace(loop, rows=rows)
        before = state
        for state in stage.run(before, min(len(before.history) + stint, MOST_SAMPLE_PASSES)):
            if state.reseeds_left < before.reseeds_left:
                break
        stint *= 2
    return state
