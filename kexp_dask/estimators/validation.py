"""Checks of parameters. Each error names the parameter and the value."""

import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.settings import Settings
from kexp_dask.engine.spatial.smoothing import WIDEST_WINDOW

MOST_CLUSTERS = 10_000
MOST_CENTER_VALUES = 2_000_000  # clusters × features


def integer(name: str, value: Any, least: int, *, alternative: str = "") -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ArgumentError(
            f"{arg(name)} must be {alternative}an integer of at least {least}, got {value!r}"
        )
    return int(value)


def integer_or_auto(name: str, value: Any, least: int) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    return integer(name, value, least, alternative="'auto' or ")


def number(name: str, value: Any, least: float, *, inclusive: bool = True) -> float:
    is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
    if not is_number or value < least or (value == least and not inclusive):
        bound = "of at least" if inclusive else "above"
        raise ArgumentError(f"{arg(name)} must be a finite number {bound} {least}, got {value!r}")
    return float(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in options:
        raise ArgumentError(
            f"{arg(name)} must be one of {', '.join(map(repr, options))}, got {value!r}"
        )
    return value


def finite(name: str, value: Any, expected: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if isinstance(value, str) or not np.isfinite(array).all():
        raise ArgumentError(f"{arg(name)} must be {expected}, got {value!r}")
    return array


def tau_levels(tau: Any, n_clusters: int, n_features: int) -> np.ndarray | None:
    """Fixed levels that broadcast to (K, p), or None for adaptive τ."""
    if isinstance(tau, str) and tau == "adaptive":
        return None
    levels = finite("tau", tau, "'adaptive', or levels between 0 and 1")
    if not np.all((levels > 0) & (levels < 1)):
        raise ArgumentError(f"{arg('tau')} must lie strictly between 0 and 1, got {tau!r}")
    shapes = (), (n_features,), (n_clusters, 1), (n_clusters, n_features), (1, n_features)
    if levels.shape not in shapes:
        raise ArgumentError(
            f"{arg('tau')} must be a number or of shape {shapes[1]} per feature, {shapes[2]} per "
            f"cluster or {shapes[3]} for both, got shape {levels.shape}"
        )
    return levels


def cluster_count(value: Any, n_features: int) -> int:
    n_clusters = integer("n_clusters", value, 1)
    if n_clusters > MOST_CLUSTERS or n_clusters * n_features > MOST_CENTER_VALUES:
        raise ArgumentError(
            f"{arg('n_clusters', n_clusters)} with {n_features} features is above the limits: "
            f"{MOST_CLUSTERS:,} clusters, and {MOST_CENTER_VALUES:,} clusters × features"
        )
    return n_clusters


def window_width(smooth: Any, default: int = 1) -> int:
    """The width that `smooth` asks for: 1 for no smoothing."""
    if smooth is None:
        return default
    is_whole = isinstance(smooth, numbers.Integral) and smooth is not True
    if not is_whole or not (smooth == 0 or (0 < smooth <= WIDEST_WINDOW and smooth % 2)):
        raise ArgumentError(
            f"{arg('smooth')} must be an odd number of pixels up to {WIDEST_WINDOW}, "
            f"or 0 or 1 for no smoothing, got {smooth!r}"
        )
    return max(int(smooth), 1)


def seed_from(random_state: Any) -> int:
    from sklearn.utils import check_random_state  # Late, as the page starts without it.

    try:
        if isinstance(random_state, np.random.Generator):
            return int(random_state.integers(2**63))
        return int(check_random_state(random_state).randint(2**63, dtype=np.int64))
    except ValueError:
        raise ValueError(
            f"random_state must be None, an integer from 0 to 2**32 - 1, or a NumPy generator, "
            f"got {random_state!r}"
        ) from None


def settings_from(params: dict[str, Any], n_features: int) -> Settings:
    """The shared parameters, checked."""
    n_clusters = cluster_count(params["n_clusters"], n_features)
    init = params["init"]
    if isinstance(init, str):
        choice("init", init, ("k-means++", "random"))
    elif not isinstance(init, Predictor):
        init = finite("init", init, "'k-means++', 'random', a model or an array of finite centres")
        if init.shape != (n_clusters, n_features):
            raise ValueError(
                f"init must have shape (n_clusters, n_features) = {(n_clusters, n_features)}, "
                f"got {init.shape}"
            )
    if not isinstance(params["checkpoint"], str | os.PathLike | None):
        raise ValueError(f"checkpoint must be a path or a URL, got {params['checkpoint']!r}")
    return Settings(
        n_clusters=n_clusters,
        init=init,
        n_init=integer_or_auto("n_init", params["n_init"], 1),
        sample_size=integer_or_auto("sample_size", params["sample_size"], n_clusters),
        max_iter=integer("max_iter", params["max_iter"], 1),
        tol=number("tol", params["tol"], 0),
        scale=choice("scale", params["scale"], (None, "standard", "minmax", "log")),
        cache=choice("cache", params["cache"], ("auto", True, False)),
        seed=seed_from(params["random_state"]),
        quick=bool(choice("quick", params["quick"], (True, False))),
    )


def check_no_reference(**options: Any) -> None:
    """For the options that describe a reference, where there is none."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ArgumentError(f"{arg(given[0])} needs a {arg('reference')}.")
