"""Generated data with known classes."""

from kexp_dask.datasets.scene import make_scene

__all__ = ["make_scene"]
