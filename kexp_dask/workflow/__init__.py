"""Whole jobs, from paths to written outputs and a summary, for the command or any other face.

A job opens its input and checks its outputs, and only then enters `computing()` for its passes.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

Computing = Callable[[], AbstractContextManager[None]]
