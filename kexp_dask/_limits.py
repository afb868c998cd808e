"""Sizes beyond which input is refused, from its header and before any of it is read."""

import math
from collections.abc import Sequence

MOST_FEATURES = 100_000
# The equator in pixels of 0.6 m. Each pixel or chunk along an axis has its place listed in memory.
MOST_ACROSS = 2**26
# The Earth's surface in pixels of 1 m, with a hundred bands.
MOST_VALUES = 2**56


def check_size(name: str, shape: Sequence[int], steps: Sequence[int], unit: str) -> None:
    """Refuse an array of `shape` that has too many pixels or chunks, of size `steps`."""
    if any(size > MOST_ACROSS * step for size, step in zip(shape, steps, strict=True)):
        limit = f"{MOST_ACROSS:,} {unit} along a side"
    elif math.prod(shape) > MOST_VALUES:
        limit = f"{MOST_VALUES:.1e} values"
    else:
        return
    raise ValueError(
        f"{name} declares a size of {' × '.join(f'{size:,}' for size in shape)}, above the limit "
        f"of {limit}. If its header is right, cut it into parts."
    )
