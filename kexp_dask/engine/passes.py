"""The two things that the loop can pass over: the sample in memory, and all blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from kexp_dask.engine.blocks import Blocks
from kexp_dask.engine.chunks import Chunk, Packing
from kexp_dask.kernels.tiles import Tiles

T = TypeVar("T")
Summarise = Callable[[Iterable[Tiles], np.dtype], T]


class Rows(Protocol):
    @property
    def dtype(self) -> np.dtype: ...

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T: ...


@dataclass(frozen=True)
class SampleRows:
    tiles: Tiles

    @property
    def dtype(self) -> np.dtype:
        return self.tiles.values.dtype

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        return summarise([self.tiles], self.dtype)


@dataclass(frozen=True)
class AllRows:
    blocks: Blocks
    packing: Packing

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    def reduce(self, summarise: Summarise[T], merge: Callable[[T, T], T]) -> T:
        return self.blocks.reduce(partial(_summarise_block, summarise, self.packing), merge)


def _summarise_block(summarise: Summarise[T], packing: Packing, chunks: list[Chunk]) -> T:
    return summarise(packing.slabs(chunk for chunk in chunks if not chunk.is_blank), packing.dtype)
