"""The settings that make the best land-cover map."""

from typing import Any

from kexp_dask.estimators.by_name import fit
from kexp_dask.estimators.catalogue import MAP_METHOD
from kexp_dask.estimators.warm_start import model_in
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.rows import Input


def map_settings(data: Input) -> dict[str, Any]:
    """The defaults of the parameters that every method has."""
    # A stack of dates has few pixels that were clear on every one.
    missing = "partial" if data.recipe.join == "stack" else "skip"
    return {"scale": "log", "smooth": None if data.map_axes is None else 5, "missing": missing}


def fit_map(
    X: Any,
    n_clusters: int = 8,
    method: str = MAP_METHOD,
    *,
    sample_weight: Any = None,
    **params: Any,
) -> Any:
    """`fit`, with the defaults that make the best land-cover map, as `kexp map` runs it.

    They are `method="oriented"`, `scale="log"` and, unless X is a table, `smooth=5`.
    For scenes that were joined as a stack, `missing="partial"` is one too.

    Examples
    --------
    >>> import kexp_dask as kx
    >>> scene, _ = kx.datasets.make_scene((100, 100), random_state=0)
    >>> model = kx.fit_map(scene, n_clusters=4, random_state=0)
    >>> model.labels_.shape, model.smooth
    ((100, 100), 5)
    """
    if model_in(params):  # It has its own settings.
        return fit(X, n_clusters, method, **params, sample_weight=sample_weight)
    data = as_input(X, params.get("feature_dim"))
    return fit(data, n_clusters, method, **map_settings(data) | params, sample_weight=sample_weight)
