"""Random points in each class of a map, with which to score it."""

import numbers
import secrets
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from kexp_dask._messages import ArgumentError, arg, listing
from kexp_dask.engine.drawing import tickets_at
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.window import Window, windows_of
from kexp_dask.inputs.overlays.class_names import as_name, legend_of
from kexp_dask.io.storage.locations import Location
from kexp_dask.io.vectors.fields import COVER, STRATUM, STRATUM_AREA, WEIGHT
from kexp_dask.metrics.class_map import ClassMap
from kexp_dask.metrics.counting import cluster_sizes, pieces_of
from kexp_dask.metrics.estimation import Z
from kexp_dask.outputs import check_points, write_points

_USUAL_POINTS = 50  # in a class, which gives its user's accuracy to 14 points at worst
_MOST_POINTS = 10**6
_MOST_STRATA = 4096


def stratified_sample(
    labels: Any,
    per_class: int | Mapping[Any, int] | None = None,
    *,
    margin: float | None = None,
    expected_accuracy: float | None = None,
    random_state: int | None = 0,
    output: Location | None = None,
) -> pd.DataFrame:
    """Random points in each class of a map. Fill in their `cover`, and give them to `assess`.

    It takes two passes, and does not depend on the chunking. With the same seed, a larger sample
    holds all the points of a smaller one.

    Parameters
    ----------
    labels : path, DataArray or array
        One map of classes or clusters.
    per_class : int or dict, default=50
        The points in each class, or in some classes by their names or values.
    margin : float, optional
        In place of `per_class`: half of the 95% interval that the map's accuracy should get, such
        as 0.03. The points are then shared out by area, with at least 50 in a class.
    expected_accuracy : float, optional
        With it, `margin` takes fewer points. Without, it allows for the worst case.
    random_state : int or None, default=0
    output : path or URL, optional
        Also write the points: .gpkg, .geojson, .fgb, .csv, .tsv or .parquet.

    Returns
    -------
    DataFrame
        In random order: `point`, an empty `cover`, `stratum`, `weight` (the pixels that the point
        stands for), `stratum_m2`, `row` and `column`; on a grid also `x` and `y`, and with a CRS
        `lon` and `lat`.

    Examples
    --------
    >>> points = stratified_sample(np.repeat([0, 1], [80, 20]).reshape(10, 10), 5)
    >>> points.groupby("stratum").weight.sum().to_dict()
    {'0': 80.0, '1': 20.0}
    """
    _check_size(per_class, margin, expected_accuracy)
    if random_state is not None and not _is_whole(random_state, 0):
        raise ArgumentError(f"{arg('random_state')} must be a whole number, got {random_state!r}.")
    rng = np.random.default_rng(secrets.randbits(64) if random_state is None else random_state)
    legend = legend_of(labels)
    array, grid = ClassMap.of(labels, legend)
    if output is not None:
        check_points(output, grid)
    areas = Areas.of(grid)
    sizes = cluster_sizes(array.data, areas)
    name_of = pd.Series({value: legend.names.get(value, str(value)) for value in sizes.index})
    strata = sizes.groupby(name_of, sort=False).sum()
    if len(strata) > _MOST_STRATA:
        raise ValueError(f"The map has {len(strata):,} values. Are they measurements, not classes?")
    shares = strata.weight / strata.weight.sum()
    strata["n"] = _allotted(shares, name_of, per_class, margin, expected_accuracy)
    if len(small := strata.index[strata.n > strata["count"]]):
        message = f"Every pixel of {listing(list(small))} is taken, since there are too few."
        warnings.warn(message, stacklevel=2)
    strata["n"] = strata[["n", "count"]].min(axis=1).astype(np.int64)
    if (total := strata.n.sum()) > _MOST_POINTS:
        raise ValueError(f"That takes {total:,} points, above the limit of {_MOST_POINTS:,}.")

    stratum_of = np.full(sizes.index.max() + 2, -1, np.int32)  # The label -1 takes the last.
    stratum_of[sizes.index] = strata.index.get_indexer(name_of)
    drawn = _drawn(array.data.map_blocks(stratum_of.take, dtype=np.int32), strata, areas, rng)
    drawn = drawn.iloc[rng.permutation(len(drawn))]
    rows, columns = np.divmod(drawn.position.to_numpy(), grid.shape[1])
    table = pd.DataFrame(
        {
            "point": np.arange(1, len(drawn) + 1),
            COVER: pd.array([None] * len(drawn), "string"),
            STRATUM: strata.index[drawn.stratum],
            WEIGHT: (shares * strata["count"].sum() / strata.n).to_numpy()[drawn.stratum],
            STRATUM_AREA: (strata.weight * areas.unit).to_numpy()[drawn.stratum],
            "row": rows,
            "column": columns,
            **grid.places(rows, columns),
        }
    ).astype({COVER: object})
    if output is not None:
        write_points(table, grid, output)
    return table


