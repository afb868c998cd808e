"""The facts about a model and its classes, under the keys that docs/cli.md lists."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kexp_dask._messages import LOG
from kexp_dask.estimators.catalogue import NAMED, OF_SERIES
from kexp_dask.estimators.fitted import Fitted, FittedRows
from kexp_dask.estimators.validation import window_width
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.metadata.crs import spatial_dims
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.rows import Input

# Key in the summary: fitted attribute.
_PER_CLASS = {"center": "cluster_centers_", "tau": "tau_", "scales": "scales_"}
_PER_NAMED_CLASS = {"class": "classes_", "name": "class_names_", "color": "class_colors_"}
_PER_CLASS_OF_SERIES = {
    "gamma": "gamma_",
    "scale": "scale_",
    "scedasis": "scedasis_",
    "value_at_risk": "value_at_risk_",
}
_PER_FEATURE = {"theta": "theta_", "lambda": "lambda_", "weight": "feature_weights_"}
_OF_FIT = {"inertia": "inertia_", "n_iter": "n_iter_", "converged": "converged_"}
_FEW_BANDS = 3


def summarise_fit(
    model: Any, labels: Any = None, grid: Grid | None = None, ground: Any = None
) -> dict[str, Any]:
    summary = summarise(model, model.counts_, model.n_skipped_, labels, grid, ground)
    if Fitted(model).method == NAMED:
        summary |= _of_labels(model, summary["classes"])
    summary |= {"quick": True} if getattr(model, "quick", False) else {}
    return summary | _attributes(model, _OF_FIT) | {"left_out": dict(Fitted(model).recipe.left_out)}


def _of_labels(model: Any, classes: list[dict[str, Any]]) -> dict[str, Any]:
    pairs = zip(classes, model.n_reference_.tolist(), strict=True)
    return {
        "classes": [each | {"n_reference": count} for each, count in pairs],
        "n_reference": int(model.n_reference_.sum()),
        "held_out_accuracy": model.held_out_accuracy_,
        "held_out_by": model.held_out_by_,
        "disagreements": records(model.disagreements_),
        "reference_left_out": FittedRows(model).reference_left_out,
        "notes": model.notes_,
    }


def summarise(
    model: Any, counts: np.ndarray, n_skipped: int, labels: Any, grid: Grid | None, ground: Any
) -> dict[str, Any]:
    """`labels`, where there are any, tell pixels from rows, and give any grid that is unknown.

    `ground` is the weight of each class's area, if the labelling has given that.
    """
    n_dims, method = getattr(labels, "ndim", 1), Fitted(model).method
    settings, per_feature = {}, _attributes(model, _PER_FEATURE)
    if method in OF_SERIES:
        per_class, unit = _attributes(model, _PER_CLASS_OF_SERIES), "series"
        features, titles = [], []
    else:
        per_class, unit, fitted = _attributes(model, _PER_CLASS), "rows", FittedRows(model)
        features, titles = fitted.names, fitted.titles
        # The τ of principal components belongs to no feature, and ½ throughout says nothing.
        if method == "oriented" and (_n_components(model) or np.all(model.tau_ == 0.5)):
            del per_class["tau"]
        per_class = {key: fitted.where_seen(table, 1) for key, table in per_class.items()}
        per_feature = {key: fitted.where_seen(row) for key, row in per_feature.items()}
        width = window_width(model.smooth)
        settings = {"scale": model.scale, "smooth": width if width > 1 else None}
        settings["missing"] = model.missing
        if fitted.is_named:
            per_class = _attributes(model, _PER_NAMED_CLASS)
            per_class["center"] = fitted.where_seen(fitted.centres)
    n_labelled = int(counts.sum())
    # Over several dates, a sum of areas would be no area on the ground.
    weights, km2 = _ground(counts, labels, grid, ground) if n_dims == 2 else (counts, None)
    classes = [
        {
            "class": number,
            "count": count,
            "share": float(weights[number] / max(weights.sum(), 1)),
            "area_km2": None if km2 is None else float(km2[number]),
            **{key: table[number] for key, table in per_class.items()},
        }
        for number, count in enumerate(counts.tolist())
    ]
    return {
        "method": method,
        **settings,
        "n_clusters": len(classes),
        "features": features,
        "descriptions": titles if titles != features else None,
        "unit": "pixels" if n_dims > 1 else unit,
        "n_labelled": n_labelled,
        "n_skipped": n_skipped,
        "classes": classes,
        "per_feature": per_feature,
    }


def _ground(
    counts: np.ndarray, labels: Any, grid: Grid | None, known: Any
) -> tuple[np.ndarray, Any]:
    """The classes' weights, and any km². In degrees pixels differ, so the labels are read."""
    if grid is None and not (isinstance(labels, xr.DataArray) and spatial_dims(labels)):
        return counts, None
    areas = Areas.of(grid or grid_of(labels))
    if known is not None:
        counts = known
    elif not areas.is_even and counts.any():
        # Late, since it brings much of scikit-learn.
        from kexp_dask.metrics.counting import cluster_sizes

        LOG.info("measuring the classes on the ellipsoid")
        data = labels.transpose(*areas.grid.dims).data if hasattr(labels, "dims") else labels
        weights = cluster_sizes(da.asarray(data), areas).weight
        counts = weights.reindex(range(len(counts)), fill_value=0).to_numpy()
    return counts, None if np.isnan(areas.unit) else areas.km2(counts)


def notes_on_settings(model: FittedRows, data: Input) -> list[str]:
    """What `fit_map` did about anything unusual in its input."""
    notes, n_features = [], model.n_features
    if data.map_axes is None:
        notes.append("The input is a table, whose rows have no neighbours, so it is not smoothed.")
    if n_components := _n_components(model.estimator):
        notes.append(
            f"The {n_features} features are reduced to {n_components} principal components."
        )
    if data.map_axes is not None and n_features <= _FEW_BANDS:
        bands = f"{n_features} band{'s' * (n_features > 1)}"
        notes.append(f"With only {bands}, different covers of one colour will share a class.")
    if n_features == 1 and data.layout.ndim > 2 and data.grid:
        dim = next(dim for dim in data.layout.dims if dim not in data.grid.dims)
        notes.append(f"Each {dim} has a map of its own. For one map, pass --feature-dim {dim}.")
    if model.estimator.scale == "log" and model.range is not None and model.range.min() < 0:
        notes.append(
            "Negative values are kept: the logarithm starts at each feature's own low end."
        )
    return notes


def _n_components(model: Any) -> int | None:
    """How many principal components the model reduces its features to, if it does."""
    n_axes = len(getattr(model, "components_", ()))
    return n_axes if 0 < n_axes < model.n_features_in_ else None


def _attributes(model: Any, names: dict[str, str]) -> dict[str, Any]:
    return {key: getattr(model, name) for key, name in names.items() if hasattr(model, name)}


def records(table: pd.DataFrame | None) -> list[dict[Any, Any]] | None:
    if table is None:
        return None
    cells = table.reset_index(drop=table.index.name is None).astype(object)
    return cells.where(cells.notna(), None).to_dict("records")
