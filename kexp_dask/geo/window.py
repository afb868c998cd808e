"""A rectangle of an array, and what reads one."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import Protocol, Self, TypeVar

import numpy as np

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]


class Divisible(Protocol):
    def near(self, window: Window) -> Self:
        """The same within a window, with as little as may be of what lies outside it."""


_Whole = TypeVar("_Whole", bound=Divisible)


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
