"""Plots of fitted models, which need the `plot` extra; docs/plots.md describes them.

Each returns a matplotlib Figure, and none touches pyplot or needs a display.
"""

from kexp_dask.plot.canvas import save
from kexp_dask.plot.centres import signatures
from kexp_dask.plot.chips import places
from kexp_dask.plot.curves import convergence, selection
from kexp_dask.plot.extremes import extremes_elbow, mode_mass, scedasis
from kexp_dask.plot.maps import class_map
from kexp_dask.plot.points import scatter, ternary
from kexp_dask.plot.report import assessment
from kexp_dask.plot.summary import overview

__all__ = [
    "assessment",
    "class_map",
    "convergence",
    "extremes_elbow",
    "mode_mass",
    "overview",
    "places",
    "save",
    "scatter",
    "scedasis",
    "selection",
    "signatures",
    "ternary",
]
