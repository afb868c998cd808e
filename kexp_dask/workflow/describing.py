"""The job that describes a data file as it would be read, or a model."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from kexp_dask.geo.areas import Areas
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import SHARE_COORDS
from kexp_dask.inputs.metadata.crs import spatial_dims
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.opening import open_any
from kexp_dask.inputs.recipe import recipe_of
from kexp_dask.inputs.rows import is_frame
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.read.formats import LANDSAT_METADATA, is_stac, is_there
from kexp_dask.io.storage.access import accessing
from kexp_dask.io.storage.locations import filesystem, naming_errors, redact, suffix_of
from kexp_dask.io.write.streaming import active_client
from kexp_dask.workflow import Computing
from kexp_dask.workflow.sources import Inputs

ENCODING = ("nodata", "scale_factor", "add_offset")
_MODEL_TAG = b'"kexp-dask-'


def describe(
    inputs: Inputs, feature_dim: Any = None, computing: Computing = nullcontext
) -> dict[str, Any]:
    paths = inputs.paths
    with accessing(inputs.request.storage_options):
        is_model = len(paths) == 1 and not is_gdal_name(paths[0]) and _is_model(paths[0])
    if is_model:
        facts = _describe_model(paths[0])
        with computing():
            return facts | _describe_cluster()
    data = open_any(paths, replace(inputs.request, feature_dim=feature_dim))
    grouping = data.grouping if isinstance(data, Cube) else None
    data = data.to_xarray() if isinstance(data, Cube) else data
    with computing():
        facts = _describe_table(data) if is_frame(data) else _describe_array(data)
        facts |= {"grouping": str(grouping), "scenes": grouping.scenes} if grouping else {}
        return facts | _describe_cluster()


def _is_model(path: str) -> bool:
    if suffix_of(path) == ".json":
        return not (LANDSAT_METADATA.fullmatch(redact(path)) or is_stac(path, sure=True))
    if not is_there(path):
        return False
    fs, inner = filesystem(path)
    with naming_errors("read", path):
        is_file = fs.isfile(inner) and fs.size(inner) > 0
        return is_file and _MODEL_TAG in fs.cat_file(inner, start=0, end=64)


def _describe_model(path: str) -> dict[str, Any]:
    # Late, because describing data needs neither scikit-learn nor numba.
    from kexp_dask.estimators.fitted import Fitted
    from kexp_dask.estimators.persistence import load
    from kexp_dask.workflow.summary import summarise_fit

    model = load(path)
    facts = {"kind": "model", "estimator": type(model).__name__}
    return facts | {"parameters": Fitted(model).parameters()} | summarise_fit(model)


def _describe_table(data: Any) -> dict[str, Any]:
    # Reading every row also finds any word in a numeric column.
    counts = (
        data.map_partitions(
            lambda part: part.notna().all(axis=1).to_frame("whole"), meta={"whole": bool}
        )["whole"]
        .value_counts()
        .compute()
    )
    return {
        "kind": "table",
        "rows": int(counts.sum()),
        "rows_with_gaps": int(counts.get(False, 0)),
        "features": list(data.columns),
    }


def _describe_array(data: Any) -> dict[str, Any]:
    array = data if isinstance(data, xr.DataArray) else xr.DataArray(data)
    facts = {
        "kind": "raster" if spatial_dims(array) else "array",
        "dims": list(array.dims) if array is data else None,
        "shape": list(array.shape),
        "dtype": array.dtype.name,
        "bytes": math.prod(array.shape) * array.dtype.itemsize,
        "chunks": list(array.data.chunksize),
        "features": list(map(str, array["band"].values)) if "band" in array.dims else None,
        "left_out": dict(recipe_of(data).left_out),
        "descriptions": array.attrs.get("long_name"),
        "mask": "valid_mask" in array.coords,
    }
    shares = {
        cause: array[name].data for cause, name in SHARE_COORDS.items() if name in array.coords
    }
    facts |= (
        {"obscured": {k: float(v) for k, v in dask.compute(shares)[0].items()}} if shares else {}
    )
    for name in ENCODING:
        value = array[name].values if name in array.coords else array.attrs.get(name)
        facts[name] = None if value is None else np.atleast_1d(value).tolist()
    return facts | (_describe_grid(grid_of(array)) if spatial_dims(array) else {})


def _describe_grid(grid: Grid) -> dict[str, Any]:
    facts: dict[str, Any] = {"crs": grid.crs_name}
    if transform := grid.upright().transform:
        facts |= {"origin": [transform.c, transform.f], "pixel_size": [transform.a, transform.e]}
    elif grid.gcps or grid.rpcs or grid.coordinates:
        means = "control points" if grid.gcps else "RPCs" if grid.rpcs else None
        facts["placed_by"] = means or f"the coordinates {' and '.join(grid.coordinates)}"
    areas = Areas.of(grid)
    return facts | {"area_km2": None if math.isnan(areas.unit) else areas.km2(areas.whole())}


def _describe_cluster() -> dict[str, Any]:
    if (client := active_client()) is None:
        return {}
    threads = client.nthreads()
    return {"workers": len(threads), "threads": sum(threads.values())}
