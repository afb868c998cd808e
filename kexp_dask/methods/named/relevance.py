"""How much each feature says of these classes: roads need the pixel, and towns its surroundings."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

# The standard deviation, before any label, of the logarithm of a family's factor.
_FREEDOM = 0.4
_MOST_ROWS, _MOST_STEPS = 200, 15


def likeness(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The kernel, 1/(1 + d²). Matérn's gains 0.2% of accuracy, for half as much time again."""
    result = cdist(rows, others, "sqeuclidean")
    result += 1
    return np.reciprocal(result, out=result)


def relevance(
    rows: np.ndarray, classes: np.ndarray, families: np.ndarray, ridge: float
) -> np.ndarray:
    """The factor for each feature under which a Gaussian process finds the labels likeliest.

    `families` is (any number, features): each row marks features that rise and fall together.
    The rows' total variance stays as it is.
    """
    rows, classes = rows[:_MOST_ROWS], np.unique(classes[:_MOST_ROWS], return_inverse=True)[1]
    n_rows, n_classes, variances = len(rows), classes.max() + 1, rows.var(axis=0)
    if n_classes < 2 or not variances.any():
        return np.ones(rows.shape[1])
    targets, shares = np.eye(n_classes)[classes] - 1 / n_classes, variances / variances.sum()

    def squares_at(logs: np.ndarray) -> np.ndarray:
        squares = np.exp(2 * logs @ families)
        return squares / (squares @ shares)

    def surprise(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient. The process has the amplitude that suits it best."""
        squares, half = squares_at(logs), (n_classes - 1) / 2
        scaled = rows * np.sqrt(squares)
        covariance = (alike := likeness(scaled, scaled)) + ridge * np.eye(n_rows)
        inverse = np.linalg.inv(covariance)
        misfit = np.sum(targets * (solved := inverse @ targets))
        pulls = 2 * half * alike**2 * (n_rows / misfit * solved @ solved.T - inverse)
        slopes = 2 * (pulls.sum(axis=1) @ scaled**2 - np.sum(scaled * (pulls @ scaled), axis=0))
        slopes -= slopes.sum() * squares * shares
        value = half * (np.linalg.slogdet(covariance)[1] + n_rows * np.log(misfit))
        return value + logs @ logs / (2 * _FREEDOM**2), families @ slopes + logs / _FREEDOM**2

    start, bounds = np.zeros(len(families)), [(-4.0, 4.0)] * len(families)
    best = minimize(surprise, start, jac=True, bounds=bounds, options={"maxiter": _MOST_STEPS})
    return np.sqrt(squares_at(best.x))
