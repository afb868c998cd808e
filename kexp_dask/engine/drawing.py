"""One pass that describes some rows: those that have labels, and candidates for more.

Each row has a ticket that follows from the seed and its position, and of each class the rows with
the lowest are kept. So what is drawn does not depend on the chunking.
"""

import math
import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import dask
import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef

from kexp_dask._workers import KEY_PREFIX, checking_workers
from kexp_dask.engine.data.chunks import Chunk
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.ledger import Index
from kexp_dask.engine.named import Describer
from kexp_dask.engine.spatial.patches import Box, Piece
from kexp_dask.engine.spatial.rims import Draft, Neighbourhood, mended, neighbours
from kexp_dask.engine.start.survey import are_valid
from kexp_dask.geo.window import Window, by_block
from kexp_dask.io.write.streaming import active_client
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.methods.named.description import FLOAT

CANDIDATE = np.iinfo(np.int64).min  # in the stead of a class's code
USED, UNUSABLE, DISPUTED = "used", "unusable", "disputed"
MOST_CLASSES = 255
_MOST_CHUNK_ROWS, _MOST_KEPT, _FAN_IN = 2**22, 2**17, 8


class Claimant(Protocol):
    """Says of some rows in a window of the map, or of the table, which class they have."""

    def meets(self, window: Window) -> bool: ...

    def near(self, window: Window) -> Self: ...

    def claims(self, window: Window) -> Any:
        """As `inputs.overlays.claims.Claims`."""


class Drawn(NamedTuple):
    """Rows, by their class, and within it in the order in which they are to be kept."""

    codes: np.ndarray
    groups: np.ndarray  # the shape or the square that each lies in
    tickets: np.ndarray
    places: np.ndarray  # (rows, 2): y and x; or for a table (rows, 1)
    stored: np.ndarray
    features: np.ndarray

    def take(self, index: Any) -> "Drawn":
        return Drawn._make(each[index] for each in self)


class Draw(NamedTuple):
    rows: Drawn
    counts: Counter[tuple[int, str]]  # all rows of each code, by whether they could be used
    groups: pd.Series  # for each one with a label, drawn or not: whether any of those is of use


def tickets_at(positions: np.ndarray, salt: np.uint64) -> np.ndarray:
    """From 0 to 1: the numbers that SplitMix64 gives at these positions."""
    bits = positions * np.uint64(0x9E3779B97F4A7C15) + salt
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return (bits >> np.uint64(11)) * 2.0**-53