def _is_whole(value: Any, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and value >= least  # type: ignore[operator]


def _check_size(per_class: Any, margin: Any, expected_accuracy: Any) -> None:
    if per_class is not None and margin is not None:
        raise ArgumentError(f"Give {arg('per_class')} or {arg('margin')}, not both.")
    if expected_accuracy is not None and margin is None:
        raise ArgumentError(f"{arg('expected_accuracy')} needs {arg('margin')}.")
    for name, share, usual in (
        ("margin", margin, 0.03),
        ("expected_accuracy", expected_accuracy, 0.85),
    ):
        if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
            raise ArgumentError(
                f"{arg(name)} must be between 0 and 1, as {usual} is, not {share!r}."
            )
    counts = per_class.values() if isinstance(per_class, Mapping) else [per_class]
    if per_class is not None and not all(_is_whole(n, 2) for n in counts):
        raise ArgumentError(
            f"{arg('per_class')} must be a whole number, and at least 2, but is {per_class!r}."
        )


def _allotted(
    shares: pd.Series, name_of: pd.Series, per_class: Any, margin: Any, expected_accuracy: Any
) -> pd.Series:
    """The points of each stratum."""
    if margin is not None:
        right = expected_accuracy or 0.5
        total = right * (1 - right) * (Z / max(margin, 1e-9)) ** 2
        # One more, because a stratum's variance divides by one less than its points.
        return (np.ceil(total * shares) + 1).clip(lower=_USUAL_POINTS)
    if not isinstance(per_class, Mapping):
        return pd.Series(float(per_class or _USUAL_POINTS), shares.index)
    counts = pd.Series(float(_USUAL_POINTS), shares.index)
    known = {str(value): name for value, name in name_of.items()} | {name: name for name in name_of}
    for key, n in per_class.items():
        if as_name(key) not in known:
            raise ValueError(
                f"The map has no class {key!r}. It has: {listing(list(shares.index))}."
            )
        counts[known[str(as_name(key))]] = n
    return counts


def _drawn(of_pixels: da.Array, strata: pd.DataFrame, areas: Areas, rng: Any) -> pd.DataFrame:
    """In each stratum, the pixels with the lowest tickets."""
    salt, wanted, blocks = (
        rng.integers(2**64, dtype=np.uint64),
        strata.n.to_numpy(),
        of_pixels.to_delayed(),
    )
    # Nearly always, enough tickets lie below these. Missing pixels take the last.
    limits = np.append((wanted + 6 * np.sqrt(wanted) + 20) / strata.weight, 0)
    while True:
        tasks = [
            dask.delayed(partial(_below, limits, salt, areas, window), pure=False)(blocks[index])
            for index, window in windows_of(of_pixels.chunks)
        ]
        found = pd.concat(dask.compute(*tasks)).sort_values(["stratum", "ticket", "position"])
        if (np.bincount(found.stratum, minlength=len(wanted)) >= wanted).all():
            return found[found.groupby("stratum").cumcount().to_numpy() < wanted[found.stratum]]
        limits = limits * 16


def _below(
    limits: np.ndarray, salt: np.uint64, areas: Areas, window: Window, block: np.ndarray
) -> pd.DataFrame:
    found = []
    for piece, place in pieces_of(window):
        rows, columns = (np.arange(side.start, side.stop, dtype=np.uint64) for side in place)
        positions = np.add.outer(rows * np.uint64(areas.grid.shape[1]), columns)
        # A larger pixel is likelier, so that the points are even on the ground.
        tickets = tickets_at(positions, salt) / np.maximum(areas.weights(place), 1)
        is_low = tickets < limits[block[piece]]
        columns_of = {
            "stratum": block[piece],
            "ticket": tickets,
            "position": positions.view(np.int64),
        }
        found.append(pd.DataFrame({key: each[is_low] for key, each in columns_of.items()}))
    return pd.concat(found)
