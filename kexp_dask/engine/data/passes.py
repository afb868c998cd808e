"""The two things that the loop can pass over: the sample in memory, and all blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.kept_labels import KeptLabels
from kexp_dask.engine.data.threads import in_threads
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles
from kexp_dask.methods.base import Method, Params, Summary

T = TypeVar("T")
Summarise = Callable[[Iterable[Tiles], np.dtype], T]
SlabsOf = Callable[[Chunk], Iterable[Tiles]]

# Work is counted in rows × features × clusters, where the sums cost as much as some more clusters.
CLUSTERS_FOR_SUMS = 16
_PART_WORK, _MOST_PARTS = 2**25, 8


class Rows(Protocol):
    @property
    def dtype(self) -> np.dtype: ...

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T: ...


def count_parts(n_rows: int, n_features: int, n_clusters: int) -> int:
    """It depends on the work alone, so that no result depends on the threads."""
    n_parts = n_rows * n_features * (n_clusters + CLUSTERS_FOR_SUMS) // _PART_WORK
    return min(2 ** max(n_parts.bit_length() - 1, 0), _MOST_PARTS, max(-(-n_rows // ROWS), 1))


@dataclass(frozen=True)
class SampleRows:
    parts: tuple[Tiles, ...]  # which threads share

    @classmethod
    def shared(cls, tiles: Tiles, n_clusters: int) -> "SampleRows":
        n_parts = count_parts(tiles.weights.size, tiles.values.shape[1], n_clusters)
        return cls(tuple(map(type(tiles), *(np.array_split(each, n_parts) for each in tiles))))

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].values.dtype

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        calls = [partial(summarise, [part], self.dtype) for part in self.parts]
        return reduce(merge, in_threads(calls))


class Halves(NamedTuple):
    """Two samples of the same rows, which differ by chance alone."""

    first: SampleRows
    second: SampleRows

    @classmethod
    def of(cls, tiles: Tiles, n_clusters: int) -> "Halves":
        middle = len(tiles.values) // 2
        parts = (
            type(tiles)(*(each[at] for each in tiles)) for at in (np.s_[:middle], np.s_[middle:])
        )
        return cls(*(SampleRows.shared(part, n_clusters) for part in parts))

    def summaries(self, method: Method, params: Params) -> list[Summary]:
        """Of each, and of both."""
        parts, n_first = (*self.first.parts, *self.second.parts), len(self.first.parts)
        found = in_threads(
            [partial(method.summarise, params, [p], self.first.dtype) for p in parts]
        )
        halves = [reduce(method.merge, each) for each in (found[:n_first], found[n_first:])]
        return [*halves, method.merge(*halves)]


@dataclass(frozen=True)
class AllRows:
    blocks: Blocks
    packing: Packing
    kept: KeptLabels | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    @property
    def slabs_of(self) -> SlabsOf:
        return partial(_slabs_of, self.packing, self.kept)

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        return self.blocks.reduce(partial(_of_block, summarise, self.slabs_of, self.dtype), merge)


def _slabs_of(packing: Packing, kept: KeptLabels | None, chunk: Chunk) -> Iterable[Tiles]:
    slabs = () if chunk.is_blank else packing.slabs([chunk])
    return kept.watching(chunk, slabs) if kept else slabs


def _of_block(
    summarise: Summarise[T], slabs_of: SlabsOf, dtype: np.dtype, chunks: list[Chunk]
) -> T:
    return summarise(chain.from_iterable(map(slabs_of, chunks)), dtype)
