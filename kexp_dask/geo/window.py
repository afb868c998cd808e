"""A rectangle of an array, and what reads one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]


class Divisible(Protocol):
    def near(self, window: Window) -> Self:
        """The same within a window, with as little as may be of what lies outside it."""


_Whole = TypeVar("_Whole", bound=Divisible)
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Reach(Generic[_Item]):
    """Things that each lie within a window of a grid."""

    items: tuple[_Item, ...]
    windows: tuple[Window, ...]

    @classmethod
    def of(cls, items: Sequence[_Item], windows: Sequence[Window]) -> "Reach[_Item]":
        return cls(tuple(items), tuple(windows))

    def near(self, window: Window) -> "Reach[_Item]":
        rows, columns = window
        kept = [
            n
            for n, (y, x) in enumerate(self.windows)
            if y.start < rows.stop
            and rows.start < y.stop
            and x.start < columns.stop
            and columns.start < x.stop
        ]
        if len(kept) == len(self.items):
            return self
        return Reach.of([self.items[n] for n in kept], [self.windows[n] for n in kept])


def around(areas: Sequence[Window]) -> Window:
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*areas, strict=True)
    )


def regular_chunks(shape: Sequence[int], block: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    return tuple(
        tuple(min(step, size - start) for start in range(0, size, step))
        for size, step in zip(shape, block, strict=True)
    )


def windows_of(chunks: Sequence[Sequence[int]]) -> Iterator[tuple[tuple[int, ...], Window]]:
    """Each block's index and its window, row by row."""
    sides = [
        [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())] for sizes in chunks
    ]
    return zip(np.ndindex(*map(len, chunks)), product(*sides), strict=True)


def by_block(
    whole: _Whole, chunks: Sequence[Sequence[int]]
) -> Iterator[tuple[tuple[int, ...], Window, _Whole]]:
    """Each block's index, its window, and its part of `whole`.

    Parts are halved again and again, so that no block has to look through the whole.
    """
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    waiting = [([range(len(sizes)) for sizes in chunks], whole)]
    while waiting:
        spans, part = waiting.pop()
        pairs = zip(edges, spans, strict=True)
        window = tuple(slice(ends[span.start], ends[span.stop]) for ends, span in pairs)
        part, longest = part.near(window), max(spans, key=len)
        if len(longest) == 1:
            yield tuple(span.start for span in spans), window, part
            continue
        axis, middle = spans.index(longest), len(longest) // 2
        for half in longest[middle:], longest[:middle]:
            waiting.append(([*spans[:axis], half, *spans[axis + 1 :]], part))
