"""From whatever users pass as X to the engine's rows, and from results back to X's own kind."""

from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.data import Input

__all__ = ["Input", "as_input"]
