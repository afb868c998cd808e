"""Plots of fitted models, which need the `plot` extra; docs/plots.md describes them.

Each returns a matplotlib Figure, and none touches pyplot or needs a display.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

_NAMES_IN = {
    "canvas": ["save"],
    "centres": ["signatures"],
    "chips": ["places"],
    "curves": ["convergence", "selection"],
    "extremes": ["extremes_elbow", "mode_mass", "scedasis"],
    "maps": ["class_map"],
    "points": ["scatter", "ternary"],
    "report": ["assessment"],
    "summary": ["overview"],
}


def __getattr__(name: str) -> Any:
    # On first use, so that the page can choose a picture's bands before scikit-learn is loaded.
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
