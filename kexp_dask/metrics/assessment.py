"""From clusters to named classes, and how far the map of those can be trusted."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kexp_dask._messages import ArgumentError, arg, listing
from kexp_dask.geo.areas import Areas, Size
from kexp_dask.geo.patches import in_tiles
from kexp_dask.geo.sieve import sieved
from kexp_dask.inputs.class_maps import MOST_CLASSES
from kexp_dask.inputs.overlays.class_names import GivenNames, OwnNames, in_order, legend_of
from kexp_dask.inputs.overlays.numbering import legend_for
from kexp_dask.inputs.overlays.reference import reference_over
from kexp_dask.io import tables
from kexp_dask.io.legend import Legend, hex_of
from kexp_dask.io.storage.locations import Location
from kexp_dask.metrics.agreement import adjusted_rand
from kexp_dask.metrics.class_map import ClassMap
from kexp_dask.metrics.counting import cluster_sizes
from kexp_dask.metrics.estimation import Estimates, estimate
from kexp_dask.metrics.likeness import Likeness
from kexp_dask.metrics.scoring import Scores, score
from kexp_dask.metrics.zones import Zones
from kexp_dask.outputs import write_named_map

_UNNAMED = "unnamed cluster "


def assess(
    labels: Any,
    reference: Any = None,
    *,
    field: str | list[str | None] | None = None,
    names: Any = None,
    crs: Any = None,
    nodata: float | list[float | None] | None = None,
    keep_codes: bool = False,
    min_area: str | None = None,
    zones: Any = None,
    zone_field: str | None = None,
    model: Any = None,
) -> "Assessment":
    """Name a map's clusters after a reference, and score the named map.

    Only the blocks that the reference meets are read, until the areas are asked for.
    With neither a reference nor names, `write_clusters` gives a blank table to fill in.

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
        and name, and may have color and value.
    crs : str, optional
        The CRS of points or polygons, in place of their own.
    nodata : number, optional
        A value of the reference that means unlabelled.
    keep_codes : bool, default=False
        Give each class the number that it has in the reference, or without one in the map.
    min_area : str, optional
        Such as "0.5ha", "5000m2" or "50px". Smaller patches of a class join their largest
        neighbour, and the classes' sizes and scores are those of the map after that.
    zones : path, GeoDataFrame or DataFrame, optional
        Polygons, in each of which the classes' areas are wanted.
    zone_field : str, optional
        The field that names them. By default, one in which they all differ.
    model : estimator or path, optional
        The model that made the map. Each cluster that has no name then takes that of the most
        similar cluster that has one.

    Examples
    --------
    >>> clusters = np.array([[0, 0, 1, 1], [0, 0, 2, 2]])
    >>> truth = np.array([[7, 7, 9, 9], [7, 9, 9, 9]])
    >>> report = assess(clusters, truth)
    >>> report.names, report.accuracy
    ({0: '7', 1: '9', 2: '9'}, 0.875)
    """
    given = GivenNames.of(names)
    least = None if min_area is None else Size.of(min_area, "min_area")
    own = legend_of(labels)
    own = own._replace(names={k: n for k, n in own.names.items() if not n.startswith(_UNNAMED)})
    named = own.names | given.of_clusters
    if model is not None and own.names:
        raise ArgumentError(
            f"The map has names of its own, so its values may not be the clusters of {arg('model')}"
            ". Give the map that the model made."
        )
    likeness = None if model is None else Likeness.of(model)
    if zones is None and zone_field is not None:
        raise ArgumentError(f"{arg('zone_field')} needs {arg('zones')}.")
    clusters = ClassMap.of(labels, own, named)
    if least and not least.is_in_pixels and np.isnan(Areas.of(clusters.grid).unit):
        raise ArgumentError(
            f"The map has no CRS or no regular grid, so {arg('min_area')} must be in pixels, "
            "as in 50px."
        )
    laid_zones = None if zones is None else Zones.of(zones, zone_field, clusters.grid)
    scores = points = None
    if reference is not None:
        laid = reference_over(reference, clusters.grid, field, crs, nodata)
        scores, points = score(clusters.array.data, laid, named), laid.points
    elif any(option is not None for option in (field, crs, nodata)):
        raise ValueError("field, crs and nodata describe a reference, but none was given.")
    given = _completed(given, own, scores, keep_codes)
    return Assessment(clusters, named, given, scores, points, least, laid_zones, likeness)


def _completed(
    given: GivenNames, own: OwnNames, scores: Scores | None, keep_codes: bool
) -> GivenNames:
    """With the colours and the values that the map or the reference has, where it has none."""
    # Of several clusters with one name, the first counts.
    named = sorted((own.names | given.of_clusters).items(), reverse=True)
    colors = {
        name: own.colors[k] for k, name in named if k in own.colors and own.names.get(k) == name
    }
    values = {name: k for k, name in named} if keep_codes or own.keeps_values else {}
    if keep_codes and scores and not (values := scores.numbers):
        raise ArgumentError(
            f"{arg('keep_codes')} needs a reference whose classes are numbers, but they are "
            f"{listing(list(scores.contingency.index))}. Choose another field, or give a column "
            "called value in the table of names."
        )
    return replace(given, colors=colors | given.colors, values=values | given.values)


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
    was_named : bool
        Whether all names came from the map or from `names`. Holding out then changes nothing.
    accuracy : float
        The share that is right without holding anything out, which flatters.
    ari : float
        The adjusted Rand index of the clusters and the reference. Names play no part in it.
    n_reference : int
        The pixels that were scored.
    confusion : DataFrame
        Pixels by the reference's class (down) and the map's (across).
    left_out : dict
        How many pixels and shapes of the reference were not scored, by the cause.
    weighted_accuracy, weighted_accuracy_margin : float
        For random points: the share of the map's area that is right, and half of its 95%
        interval. `classes` then has each class's estimated area and weighted accuracies.
    strata : DataFrame
        For those: each stratum's share of the area, and its points.
    strata_from : str
        "sample" if the points record their strata, and "map" if its classes were taken.
    quote : str
        The name of the accuracy to quote.
    zones : DataFrame
        Each class's size in each zone.
    notes : list of str
        What a reader of these figures should know.
    """

    def __init__(
        self,
        clusters: ClassMap,
        named: dict[int, str],
        given: GivenNames,
        scores: Scores | None,
        points: pd.DataFrame | None = None,
        least: Size | None = None,
        zones: Zones | None = None,
        likeness: Likeness | None = None,
    ) -> None:
        (self._labels, self._grid), self.given_names, self._given = clusters, named, given
        self._scores, self._points, self._least, self._zones = scores, points, least, zones
        voted, self._likeness = scores.majorities if scores else {}, likeness
        names = voted | named
        self._has_votes = names.keys() != named.keys()
        if likeness:
            likeness.check(voted)
        self._lenders = likeness.lenders(names) if likeness else {}
        names |= {k: names[lender] for k, lender in self._lenders.items()}
        self.names = dict(sorted(names.items()))
        self.was_named = names == named
        self.held_out_by = scores and scores.held_out_by
        self.left_out = scores.left_out if scores else {}
        self.n_reference = int(scores.contingency.sum().sum()) if scores else 0
        self.ari = scores and float(adjusted_rand(scores.contingency))
        self.zone_field = zones and zones.field
        self.confusion: Any = None
        self.accuracy: float | None = None
        self.held_out_accuracy: float | None = None
        if scores:
            counts, moved = self._as_written(scores)
            ranking = likeness.ranking if likeness else None
            self.held_out_accuracy = scores.held_out_accuracy(counts, named | moved, ranking)
            self.confusion = _confusion(counts, scores.contingency.index, self.names | moved)
            self.accuracy = float(np.trace(np.array(self.confusion)) / self.n_reference)

    def __repr__(self) -> str:
        scores = ("held_out_accuracy", "accuracy", "ari", "n_reference") if self._scores else ()
        shown = [
            f"{key}={round(value, 4)}"
            for key in scores[self.was_named :]
            if (value := getattr(self, key)) is not None
        ]
        return f"Assessment({', '.join([*shown, f'names={self.names}'])})"

    @property
    def weighted_accuracy(self) -> float | None:
        return self._estimates.accuracy if self._estimates else None

    @property
    def weighted_accuracy_margin(self) -> float | None:
        return self._estimates.accuracy_margin if self._estimates else None

    @property
    def strata(self) -> pd.DataFrame | None:
        return self._estimates.strata if self._estimates else None

    @property
    def strata_from(self) -> str | None:
        return self._estimates.strata_from if self._estimates else None

    @property
    def quote(self) -> str | None:
        keys = "weighted_accuracy", "accuracy" if self.was_named else "held_out_accuracy"
        return next((key for key in keys if getattr(self, key) is not None), None)

    @cached_property
    def notes(self) -> list[str]:
        notes = []
        if lent := [k for k in self._sizes.index if k in self._lenders]:
            notes.append(
                f"Cluster {listing(lent)} took the name of the most similar named one. That is a "
                "guess, and wrong for any cover that has no name yet."
            )
        if not self.names:
            notes.append("No cluster has a name yet: fill in their table, and give it as --names.")
        elif unnamed := [k for k in self._sizes.index if k not in self.names]:
            notes.append(
                f"Cluster {listing(unnamed)} has no name. Give names (--names), or the model that "
                "made the map (--model), for each to take the name of the most similar named one."
            )
        parts = self._estimates, self._scores
        return notes + [note for part in parts if part for note in part.notes]

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """For each cluster, before any `min_area`: its name and size, and how much agrees."""
        table = self._sized(self._sizes.rename_axis("cluster"))
        table.insert(0, "name", pd.Series(self.names, dtype=object))
        if self._likeness:
            table.insert(1, "named_after", pd.Series(self._lenders, dtype="Int64"))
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
        if self._estimates is None:
            return self._classes
        index = self._estimates.classes.index.astype(object).rename("name")
        table = self._classes.reindex(index).join(self._estimates.classes)
        sizes = ["count", "share", "n_reference"]
        return table.fillna(dict.fromkeys(sizes, 0)).astype(self._classes.dtypes[sizes])

    @cached_property
    def zones(self) -> pd.DataFrame | None:
        values = pd.Series(self._legend.values)
        return self._zones and self._zones.table(self._merged, values, self._areas)

    def merged(self) -> xr.DataArray:
        """The lazy map of the classes' values, with -1 where it has no data.

        Clusters of one name share a value. Each unnamed cluster keeps one of its own.
        """
        array = self._labels.copy(deep=False, data=self._merged)
        return array.assign_attrs(self._legend.as_attributes())

    def write(self, path: Location, *, cog: bool = False) -> None:
        """Write the merged map with its names and colours: GeoTIFF, Zarr, or a PNG's colours.

        As .gpkg, .geojson or .fgb, it is a polygon for each patch, with its class and its area.
        """
        write_named_map(self.merged(), path, self._legend, self._grid, cog=cog)

    def write_clusters(self, path: Location) -> None:
        """Write `clusters` as CSV, TSV or Parquet. It can be edited, and given back as `names`."""
        table = self.clusters.copy()
        # Only what was chosen, since the rest would stand in the way of merging two classes.
        if colors := self._given.colors:
            table["color"] = table.name.map({name: hex_of(each) for name, each in colors.items()})
        if self._given.values:
            table["value"] = table.name.map(self._given.values).astype("Int64")
        tables.write_frame(table, path)

    def write_zones(self, path: Location) -> None:
        """Write `zones` as CSV, TSV or Parquet."""
        if self.zones is None:
            raise ValueError("There is no table of zones, because assess was given none.")
        tables.write_frame(self.zones, path)

    @cached_property
    def _areas(self) -> Areas:
        return Areas.of(self._grid)

    @cached_property
    def _sizes(self) -> pd.DataFrame:
        sizes = cluster_sizes(self._labels.data, self._areas)
        if self._likeness:
            self._likeness.check(sizes.index)
        if absent := sorted(self._given.of_clusters.keys() - set(sizes.index)):
            warnings.warn(
                f"The map has no cluster {listing(absent)}, though a name was given. "
                f"It has: {listing(list(sizes.index))}.",
                stacklevel=2,
            )
        return sizes

    @cached_property
    def _legend(self) -> Legend:
        """Of every class that has a name, so that it is the same whichever of them a map holds."""
        unnamed = sorted({*self._sizes.index, *self._given.blanks} - self.names.keys())
        others = [f"{_UNNAMED}{k}" for k in unnamed]
        return legend_for(self.names.values(), others, self._given.values, self._given.colors)

    @cached_property
    def _values(self) -> np.ndarray:
        """Of each cluster. The label -1 takes the last."""
        values, of_names = np.full(MOST_CLASSES + 1, -1, np.int32), self._legend.values
        for k in self._sizes.index:
            values[k] = of_names[self.names.get(k, f"{_UNNAMED}{k}")]
        return values

    @cached_property
    def _merged(self) -> da.Array:
        merged = self._labels.data.map_blocks(self._values.take, dtype=np.int32)
        if self._least is None:
            return merged
        areas = Areas(self._grid, 1) if self._least.is_in_pixels else self._areas
        # A patch of just that size stays, however the two were rounded.
        return sieved(merged, areas, self._least.amount / areas.unit * (1 - 1e-9))

    @cached_property
    def _classes(self) -> pd.DataFrame:
        if self._least is None:
            sizes = self._sizes.groupby(self._values[self._sizes.index]).sum()
        else:
            sizes = cluster_sizes(self._merged, self._areas)
        legend, values = self._legend, pd.Series(self._legend.values, dtype="Int64")
        missed = [] if self.confusion is None else list(self.confusion.index)
        index = pd.Index(dict.fromkeys([*values.index, *missed]), dtype=object, name="name")
        table = self._sized(sizes.rename(legend.names.__getitem__).reindex(index, fill_value=0))
        table.insert(0, "value", values)
        table.insert(1, "color", values.map(lambda value: hex_of(legend.colors[value])))
        if self.confusion is not None:
            hits = pd.Series(np.diag(self.confusion), self.confusion.index)
            table["n_reference"] = self.confusion.sum(axis=1).reindex(index, fill_value=0)
            table["users_accuracy"] = hits / self.confusion.sum()
            table["producers_accuracy"] = hits / self.confusion.sum(axis=1)
        return table

    @cached_property
    def _estimates(self) -> Estimates | None:
        if self._points is None:
            return None
        return estimate(self._points, self._merged, self._classes, self._has_votes)

    def _as_written(self, scores: Scores) -> tuple[pd.DataFrame, dict[int, str]]:
        """The counts under the reference, and the names of the further clusters in them.

        There is one for each class, which holds the pixels that `min_area` gave to that class.
        """
        if self._least is None:
            return scores.counts, {}
        labels = in_tiles(self._labels.data)
        is_moved = self._merged != labels.map_blocks(self._values.take, dtype=np.int32)
        counts = scores.recount(da.where(is_moved, self._merged + MOST_CLASSES, labels))
        return counts, {value + MOST_CLASSES: name for name, value in self._legend.values.items()}

    def _sized(self, sizes: pd.DataFrame) -> pd.DataFrame:
        share, area = sizes.weight / sizes.weight.sum(), self._areas.km2(sizes.weight)
        return pd.DataFrame({"count": sizes["count"], "share": share, "area_km2": area})


def _confusion(counts: pd.DataFrame, covers: pd.Index, names: dict[int, str]) -> pd.DataFrame:
    named = counts.assign(reference=covers[counts.code], map=counts.cluster.map(names))
    table = named.pivot_table("n", "reference", "map", "sum", fill_value=0)
    classes = pd.Index(in_order([*table.index, *table.columns]), dtype=object)
    square = table.reindex(index=classes, columns=classes, fill_value=0)
    return square.rename_axis(index="reference", columns="map")
