"""Out-of-core, distributed clustering of skewed data: K-expectiles and its relatives."""

import importlib
from typing import TYPE_CHECKING, Any

from kexp_dask._version import __version__
from kexp_dask.estimators import catalogue as _catalogue

if TYPE_CHECKING:
    from kexp_dask.estimators.by_name import fit
    from kexp_dask.estimators.expectiles import KExpectiles
    from kexp_dask.estimators.fuzzy import FuzzyKExpectiles
    from kexp_dask.estimators.linex import LinexKMeans
    from kexp_dask.estimators.mapping import fit_map
    from kexp_dask.estimators.oriented import OrientedKExpectiles
    from kexp_dask.estimators.persistence import load
    from kexp_dask.estimators.quantiles import KQuantiles
    from kexp_dask.estimators.scaled import ScaledKExpectiles
    from kexp_dask.inputs.opening import open_data
    from kexp_dask.outputs import write_labels
    from kexp_dask.suggesting import suggest
    from kexp_dask.viewer import view

__all__ = [
    "FuzzyKExpectiles",
    "KExpectiles",
    "KQuantiles",
    "LinexKMeans",
    "OrientedKExpectiles",
    "ScaledKExpectiles",
    "__version__",
    "fit",
    "fit_map",
    "load",
    "open_data",
    "suggest",
    "view",
    "write_labels",
]

_MODULE_OF = {
    "fit": "estimators.by_name",
    "fit_map": "estimators.mapping",
    "load": "estimators.persistence",
    "open_data": "inputs.opening",
    "suggest": "suggesting",
    "view": "viewer",
    "write_labels": "outputs",
}
_SUBMODULES = ("datasets", "extremes", "image", "metrics", "plot", "selection", "session")


def __getattr__(name: str) -> Any:
    # Names are imported on first use, so that `kexp --help` need not load Dask or numba.
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _catalogue.OF_ROWS.values():
        return _catalogue.estimator_class(name)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