def tickets_of(places: Any, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """`places` has an array for each axis."""
    positions = np.ravel_multi_index(tuple(places), shape).astype(np.uint64)
    return tickets_at(positions, np.uint64(seed))


def draw(
    source: Source,
    axes: tuple[int, ...],
    describer: Describer,
    claimant: Claimant,
    size: int,
    seed: int,
) -> Draw | None:
    """Up to `size` rows of each class. Only chunks near a claim are read; None if there are none.

    `axes` are those of the one map, or a table's only one.
    """
    source = (source.fused() if len(axes) == 2 else source).cut(_MOST_CHUNK_ROWS)
    chunks = source.values.chunks[:-1]
    drawer = _Drawer(describer, axes, tuple(sum(chunks[axis]) for axis in axes), size, seed)
    reads = dict(zip(np.ndindex(*map(len, chunks)), source.reads.tasks, strict=True))
    parts: dict[Index, Claimant] = {}
    windows: dict[Index, Window] = {}
    for place, window, part in by_block(claimant, [chunks[axis] for axis in axes]):
        index = tuple(place[axes.index(n)] if n in axes else 0 for n in range(len(chunks)))
        windows[index] = window
        parts |= {index: part} if part.meets(window) else {}
    if not parts:
        return None
    needed, graph = dict.fromkeys(parts), dict(source.reads.graph)
    if reach := describer.reach:
        near = Neighbourhood(2 * reach + 1, axes)
        nearby = neighbours(chunks, near)
        for index, part in parts.items():
            for other in nearby(index):
                if other not in needed and part.meets(_near(windows[other], windows[index], reach)):
                    needed[other] = None
    tasks = {n: Task(None, drawer.draft, parts.get(n), windows[n], reads[n]) for n in needed}
    if reach:
        tasks, more = mended(tasks, drawer.mend, chunks, near)
        graph |= more
    level, name = [tasks[index] for index in sorted(parts)], f"{KEY_PREFIX}draw-{uuid.uuid4().hex}"
    level = [Task((name, 0, n), task.func, *task.args) for n, task in enumerate(level)]
    for depth in range(1, 2 + math.ceil(math.log(len(level), _FAN_IN))):
        graph |= {task.key: task for task in level}
        runs = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
        level = [
            Task((name, depth, n), drawer.merge, *(TaskRef(task.key) for task in run))
            for n, run in enumerate(runs)
        ]
    (last,) = level
    with checking_workers(active_client(), KEY_PREFIX):
        get = dask.base.get_scheduler(collections=[source.values])
        return get(graph | {last.key: last}, [last.key])[0]


def draw_among(rows: Drawn, shape: tuple[int, ...], size: int, seed: int) -> Draw:
    """What `draw` would give for labels that are described already, without a pass.

    Their tickets are not used. A row whose first feature is NaN is missing.
    """
    is_valid = ~np.isnan(rows.features[:, 0])
    states = np.where(is_valid, USED, UNUSABLE)
    counts = Counter(zip(rows.codes.tolist(), states.tolist(), strict=True))
    _check_codes(counts)
    groups, rows = _groups_in_use(rows.codes, rows.groups, is_valid), rows.take(is_valid)
    rows = rows._replace(tickets=tickets_of(rows.places.T, shape, seed))
    return Draw(rows.take(_kept(*rows[:3], size)), counts, groups)


def _groups_in_use(codes: np.ndarray, groups: np.ndarray, is_used: np.ndarray) -> pd.Series:
    is_label = codes != CANDIDATE
    return pd.Series(is_used[is_label]).groupby(groups[is_label]).any()


def _kept(codes: np.ndarray, groups: np.ndarray, tickets: np.ndarray, size: int) -> np.ndarray:
    """Each group's lowest ticket goes ahead, so that polygons do not crowd out a point."""
    kept, distinct = [np.empty(0, np.intp)], np.unique(codes)
    for code in distinct:
        own = np.flatnonzero(codes == code)
        most = size if code == CANDIDATE else min(size, _MOST_KEPT // len(distinct))
        if code == CANDIDATE and len(own) > size:  # They are one group, and many.
            own = own[np.argpartition(tickets[own], size)[:size]]
        own = own[np.argsort(tickets[own])]
        is_later = np.ones(len(own), bool)
        is_later[np.unique(groups[own], return_index=True)[1]] = False
        kept.append(own[np.argsort(is_later, kind="stable")[:most]])
    return np.concatenate(kept)


def _near(other: Window, own: Window, reach: int) -> Window:
    """The part of one window from which another is within reach."""
    pairs = zip(other, own, strict=True)
    return tuple(
        slice(max(a.start - reach, b.start), min(a.stop + reach, b.stop)) for a, b in pairs
    )


@dataclass(frozen=True)
class _Drawer:
    describer: Describer
    axes: tuple[int, ...]
    shape: tuple[int, ...]  # along those
    size: int
    seed: int

    def draft(self, claimant: Claimant | None, window: Window, chunk: Chunk) -> Any:
        packing, reach = self.describer.packing, self.describer.reach
        if len(self.axes) == 1:
            rows = packing.flat(chunk)
        else:
            piece = Piece.of(chunk, self.axes, packing)
            first = (0,) * (piece.usable.ndim - 2)
            rows = Chunk(piece.values[first], piece.usable[first])
        found = claimant and self._chosen(claimant, window, rows)
        if not reach:
            assert found
            return found._replace(rows=found.rows._replace(features=self._alone(found.rows.stored)))
        if found:
            found.rows.features[:] = self.describer.at(found.rows.places, [piece])
        return Draft.of(found, piece, reach)

    def mend(self, draft: Draft, rims: list[Box], strips: list[Piece]) -> Draw:
        rows = draft.result.rows._replace(features=draft.result.rows.features.copy())
        is_wrong = np.zeros(len(rows.codes), bool)
        for rim in rims:
            is_wrong |= rim.holds(*rows.places.T)
        rows.features[is_wrong] = self.describer.at(rows.places[is_wrong], strips)
        return draft.result._replace(rows=rows)

    def merge(self, *parts: Draw) -> Draw:
        counts = sum((part.counts for part in parts), Counter())
        _check_codes(counts)
        rows = Drawn._make(map(np.concatenate, zip(*(part.rows for part in parts), strict=True)))
        groups = pd.concat([part.groups for part in parts]).groupby(level=0).any()
        return Draw(rows.take(_kept(*rows[:3], self.size)), counts, groups)

    def _chosen(self, claimant: Claimant, window: Window, rows: Chunk) -> Draw:
        claims = claimant.claims(window)
        at = np.nonzero(claims.where)
        is_many = 8 * len(at[0]) > rows.n_rows
        is_valid = are_valid(rows if is_many else rows.at(at), self.describer.packing)
        is_valid = is_valid[claims.where.ravel()] if is_many else is_valid
        states = {
            USED: is_valid & ~claims.is_disputed,
            UNUSABLE: ~is_valid,
            DISPUTED: is_valid & claims.is_disputed,
        }
        counts = Counter[tuple[int, str]]()
        for state, holds in states.items():
            sizes = pd.Series(claims.codes[holds]).value_counts()
            counts.update({(code, state): n for code, n in sizes.to_dict().items()})
        _check_codes(counts)
        used = np.flatnonzero(states[USED])
        places = [each[used] + side.start for each, side in zip(at, window, strict=True)]
        tickets = tickets_of(places, self.shape, self.seed)
        codes, groups = claims.codes[used], claims.groups[used]
        kept = _kept(codes, groups, tickets, self.size)
        drawn = Drawn(
            codes[kept],
            groups[kept],
            tickets[kept],
            np.column_stack([each[kept] for each in places]),
            rows.values[tuple(each[used[kept]] for each in at)],
            np.empty((len(kept), self.describer.depth), FLOAT),
        )
        return Draw(drawn, counts, _groups_in_use(claims.codes, claims.groups, states[USED]))

    def _alone(self, stored: np.ndarray) -> np.ndarray:
        description, slabs = (
            self.describer.description,
            self.describer.packing.slabs([Chunk(stored)]),
        )
        parts = [description.of_rows(tiles).values.swapaxes(1, 2) for tiles in slabs]
        nothing = np.empty((0, ROWS, description.n_features), FLOAT)
        return np.concatenate([nothing, *parts]).reshape(-1, description.n_features)[: len(stored)]


def _check_codes(counts: Counter[tuple[int, str]]) -> None:
    """As soon as it shows, since rows are kept for each."""
    if len({code for code, state in counts if state == USED} - {CANDIDATE}) > MOST_CLASSES:
        raise ValueError(
            f"The reference has over {MOST_CLASSES} classes. Are its values measurements, or "
            "is the field one of names that all differ?"
        )
