"""From clusters to named classes, and how far the map of those can be trusted."""

import os
import warnings
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kexp_dask._messages import listing
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.class_maps import MOST_CLASSES, as_classes, without_band
from kexp_dask.inputs.metadata.placement import grid_of
from kexp_dask.inputs.opening import open_data
from kexp_dask.inputs.overlays.class_names import GivenNames, in_order, legend_of
from kexp_dask.inputs.overlays.reference import reference_over
from kexp_dask.io import tables
from kexp_dask.io.legend import Legend, hex_of
from kexp_dask.io.storage.locations import Location, redact
from kexp_dask.io.write.palette import colors_for
from kexp_dask.metrics.agreement import adjusted_rand
from kexp_dask.metrics.counting import cluster_sizes
from kexp_dask.metrics.scoring import Scores, score
from kexp_dask.outputs import write_map

_UNNAMED = "unnamed cluster "
_CHUNK_PIXELS = 2**22


def assess(
    labels: Any,
    reference: Any = None,
    *,
    field: str | list[str | None] | None = None,
    names: Any = None,
    crs: Any = None,
    nodata: float | list[float | None] | None = None,
) -> "Assessment":
    """Name a map's clusters after a reference, and score the named map.

    Only the blocks that the reference meets are read, until the areas are asked for.

    Parameters
    ----------
    labels : path, DataArray or array
        One map of clusters, such as `kexp map` writes or `predict` gives.
    reference : path, GeoDataFrame, DataFrame, DataArray or array, or a list of them, optional
        Points or polygons in any CRS, a table with a column of geometries or the columns lon and
        lat or x and y, or a raster of classes on any grid. Several are used together, and then
        `field`, `crs` and `nodata` may each be a list with a value for each.
    field : str, optional
        The field or column that holds the classes, if there are several. "layer" stands for the
        name of each shape's layer or KML folder.
    names : path, dict or DataFrame, optional
        Names for some clusters, which overrule the reference's. A table has the columns cluster
        and name, and may have color.
    crs : str, optional
        The CRS of points or polygons, in place of their own.
    nodata : number, optional
        A value of the reference that means unlabelled.

    Examples
    --------
    >>> clusters = np.array([[0, 0, 1, 1], [0, 0, 2, 2]])
    >>> truth = np.array([[7, 7, 9, 9], [7, 9, 9, 9]])
    >>> report = assess(clusters, truth)
    >>> report.names, report.accuracy
    ({0: '7', 1: '9', 2: '9'}, 0.875)
    """
    given = GivenNames.of(names)
    legend = legend_of(labels)
    own = {k: name for k, name in legend.names.items() if not name.startswith(_UNNAMED)}
    named = own | given.of_clusters
    if reference is None and not named:
        raise ValueError(
            "There is nothing to name the clusters by: give a reference (--reference), "
            "names (--names) or both."
        )
    array = _one_map(labels)
    grid = grid_of(array)
    array = array.transpose(*grid.dims)
    if blank := [value for value in legend.unclassified if value not in named]:
        array = array.copy(deep=False, data=da.where(da.isin(array.data, blank), -1, array.data))
    scores = None
    if reference is not None:
        scores = score(array.data, reference_over(reference, grid, field, crs, nodata), named)
    elif any(option is not None for option in (field, crs, nodata)):
        raise ValueError("field, crs and nodata describe a reference, but none was given.")
    return Assessment(array, grid, named, given, scores)


