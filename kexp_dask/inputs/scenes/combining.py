"""The median and the first valid pixel of several dates, with NaN where there is no value."""

from collections.abc import Iterable

import numpy as np


def median(dates: np.ndarray) -> np.ndarray:
    """Along the first axis. NumPy's nanmedian takes several times as long and as much memory."""
    result = np.empty(dates.shape[1:], dates.dtype)
    for index in np.ndindex(dates.shape[1:-1]):
        line = np.sort(dates[(slice(None), *index)].T)  # NaN goes last.
        count = np.count_nonzero(line == line, axis=1)
        places = np.arange(len(line))
        result[index] = (
            line[places, np.maximum(count - 1, 0) // 2] + line[places, count // 2 % len(dates)]
        ) / 2
    return result


def first_valid(dates: Iterable[np.ndarray], axis: int = 0) -> np.ndarray | None:
    """Each pixel from the first date that has all its bands along `axis`, or else any of them.

    It stops asking for dates once every pixel is whole.
    """
    result = None
    for values in dates:
        if result is None:
            result = np.array(values)
        else:
            ours, theirs = np.isnan(result), np.isnan(values)
            is_better = ours.any(axis, keepdims=True) & ~theirs.any(axis, keepdims=True)
            np.copyto(result, values, where=is_better | ours.all(axis, keepdims=True))
        if not np.isnan(result).any():
            break
    return result
