"""The places whose labels would help a named map most."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask._messages import INPUT, LOG, ArgumentError, arg, warn
from kexp_dask.engine.drawing import CANDIDATE, Draw, Drawn
from kexp_dask.estimators.lesson import Lesson, on_one_thread
from kexp_dask.estimators.mapping import named_map
from kexp_dask.estimators.surveyed import Surveyed
from kexp_dask.estimators.validation import integer
from kexp_dask.inputs.overlays.known import Candidates, files_among
from kexp_dask.inputs.rows import physical
from kexp_dask.io.storage.atomic import check_output
from kexp_dask.io.storage.locations import Location
from kexp_dask.io.vectors.fields import COVER, PLACE
from kexp_dask.methods.named.suggestion import best_rows
from kexp_dask.outputs import check_points, write_points

_MOST_PLACES = 1000
_LEAST_CANDIDATES, _CANDIDATES_FOR_EACH = 2048, 4


def suggest(
    X: Any,
    n: int = 20,
    reference: Any = None,
    *,
    field: Any = None,
    crs: Any = None,
    reference_nodata: Any = None,
    where: Any = None,
    random_state: Any = 0,
    output: Location | None = None,
    **params: Any,
) -> pd.DataFrame:
    """The places whose labels would help most. Fill in their `cover`, and give them to `fit_map`.

    The first ones are typical of all that the scene holds. With a reference, they are where its map
    is in doubt. It takes two passes, and does not depend on the chunking.

    Parameters
    ----------
    X : array, DataFrame, DataArray, Dataset or path
        One scene, or a table.
    n : int, default=20
    reference, field, crs, reference_nodata : optional
        The labels so far, as `fit_map` takes them. None of those is suggested again.
    where : boolean array, optional
        The pixels or rows that may be suggested. For a scene, it may also be polygons.
    random_state : int or None, default=0
    output : path or URL, optional
        Also write the places: .gpkg, .geojson, .fgb, .csv, .tsv or .parquet. An existing file is
        replaced, unless it is a reference.
    **params
        Those of `fit_map` with a reference, such as `nodata` and `missing`.

    Returns
    -------
    DataFrame
        The most helpful first: `place`, an empty `cover`, and `row`. For a scene also `column`, on
        a grid `x` and `y`, and with a CRS `lon` and `lat`. For a table, the row's features.
    """
    if output is not None:
        check_output(output, overwrite=True, inputs=files_among(X) + files_among(reference))
    parameters = named_map(params | {"random_state": random_state}).get_params()
    scene = Surveyed(X, parameters, reference, field, crs, reference_nodata)
    return suggest_in(scene, n, where, output)


def suggest_in(scene: Surveyed, n: int, where: Any, output: Location | None) -> pd.DataFrame:
    size = count_candidates(n)
    if output is not None:
        check_points(output, scene.data.grid)
    candidates = Candidates.of(scene.data, scene.n_rows, scene.reference, where)
    found = scene.draw(candidates, size)
    if found and scene.reference:  # Nobody could tell what those are, so they are not asked again.
        is_blank = scene.reference.are_passed_over(found.rows.places)
        found = found._replace(rows=found.rows.take(~is_blank | (found.rows.codes != CANDIDATE)))
    if found is None or CANDIDATE not in found.rows.codes:
        raise ArgumentError(
            f"Nothing to suggest: all that is allowed of {INPUT} is missing or has a label."
        )
    LOG.info("choosing the places")
    lesson = None
    if scene.reference:
        # With one class, or none that can be used, there is no map whose doubt could guide.
        with suppress(ArgumentError), warnings.catch_warnings(action="ignore"):
            lesson = Lesson.of(scene, scene.reference, found)
    table = _as_table(scene, best_places(scene, found, lesson, n))
    if len(table) < n:
        warn(f"Only {len(table):,} places are left to suggest.", stacklevel=3)
    if output is not None:
        write_points(table, scene.data.grid, output)
    return table


def count_candidates(n: int) -> int:
    """Among which to choose `n` places."""
    if integer("n", n, 1) > _MOST_PLACES:
        raise ArgumentError(f"{arg('n', n)} is above the limit of {_MOST_PLACES:,} places.")
    return max(_LEAST_CANDIDATES, _CANDIDATES_FOR_EACH * n)


def best_places(scene: Surveyed, found: Draw, lesson: Lesson | None, n: int) -> Drawn:
    """Among the candidates that were drawn, given the labels that were drawn with them."""
    is_free = found.rows.codes == CANDIDATE
    free, labelled = found.rows.take(is_free), found.rows.features[~is_free]
    landmarks = None if lesson is None else lesson.landmarks
    description = scene.describer.description
    with on_one_thread():
        return free.take(best_rows(description, free.features, labelled, landmarks, n))


def _as_table(scene: Surveyed, rows: Drawn) -> pd.DataFrame:
    data, count = scene.data, len(rows.codes)
    columns = {PLACE: np.arange(1, count + 1), COVER: pd.Series([None] * count, dtype=object)}
    columns |= zip(("row", "column"), rows.places.T, strict=False)
    if data.grid:
        return pd.DataFrame(columns | data.grid.places(*rows.places.T))
    values = physical(rows.stored, data.encoding, 1, np.dtype(np.float64))
    features = zip(data.names or (), values.T, strict=False)
    return pd.DataFrame(columns | {k: v for k, v in features if k.casefold() not in columns})