class Assessment:
    """What `assess` found. Without a reference, the scores are None.

    Attributes
    ----------
    names : dict
        The name of each cluster that has one.
    held_out_accuracy : float
        The share of the reference that is right when each polygon, point or block has no say in
        the names by which it is scored. None if there is only one.
    held_out_by : str
        Which of those were held out.
    accuracy : float
        The same without holding anything out, which flatters.
    ari : float
        The adjusted Rand index of the clusters and the reference. Names play no part in it.
    n_reference : int
        The pixels that were scored.
    confusion : DataFrame
        Pixels by the reference's class (down) and the map's (across).
    left_out : dict
        How many pixels and shapes of the reference were not scored, by the cause.
    notes : list of str
        What a reader of these figures should know.
    """

    def __init__(
        self,
        labels: xr.DataArray,
        grid: Grid,
        named: dict[int, str],
        given: GivenNames,
        scores: Scores | None,
    ) -> None:
        self._labels, self._grid, self.given_names, self._given = labels, grid, named, given
        self._scores = scores
        self.names = dict(sorted(((scores.majorities if scores else {}) | named).items()))
        self.held_out_accuracy = scores and scores.held_out_accuracy
        self.held_out_by = scores and scores.held_out_by
        self.left_out = scores.left_out if scores else {}
        self.notes = scores.notes if scores else []
        self.n_reference = int(scores.contingency.sum().sum()) if scores else 0
        self.ari = scores and float(adjusted_rand(scores.contingency))
        self.confusion: Any = self._confusion(scores.contingency) if scores else None
        self.accuracy = scores and float(np.trace(np.array(self.confusion)) / self.n_reference)

    def __repr__(self) -> str:
        scores = ("held_out_accuracy", "accuracy", "ari", "n_reference") if self._scores else ()
        shown = [
            f"{key}={round(value, 4)}"
            for key in scores
            if (value := getattr(self, key)) is not None
        ]
        return f"Assessment({', '.join([*shown, f'names={self.names}'])})"

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """For each cluster: its name and size, and how much of its reference agrees."""
        table = self._sized(self._sizes.rename_axis("cluster"))
        table.insert(0, "name", pd.Series(self.names, dtype=object))
        if self._scores:
            counts = self._scores.contingency
            table["n_reference"] = counts.sum().reindex(table.index, fill_value=0)
            agreeing = {k: counts[k].get(self.names[k], 0) for k in counts}
            table["agreement"] = pd.Series(agreeing) / table.n_reference
        return table

    @cached_property
    def classes(self) -> pd.DataFrame:
        """For each class: its value and colour in the merged map, its size and its accuracies.

        The user's accuracy is how often the map is right where it shows the class, and the
        producer's how much of the class it finds.
        """
        sizes = self._sizes.groupby(self._class_of).sum()
        missed = [] if self.confusion is None else list(self.confusion.index)
        index = pd.Index(dict.fromkeys([*self._legend.names, *missed]), dtype=object, name="name")
        table = self._sized(sizes.reindex(index, fill_value=0))
        table.insert(0, "value", pd.Series(range(len(sizes)), self._legend.names, dtype="Int64"))
        table.insert(1, "color", pd.Series(map(hex_of, self._legend.colors), self._legend.names))
        if self.confusion is not None:
            hits = pd.Series(np.diag(self.confusion), self.confusion.index)
            table["n_reference"] = self.confusion.sum(axis=1).reindex(index, fill_value=0)
            table["users_accuracy"] = hits / self.confusion.sum()
            table["producers_accuracy"] = hits / self.confusion.sum(axis=1)
        return table

    def merged(self) -> xr.DataArray:
        """The lazy map of the classes' values, with -1 where it has no data.

        Clusters of one name share a value. Each unnamed cluster keeps one of its own.
        """
        # The label -1 takes the last.
        values = np.full(MOST_CLASSES + 1, -1, np.int32)
        values[self._sizes.index] = pd.Index(self._legend.names).get_indexer(self._class_of)
        data = self._labels.data.map_blocks(partial(np.take, values), dtype=np.int32)
        return self._labels.copy(deep=False, data=data).assign_attrs(self._legend.as_attributes())

    def write(self, path: Location, *, cog: bool = False) -> None:
        """Write the merged map with its names and colours: GeoTIFF, Zarr, or a PNG's colours."""
        write_map(self.merged(), path, self._legend, cog=cog)

    def write_clusters(self, path: Location) -> None:
        """Write `clusters` as CSV, TSV or Parquet. It can be edited, and given back as `names`."""
        tables.write_frame(self.clusters, path)

    @cached_property
    def _sizes(self) -> pd.Series:
        sizes = cluster_sizes(self._labels.data)
        if sizes.empty:
            raise ValueError("The map has no data in any pixel.")
        if absent := sorted(self._given.of_clusters.keys() - set(sizes.index)):
            warnings.warn(
                f"The map has no cluster {listing(absent)}, though a name was given. "
                f"It has: {listing(list(sizes.index))}.",
                stacklevel=2,
            )
        return sizes

    @cached_property
    def _class_of(self) -> pd.Series:
        names = [self.names.get(k, f"{_UNNAMED}{k}") for k in self._sizes.index]
        return pd.Series(names, self._sizes.index, dtype=object)

    @cached_property
    def _legend(self) -> Legend:
        is_named = self._class_of.index.isin(self.names)
        named = in_order(self._class_of[is_named])
        unnamed = [name for name in self._class_of[~is_named] if name not in named]
        return Legend([*named, *unnamed], colors_for(named, self._given.colors, len(unnamed)))

    @cached_property
    def _pixel_area(self) -> float:
        return self._grid.pixel_area() or np.nan

    def _sized(self, counts: pd.Series) -> pd.DataFrame:
        area = counts * self._pixel_area / 1e6
        return pd.DataFrame({"count": counts, "share": counts / counts.sum(), "area_km2": area})

    def _confusion(self, counts: pd.DataFrame) -> pd.DataFrame:
        merged = counts.T.groupby(counts.columns.map(self.names)).sum().T
        classes = pd.Index(in_order([*merged.index, *merged.columns]), dtype=object)
        square = merged.reindex(index=classes, columns=classes, fill_value=0)
        return square.rename_axis(index="reference", columns="map")


def _one_map(labels: Any) -> xr.DataArray:
    is_path = isinstance(labels, str | os.PathLike)
    name = redact(labels) if is_path else "labels"
    labels = without_band(open_data(labels) if is_path else labels)
    if hasattr(labels, "dims") and labels.ndim > 2:
        labels = labels.squeeze([dim for dim in labels.dims[:-2] if labels.sizes[dim] == 1])
    if np.ndim(labels) != 2 or hasattr(labels, "columns"):
        shape = "is a table" if hasattr(labels, "columns") else f"has the shape {np.shape(labels)}"
        raise ValueError(
            f"{name} must be one map of clusters, such as kexp map's .tif or .zarr, but {shape}."
        )
    return as_classes(_in_small_chunks(labels), name=name)


def _in_small_chunks(labels: Any) -> Any:
    """A chunk of bytes grows a dozen times on its way to the merged map."""
    data = labels.data if hasattr(labels, "dims") else labels
    if not isinstance(data, da.Array) or np.prod(data.chunksize) <= _CHUNK_PIXELS:
        return labels
    # In whole tiles of a GeoTIFF.
    data = data.rechunk(
        {0: max(_CHUNK_PIXELS // data.chunksize[1] // 256, 1) * 256}, method="tasks"
    )
    return labels.copy(deep=False, data=data) if hasattr(labels, "dims") else data
