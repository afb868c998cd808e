"""The simulation designs of the papers on K-expectiles, fuzzy K-expectiles and K-quantiles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from kexp_dask.estimators.validation import choice, integer, number, seed_from

# A design draws features from a generator and the class of each cell, as (rows, features).
Design = Callable[[Generator, np.ndarray], np.ndarray]


def make_wang(
    design: str, n_samples: int = 300, n_features: int = 10, *, random_state: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Three classes of equal size, from Wang, Li & Härdle (2021), "K-expectiles clustering".

    Parameters
    ----------
    design : {"normal", "asymmetric_normal", "beta", "skewed_t", "f"}
        The paper's samples 1, 2, 3, 4-1 and 4-2. Their parameters are drawn anew for each seed.
    n_samples, n_features : int
    random_state : int or NumPy generator, optional

    Returns
    -------
    X : float64 array of shape (n_samples, n_features)
    y : int array of shape (n_samples,), in order

    Examples
    --------
    >>> X, y = make_wang("asymmetric_normal", random_state=0)
    >>> X.shape, np.bincount(y).tolist()
    ((300, 10), [100, 100, 100])
    """
    draw = _WANG[choice("design", design, _WANG)]
    return _generate(draw, n_samples, n_features, 3, random_state)


def make_durso(
    design: str, n_samples: int = 300, *, random_state: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Three classes in two features of opposite skew, from D'Urso et al. (2025).

    Parameters
    ----------
    design : {"mixed_beta", "beta_6", "beta_12", "beta_18", "skew_normal"}
        The paper's simulation 1, the three scenarios of its simulation 2, and its simulation 3.
    n_samples : int, default=300
    random_state : int or NumPy generator, optional

    Returns
    -------
    X, y : as for `make_wang`
    """
    draw = _DURSO[choice("design", design, _DURSO)]
    return _generate(draw, n_samples, 2, 3, random_state)


def make_hennig(
    design: str,
    n_samples: int = 500,
    n_features: int = 50,
    n_classes: int = 3,
    *,
    relevant_fraction: float = 1.0,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Classes of equal size in independent features, from Hennig, Viroli & Anderlucci (2019).

    Parameters
    ----------
    design : {"student_t", "lognormal", "mixed", "beta", "skewed_beta"}
        The paper's scenarios 1 to 5.
    n_samples, n_features : int
    n_classes : {2, 3, 5}, default=3
    relevant_fraction : float, default=1.0
        The share of the features, from the first on, in which the classes differ.
    random_state : int or NumPy generator, optional

    Returns
    -------
    X, y : as for `make_wang`
    """
    draw = _HENNIG[choice("design", design, _HENNIG)]
    if integer("n_classes", n_classes, 2) not in _STEPS:
        raise ValueError(f"n_classes must be 2, 3 or 5, as in the paper, got {n_classes!r}")
    if number("relevant_fraction", relevant_fraction, 0, inclusive=False) > 1:
        raise ValueError(f"relevant_fraction must be at most 1, got {relevant_fraction!r}")
    return _generate(draw, n_samples, n_features, n_classes, random_state, relevant_fraction)


def _generate(
    draw: Design,
    n_samples: int,
    n_features: int,
    n_classes: int,
    random_state: Any,
    relevant_fraction: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    y = np.arange(integer("n_samples", n_samples, n_classes)) * n_classes // n_samples
    n_relevant = max(round(relevant_fraction * integer("n_features", n_features, 1)), 1)
    # In an irrelevant feature, every row is drawn like the first class.
    classes = np.outer(y, np.arange(n_features) < n_relevant)
    return draw(np.random.default_rng(seed_from(random_state)), classes), y


def _per_cell(table: Any, classes: np.ndarray) -> np.ndarray:
    """Look up a table of (classes, features), whose columns repeat if they are too few."""
    table = np.asarray(table)
    return table[classes, np.arange(classes.shape[1]) % table.shape[1]]


def _normal(rng: Generator, classes: np.ndarray) -> np.ndarray:
    return rng.normal(rng.integers(1, 10, classes.shape[1]) + 2 * classes)


def _asymmetric_normal(rng: Generator, classes: np.ndarray) -> np.ndarray:
    # The paper indexes the shift by feature, which would not separate the classes.
    location = rng.integers(0, 10, classes.shape[1]) + np.array([0, 7, -14])[classes]
    tau = _per_cell(rng.uniform(0.1, 0.9, (3, classes.shape[1])), classes)
    z = rng.normal(0, 5, classes.shape)
    side = np.where(z < 0, tau, 1 - tau)
    return location + z * 2 * np.sqrt(side / (1 - side)) / (np.sqrt(tau) + np.sqrt(1 - tau))


def _mirrored_beta(rng: Generator, classes: np.ndarray) -> np.ndarray:
    # With one draw for all classes, the first and the third would be the same.
    size = 3, classes.shape[1]
    a, b = (_per_cell(rng.integers(*span, size), classes) for span in [(1, 10), (10, 20)])
    return rng.beta(np.where(classes == 1, b, a), np.where(classes == 1, a, b))


def _skewed_t(rng: Generator, classes: np.ndarray) -> np.ndarray:
    jitter = rng.uniform(-0.5, 0.5, (3, classes.shape[1]))
    location = _per_cell([[0, 2], [1, 0], [0.5, 1]], classes) + _per_cell(jitter, classes)
    noncentrality = np.array([3, -1.5, 2.5])[classes]
    return stats.nct.rvs(10, noncentrality, location, 0.5, classes.shape, random_state=rng)


def _f(rng: Generator, classes: np.ndarray) -> np.ndarray:
    n_features = classes.shape[1]
    a = rng.integers([[51], [5], [15]], [[60], [15], [25]], (3, n_features))
    b = rng.integers([[21], [25], [60]], [[30], [35], [70]], (3, n_features))
    is_even = np.arange(n_features) % 2 == 0
    numerator = np.where(is_even, [a[0], b[1], a[2]], [b[0], a[1], b[2]])
    denominator = np.where(is_even, [a[0], b[1], b[2]], [b[0], a[1], a[2]])
    return rng.f(_per_cell(numerator, classes), _per_cell(denominator, classes)) + (classes == 0)


def _opposed_beta(tails: Any, shifts: Any, rng: Generator, classes: np.ndarray) -> np.ndarray:
    """Beta(2, tail) in the first feature and Beta(tail, 2) in the second."""
    shapes = np.column_stack([np.full(3, 2), np.full(3, tails)])
    values = rng.beta(_per_cell(shapes, classes), _per_cell(shapes[:, ::-1], classes))
    return values + _per_cell(shifts, classes)


def _skew_normal(rng: Generator, classes: np.ndarray) -> np.ndarray:
    slant = 0.99 / np.sqrt(1 - 0.99**2)
    return stats.skewnorm.rvs(slant, 2 * classes, size=classes.shape, random_state=rng) * [1, -1]


# By the number of classes: how many steps each lies from the first.
_STEPS = {2: [0, 1], 3: [0, 1, -1], 5: [0, 1, 2, -1, -2]}


def _steps(classes: np.ndarray) -> np.ndarray:
    return np.array(_STEPS[classes.max() + 1])[classes]


def _student_t(rng: Generator, classes: np.ndarray) -> np.ndarray:
    return rng.standard_t(3, classes.shape) + _steps(classes)


def _lognormal(rng: Generator, classes: np.ndarray) -> np.ndarray:
    return rng.lognormal(size=classes.shape) + 0.6 * _steps(classes)


def _mixed(rng: Generator, classes: np.ndarray) -> np.ndarray:
    # The five kinds take turns, so that the relevant features have their share of each.
    w = rng.normal(0.7 * classes)
    kinds = [w, np.exp(w), np.log(np.abs(w)), w**2, np.sqrt(np.abs(w))]
    return np.choose(np.arange(classes.shape[1]) % len(kinds), kinds)


# Ranges of a beta distribution's two parameters: ((least a, least b), (most a, most b)).
_ANY_SKEW = [((1, 1), (10, 10))]
_SHARP = [((0.1, 1), (1, 10)), ((1, 0.1), (10, 1))]
_RIGHT = [((1, 5), (3, 10))]
_VARIED = [((0.1, 1), (1, 5)), ((1, 0.1), (5, 1)), *_RIGHT, ((5, 1), (10, 3)), ((1, 1), (3, 3))]


def _close_betas(
    ranges: dict[int, list[Any]], widest_gap: float, rng: Generator, classes: np.ndarray
) -> np.ndarray:
    """Each class draws from its ranges, until a feature's class means lie within the gap."""
    per_class, n_features = ranges[classes.max() + 1], classes.shape[1]
    kept = np.empty((len(per_class), 0, 2))
    while kept.shape[1] < n_features:
        bounds = np.array([rng.choice(options, 4096) for options in per_class])
        shapes = rng.uniform(bounds[:, :, 0], bounds[:, :, 1])
        is_close = np.ptp(shapes[..., 0] / shapes.sum(axis=-1), axis=0) <= widest_gap
        kept = np.hstack([kept, shapes[:, is_close]])
    return rng.beta(_per_cell(kept[..., 0], classes), _per_cell(kept[..., 1], classes))


_WANG: dict[str, Design] = {
    "normal": _normal,
    "asymmetric_normal": _asymmetric_normal,
    "beta": _mirrored_beta,
    "skewed_t": _skewed_t,
    "f": _f,
}
_DURSO: dict[str, Design] = {
    "mixed_beta": partial(_opposed_beta, [6, 12, 18], [[0.65, 0.35], [0.35, 0.65], [0, 1]]),
    **{f"beta_{tail}": partial(_opposed_beta, tail, [[0], [0.3], [0.6]]) for tail in (6, 12, 18)},
    "skew_normal": _skew_normal,
}
_HENNIG: dict[str, Design] = {
    "student_t": _student_t,
    "lognormal": _lognormal,
    "mixed": _mixed,
    "beta": partial(_close_betas, {k: [_ANY_SKEW] * k for k in _STEPS}, 0.2),
    # The paper's text and its appendix give different ranges. These are the appendix's.
    "skewed_beta": partial(
        _close_betas, {2: [_SHARP] * 2, 3: [_SHARP, _SHARP, _RIGHT], 5: [_VARIED] * 5}, 0.1
    ),
}
