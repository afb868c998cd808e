"""The parameters that all methods share, checked."""

from dataclasses import dataclass

import numpy as np

from kexp_dask.engine.predictor import Predictor


@dataclass(frozen=True)
class Settings:
    n_clusters: int
    init: str | np.ndarray | Predictor  # an array is in the input's units
    n_init: int | None
    sample_size: int | None
    max_iter: int
    tol: float
    scale: str | None
    cache: bool | str
    seed: int
    quick: bool = False
    keeps_labels: bool = True  # those of the last pass, which a smoothed map has no use for
