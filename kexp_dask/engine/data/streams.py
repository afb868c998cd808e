"""A run of blocks that one task reads in turn, and so holds only one of at a time."""

import pickle
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.io.origins import is_check

Block = Sequence[Task]  # a read for each chunk


def streams(blocks: Sequence[Block]) -> list[Task]:
    """Tasks that each give an iterator over some of the blocks, for nesting in other tasks.

    There is one, unless the blocks wait for different results, which it would all hold at once.
    """
    needs = [frozenset().union(*(read.dependencies for read in block)) for block in blocks]
    # A check gives no result, and blocks outside a mask lack some.
    if len({frozenset(key for key in keys if not is_check(key)) for keys in needs}) == 1:
        return [_task(blocks, frozenset().union(*needs))]
    return [_task([block], keys) for block, keys in zip(blocks, needs, strict=True)]


def _task(blocks: Sequence[Block], needed: frozenset[Key]) -> Task:
    checks = [key for key in needed if is_check(key)]
    keys = sorted(needed.difference(checks), key=str)
    return Task(None, _Stream(blocks, keys, checks), *map(TaskRef, keys))


class _Stream:
    """It is pickled once for all passes, and only the worker that runs it unpickles its reads."""

    def __init__(self, blocks: Sequence[Block] | bytes, keys: list[Key], checks: list[Key]) -> None:
        self._blocks, self._keys, self._checks = blocks, keys, checks
        self._pickled = blocks if isinstance(blocks, bytes) else None

    def __reduce__(self) -> Any:
        from distributed.protocol.pickle import dumps

        self._pickled = self._pickled or zlib.compress(dumps(self._blocks), 1)
        return _Stream, (self._pickled, self._keys, self._checks)

    def __call__(self, *values: Any) -> Iterator[list[Chunk]]:
        # Whoever runs the pass checks the files.
        inputs = dict.fromkeys(self._checks) | dict(zip(self._keys, values, strict=True))
        blocks = self._blocks
        for block in pickle.loads(zlib.decompress(blocks)) if isinstance(blocks, bytes) else blocks:
            yield [read(inputs) for read in block]
