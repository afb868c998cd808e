"""What the tasks that label a source note on the way, so that counting takes no pass of its own.

Whoever computes the labels, and however, each task leaves its entry in the process in which it
runs. An entry that is not found there later is computed again.
"""

import threading
import uuid
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.geo.areas import Areas
from kexp_dask.io.write.streaming import active_client

Index = tuple[int, ...]


class Entry(NamedTuple):
    counts: np.ndarray  # the skipped rows, and then those of each cluster
    objective: float
    ground: np.ndarray | None  # the weight of the area that each cluster covers
    glimpse: tuple[Chunk, np.ndarray] | None  # thinned rows, and their labels


class Found(NamedTuple):
    """Of one chunk."""

    arrays: dict[str, np.ndarray]
    corner: Index = ()
    objective: float = 0.0
    thinned: Chunk | None = None
    entry: Entry | None = None


_MOST_LEDGERS = 16
_POSTED: dict[str, dict[Index, Entry]] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Ledger:
    n_clusters: int
    has_objective: bool = False
    strides: tuple[int, ...] = ()  # for each axis of the rows, if a glimpse of them is wanted
    areas: Areas | None = None  # of a single map whose pixels differ in theirs
    is_turned: bool = False  # whether its x comes before its y
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def thinned(self, chunk: Chunk) -> Chunk | None:
        if not self.strides:
            return None
        return Chunk(chunk.values[self._every_nth(chunk.corner)].copy(), corner=chunk.corner)

    def post(self, index: Index, found: Found) -> Found:
        labels, rows = found.arrays["labels"], found.thinned
        counts = np.bincount(labels.ravel() + 1, minlength=self.n_clusters + 1)
        glimpse = rows and (rows, labels[self._every_nth(rows.corner)].copy())
        entry = Entry(counts, found.objective, self._ground(labels, found.corner), glimpse)
        with _LOCK:
            _POSTED.setdefault(self.token, {})[index] = entry
            if len(_POSTED) > _MOST_LEDGERS:
                del _POSTED[next(iter(_POSTED))]
        return Found(found.arrays, entry=entry)

    def collect(self) -> dict[Index, Entry]:
        entries = _taken(self.token)
        if client := active_client():
            for theirs in client.run(_taken, self.token, on_error="ignore").values():
                entries |= theirs
        return entries

    def _ground(self, labels: np.ndarray, corner: Index) -> np.ndarray | None:
        if self.areas is None:
            return None
        labels, corner = (labels.T, corner[::-1]) if self.is_turned else (labels, corner)
        window = tuple(slice(at, at + n) for at, n in zip(corner, labels.shape, strict=True))
        return self.areas.totals(labels + 1, window, self.n_clusters + 1)[1:]

    def _every_nth(self, corner: Index) -> tuple[slice, ...]:
        return tuple(slice(-at % n, None, n) for at, n in zip(corner, self.strides, strict=True))


def _taken(token: str) -> dict[Index, Entry]:
    with _LOCK:
        return _POSTED.pop(token, {})
