"""Clustering of time series by the size and the timing of their extremes.

The methods are those of de Carvalho, Huser & Rubio (2023), "Similarity-based clustering for
patterns of extreme values", Stat 12, e560. docs/extremes.md is the manual.
"""

from kexp_dask.extremes.features import tail_features
from kexp_dask.extremes.kmeans import ExtremesKMeans, VaRKMeans
from kexp_dask.extremes.medoids import ExtremesKMedoids
from kexp_dask.extremes.scenarios import make_scenario
from kexp_dask.extremes.summaries import constant_index_test, mode_mass, value_at_risk

__all__ = [
    "ExtremesKMeans",
    "ExtremesKMedoids",
    "VaRKMeans",
    "constant_index_test",
    "make_scenario",
    "mode_mass",
    "tail_features",
    "value_at_risk",
]
