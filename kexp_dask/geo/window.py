"""A rectangle of an array, and what reads one."""

from collections.abc import Callable

import numpy as np

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]
