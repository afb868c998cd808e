"""The one table of estimators. It imports none until asked, so that `kexp --help` is quick."""

import importlib
from typing import Any

# The name of each method, which is also that of its module here, and its class.
OF_ROWS = {
    "expectiles": "KExpectiles",
    "scaled": "ScaledKExpectiles",
    "fuzzy": "FuzzyKExpectiles",
    "quantiles": "KQuantiles",
    "linex": "LinexKMeans",
    "oriented": "OrientedKExpectiles",
}
# These are in `kexp_dask.extremes`.
OF_SERIES = {"kmeans": "ExtremesKMeans", "medoids": "ExtremesKMedoids", "var": "VaRKMeans"}
MAP_METHOD = "oriented"  # the default of `fit_map`
NAMED = "named"  # what that gives for a reference

METHOD_OF = {name: method for method, name in (OF_ROWS | OF_SERIES | {NAMED: "NamedMap"}).items()}


def estimator_class(name: str) -> Any:
    method = METHOD_OF[name]
    module = "extremes" if method in OF_SERIES else f"estimators.{method}"
    return getattr(importlib.import_module(f"kexp_dask.{module}"), name)
