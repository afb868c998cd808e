"""Generated data with known classes."""

from kexp_dask.datasets.delivery import fill_in, make_delivery
from kexp_dask.datasets.designs import make_durso, make_hennig, make_wang
from kexp_dask.datasets.scene import make_scene

__all__ = ["fill_in", "make_delivery", "make_durso", "make_hennig", "make_scene", "make_wang"]
