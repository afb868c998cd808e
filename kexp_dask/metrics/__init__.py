"""Scores of a clustering, for NumPy, Dask and xarray input of any size.

Rows labelled -1, and rows with a missing value, are left out of every score.
"""

from kexp_dask.metrics.agreement import (
    adjusted_rand,
    contingency,
    fuzzy_rand,
    matched_accuracy,
    normalized_variation_of_information,
    rand,
)
from kexp_dask.metrics.assessment import Assessment, assess
from kexp_dask.metrics.sampling import stratified_sample
from kexp_dask.metrics.separation import (
    calinski_harabasz,
    davies_bouldin,
    fuzzy_silhouette,
    silhouette,
)

__all__ = [
    "Assessment",
    "adjusted_rand",
    "assess",
    "calinski_harabasz",
    "contingency",
    "davies_bouldin",
    "fuzzy_rand",
    "fuzzy_silhouette",
    "matched_accuracy",
    "normalized_variation_of_information",
    "rand",
    "silhouette",
    "stratified_sample",
]
