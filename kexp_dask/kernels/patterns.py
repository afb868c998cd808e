"""Rows rearranged so that those which lack the same features can share their work.

A quarter of a tile is a layer. A batch is a run of layers in which each lane keeps to one pattern
of gaps. A common pattern has a batch to itself. A rare one has a lane.
"""

import numpy as np

from kexp_dask.kernels.compile import inline, kernel
from kexp_dask.kernels.simd import (
    QUARTER,
    ROWS,
    Vec,
    any_of,
    full,
    load,
    load_quarter,
    store,
    where,
)
from kexp_dask.kernels.tiles import MISSING

_LAYERS = ROWS // QUARTER
_WORD_BITS = 24  # which float32 counts exactly
# A pattern is common if it has one in this many rows. That bounds the batches and the idle lanes.
_COMMON_ONE_IN = 256
# Where a pattern's next row goes, the step to the one after it, and where its next layer goes.
# Only a common pattern steps backwards.
_NEXT, _STEP, _FRONT = range(3)
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


@inline
def read_layer(lines: np.ndarray, layer: int, j: int) -> Vec:
    return load_quarter(lines, (layer // _LAYERS, j, layer % _LAYERS * QUARTER))


@inline
def write_layer(lines: np.ndarray, layer: int, j: int, lanes: Vec) -> None:
    store(lines, (layer // _LAYERS, j, layer % _LAYERS * QUARTER), lanes)


@inline
def _rises_by(numbers: np.ndarray, first: int, step: int) -> bool:
    """Whether a layer's numbers rise evenly by `step`."""
    difference = np.int32(0)
    for i in range(QUARTER):
        difference |= numbers[np.uintp(first + i)] ^ np.int32(numbers[first] + i * step)
    return difference == 0


@inline
def _encode_gaps(values: np.ndarray, t: int, words: np.ndarray, keys: np.ndarray) -> bool:
    """A bit for each gap, and a hash of them. Return whether all rows are alike."""
    keys[:], are_alike = 0, True
    for w in range(len(words)):
        word = full(values, 0)
        for j in range(w * _WORD_BITS, min((w + 1) * _WORD_BITS, values.shape[1])):
            x = load(values, (t, j))
            word = where(x != x, word + word + 1, word + word)
        store(words, (w,), word)
        are_alike &= not any_of(word != words[w, 0])
        for i in range(ROWS):
            keys[i] = (keys[i] + np.uint64(words[w, i])) * _SCRAMBLE
    return are_alike


@inline
def _differ(words: np.ndarray, i: int, known: np.ndarray, pattern: int) -> bool:
    for w in range(len(words)):  # noqa: SIM110 - numba has no generator expressions
        if words[w, i] != known[np.uintp(pattern), w]:
            return True
    return False


@kernel
def number_patterns(
    values: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,  # out: (tiles, ROWS) int32; 0 for no gaps, MISSING for a skipped row
) -> np.ndarray:
    """Return how many rows have each pattern."""
    most = min(numbers.size + 1, 2 ** min(values.shape[1], 31))
    words = np.empty((-(-values.shape[1] // _WORD_BITS), ROWS), np.int32)
    known, counts = np.zeros((most, len(words)), np.int32), np.zeros(most, np.int32)
    # The table stays under a quarter full. A row without gaps hashes to its slot 0.
    keys, bits = np.empty(ROWS, np.uint64), int(np.log2(most)) + 3
    slots = np.full(2**bits, MISSING, np.int32)
    slots[0], n_patterns = 0, 1
    for t in range(len(values)):
        is_uniform = _encode_gaps(values, t, words, keys) and not any_of(load(weights, (t,)) < 0)
        for i in range(1 if is_uniform else ROWS):
            if weights[t, i] < 0:
                numbers[t, i] = MISSING
                continue
            slot = keys[i] >> np.uint64(64 - bits)
            while slots[slot] >= 0 and _differ(words, i, known, slots[slot]):
                slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
            if slots[slot] < 0:
                for w in range(len(words)):
                    known[n_patterns, w] = words[w, i]
                slots[slot] = n_patterns
                n_patterns += 1
            numbers[t, i] = slots[slot]
            counts[np.uintp(slots[slot])] += ROWS if is_uniform else 1
        if is_uniform:
            store(numbers, (t,), full(numbers, numbers[t, 0]))
    return counts[:n_patterns]


@kernel
def _plan(counts: np.ndarray, starts: np.ndarray, places: np.ndarray) -> int:
    """Set each pattern's first position. Return the number of batches."""
    least_common = max(counts.sum() // _COMMON_ONE_IN, 2 * QUARTER)
    # The rare ones are sorted by their counts, so that the lanes of a batch end together.
    ranks = np.zeros(least_common + 1, np.intp)
    for count in counts:
        if 0 < count < least_common:
            ranks[least_common - count] += 1
    for n in range(least_common):
        ranks[n + 1] += ranks[n]
    n_batches = -(-ranks[-1] // QUARTER)
    # Until the batches' starts are known, _NEXT holds batch·QUARTER + lane.
    for pattern, count in enumerate(counts):
        if count >= least_common:
            batch, depth, step = n_batches, -(-count // QUARTER), -1
            places[pattern, _NEXT] = batch * QUARTER
            n_batches += 1
        elif count:
            rank = ranks[least_common - count - 1]
            batch, depth, step = rank // QUARTER, count, QUARTER
            places[pattern, _NEXT] = rank
            ranks[least_common - count - 1] += 1
        else:
            continue
        starts[batch + 1], places[pattern, _STEP] = max(starts[batch + 1], depth), step
    for batch in range(n_batches):
        starts[batch + 1] += starts[batch]
    for pattern, count in enumerate(counts):
        batch, lane = divmod(places[pattern, _NEXT], QUARTER)
        places[pattern, _FRONT] = front = starts[batch] * QUARTER
        places[pattern, _NEXT] = front + (count - 1 if places[pattern, _STEP] < 0 else lane)
    return n_batches


@kernel
def place_rows(
    numbers: np.ndarray,  # (rows,): each row's pattern, which becomes its new position
    counts: np.ndarray,
) -> np.ndarray:
    """Return the layer at which each batch starts, and the last one ends.

    Whole layers of a common pattern fill its batch from the front, and single rows from the back.
    """
    starts, places = np.zeros(len(counts) + 1, np.intp), np.zeros((len(counts), 3), np.int32)
    n_batches = _plan(counts, starts, places)
    for first in range(0, len(numbers), QUARTER):
        own = numbers[first]
        if own >= 0 and places[own, _STEP] < 0 and _rises_by(numbers, first, 0):
            for i in range(QUARTER):
                numbers[first + i] = places[own, _FRONT] + i
            places[own, _FRONT] += QUARTER
            continue
        for row in range(np.uintp(first), np.uintp(first + QUARTER)):
            if numbers[row] >= 0:
                at = np.uintp(numbers[row])
                numbers[row] = places[at, _NEXT]
                places[at, _NEXT] += places[at, _STEP]
    return starts[: n_batches + 1]


@inline
def _offset(position: int, n_lines: int) -> np.uintp:
    """Of a row's first value, in flat tiles."""
    return np.uintp(position // ROWS * n_lines * ROWS + position % ROWS)


@kernel
def move_rows(
    lines: np.ndarray,  # (tiles, any number, ROWS)
    positions: np.ndarray,  # (rows,); a row at MISSING stays behind
    moved: np.ndarray,
    back: bool,  # whether to copy from `moved` to `lines`
) -> None:
    n_lines, source, target = lines.shape[1], lines.reshape(-1), moved.reshape(-1)
    if back:
        source, target = target, source
    for first in range(0, len(positions), QUARTER):
        is_layer = positions[first] % QUARTER == 0 and _rises_by(positions, first, 1)
        for row in range(first, first + (1 if is_layer else QUARTER)):
            if positions[row] < 0:
                continue
            here, there = _offset(row, n_lines), _offset(positions[row], n_lines)
            read, write = (there, here) if back else (here, there)
            if is_layer:
                for j in range(0, n_lines * ROWS, ROWS):
                    store(
                        target, (write + np.uintp(j),), load_quarter(source, (read + np.uintp(j),))
                    )
            else:
                for j in range(0, n_lines * ROWS, ROWS):
                    target[write + np.uintp(j)] = source[read + np.uintp(j)]
