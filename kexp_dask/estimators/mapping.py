"""The settings that make the best land-cover map."""

from collections.abc import Mapping
from typing import Any

from kexp_dask._messages import ArgumentError, arg, warn
from kexp_dask.estimators.by_name import fit
from kexp_dask.estimators.catalogue import MAP_METHOD, NAMED, OF_ROWS, estimator_class
from kexp_dask.estimators.validation import check_no_reference, window_width
from kexp_dask.estimators.warm_start import model_in
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.rows import Input

# A named map reads its input as these say, so to ask for that is no mistake.
_AS_NAMED = {"method": MAP_METHOD, "n_clusters": 8, "quick": True, "cache": False}


def map_settings(data: Input) -> dict[str, Any]:
    """The defaults of the parameters that every method has."""
    smooth = None if data.map_axes is None else 5
    return {"scale": "log", "smooth": smooth, "missing": data.usual_missing}


def named_map(params: dict[str, Any]) -> Any:
    """A NamedMap with those of `fit_map`'s parameters that it has a use for."""
    model = estimator_class("NamedMap")()
    own = {name: value for name, value in params.items() if name in model.get_params()}
    if window_width(own.get("smooth")) > 1:
        del own["smooth"]
    known = {"method"}.union(*(estimator_class(kind)().get_params() for kind in OF_ROWS.values()))
    for name in sorted(params.keys() - own.keys()):
        if name not in known:
            raise ArgumentError(f"{arg(name)} is no parameter of a {NAMED} map.")
        if name not in _AS_NAMED or params[name] != _AS_NAMED[name]:
            warn(f"{arg(name)} has no effect with a {arg('reference')}.", stacklevel=3)
    return model.set_params(**own)


def fit_map(
    X: Any,
    n_clusters: int = 8,
    method: str = MAP_METHOD,
    *,
    sample_weight: Any = None,
    reference: Any = None,
    field: Any = None,
    crs: Any = None,
    reference_nodata: Any = None,
    colors: Mapping[Any, str] | None = None,
    **params: Any,
) -> Any:
    """The best land-cover map, as `kexp map` makes it: of clusters, or of a reference's classes.

    Without a reference it is `fit`, with `method="oriented"`, `scale="log"` and, unless X is a
    table, `smooth=5`. For scenes that were joined as a stack, `missing="partial"` is a default too.

    Parameters
    ----------
    reference : path, GeoDataFrame, DataFrame or array, or a list of them, optional
        Labels, as `metrics.assess` takes them; in an array, -1 is unknown. For a table, a class for
        each row, or a table with the column `row`. The model is then a NamedMap, which needs no
        `n_clusters`.
    field, crs, reference_nodata : optional
        As `field`, `crs` and `nodata` of `metrics.assess`.
    colors : dict, optional
        For some classes, a colour such as "#1b7837".

    Examples
    --------
    >>> import kexp_dask as kx
    >>> scene, truth = kx.datasets.make_scene((300, 400), random_state=0)
    >>> model = kx.fit_map(scene, n_clusters=4, random_state=0)
    >>> model.labels_.shape, model.smooth
    ((300, 400), 5)
    >>> places = kx.suggest(scene, 20)
    >>> places["cover"] = truth.values[places.row, places.column]
    >>> named = kx.fit_map(scene, reference=places, random_state=0)
    >>> bool((named.labels_ == truth).mean() > 0.9)
    True
    """
    if reference is not None:
        if sample_weight is not None:
            raise ArgumentError(f"{arg('sample_weight')} cannot go with a {arg('reference')}.")
        model = named_map(params | {"n_clusters": n_clusters, "method": method})
        return model.fit(X, reference, field, crs, reference_nodata, colors)
    check_no_reference(field=field, crs=crs, reference_nodata=reference_nodata, colors=colors)
    if model_in(params):  # It has its own settings.
        return fit(X, n_clusters, method, **params, sample_weight=sample_weight)
    data = as_input(X, params.get("feature_dim"))
    return fit(data, n_clusters, method, **map_settings(data) | params, sample_weight=sample_weight)
