"""Generated data with known classes."""

from kexp_dask.datasets.delivery import make_delivery
from kexp_dask.datasets.designs import make_durso, make_hennig, make_wang
from kexp_dask.datasets.scene import make_scene

__all__ = ["make_delivery", "make_durso", "make_hennig", "make_scene", "make_wang"]
