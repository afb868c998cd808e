"""Out-of-core, distributed clustering of skewed data: K-expectiles and its relatives."""

import importlib
from typing import TYPE_CHECKING, Any

from kexp_dask._version import __version__

if TYPE_CHECKING:
    from kexp_dask.estimators.by_name import fit
    from kexp_dask.estimators.expectiles import KExpectiles
    from kexp_dask.estimators.fuzzy import FuzzyKExpectiles
    from kexp_dask.estimators.linex import LinexKMeans
    from kexp_dask.estimators.persistence import load
    from kexp_dask.estimators.quantiles import KQuantiles
    from kexp_dask.estimators.scaled import ScaledKExpectiles
    from kexp_dask.inputs.opening import open_data
    from kexp_dask.outputs import write_labels

__all__ = [
    "FuzzyKExpectiles",
    "KExpectiles",
    "KQuantiles",
    "LinexKMeans",
    "ScaledKExpectiles",
    "__version__",
    "fit",
    "load",
    "open_data",
    "write_labels",
]

_MODULE_OF = {
    "load": "estimators.persistence",
    "open_data": "inputs.opening",
    "write_labels": "outputs",
}
_SUBMODULES = ("datasets", "extremes", "image", "metrics", "plot", "selection")


def __getattr__(name: str) -> Any:
    # Names are imported on first use, so that `kexp --help` need not load Dask or numba.
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULE_OF.get(name, "estimators.by_name")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
