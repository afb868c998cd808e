"""The simulated series of de Carvalho, Huser & Rubio (2023), Table 1."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from kexp_dask.estimators.validation import choice, integer, seed_from

Scedasis = Callable[[np.ndarray], np.ndarray]


def _triangle(base: float, w: np.ndarray) -> np.ndarray:
    return base + 4 * (1 - base) * np.minimum(w, 1 - w)


_STEEP, _MIDDLING, _FLAT = (partial(_triangle, base) for base in (0.001, 0.5, 0.8))
_EARLY, _LATE = partial(stats.beta.pdf, a=2, b=5), partial(stats.beta.pdf, a=5, b=2)

# For each cluster: its scedasis, its index, and its series among 30.
_SCENARIOS: dict[str, list[tuple[Scedasis, float, int]]] = {
    "A": [(_STEEP, 0.7, 5), (_FLAT, 0.7, 5), (_STEEP, 1.0, 10), (_FLAT, 1.0, 10)],
    "B": [(_EARLY, 0.7, 5), (_LATE, 0.7, 5), (_EARLY, 1.0, 10), (_LATE, 1.0, 10)],
    "C": [(_EARLY, 0.7, 10), (_LATE, 0.7, 10), (_MIDDLING, 0.7, 10)],
}


def make_scenario(
    name: str = "A", n_steps: int = 5000, *, n_series: int = 30, random_state: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Series of generalised extreme-value draws, in known clusters.

    Parameters
    ----------
    name : {"A", "B", "C"}, default="A"
        A and B cross two scedasis functions with two indices: four clusters. C has three
        scedasis functions and one index.
    n_steps : int, default=5000
    n_series : int, default=30
        The clusters keep the paper's proportions.
    random_state : int or NumPy generator, optional

    Returns
    -------
    Y : array of shape (n_series, n_steps)
    labels : int32 array of shape (n_series,)
    """
    curves, indices, sizes = zip(*_SCENARIOS[choice("name", name, _SCENARIOS)], strict=True)
    n_steps, n_series = integer("n_steps", n_steps, 1), integer("n_series", n_series, 1)
    rng = np.random.default_rng(seed_from(random_state))
    of_thirty = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    labels = of_thirty[np.arange(n_series) * len(of_thirty) // n_series]
    w = np.arange(1, n_steps + 1) / n_steps
    # The scedasis is both the location and the scale of the distribution.
    scedasis = np.array([curve(w) for curve in curves])[labels]
    gamma = np.array(indices)[labels, None]
    standard = (rng.standard_exponential((n_series, n_steps)) ** -gamma - 1) / gamma
    return scedasis * (1 + standard), labels
