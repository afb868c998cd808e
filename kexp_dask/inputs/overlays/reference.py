"""What is known of the ground: classes from points, polygons or rasters, laid over a map."""

import math
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.geo.grid import TOLERANCE, Grid
from kexp_dask.geo.resampling import overlap, pixel_ratio
from kexp_dask.inputs.overlays.claims import Member, RasterReference, ShapeReference
from kexp_dask.inputs.overlays.class_names import (
    as_name,
    in_order,
    is_no_class,
    legend_of,
    one_spelling,
)
from kexp_dask.inputs.overlays.overlay import RasterOverlay, raster_over, shapes_in
from kexp_dask.inputs.overlays.points import points_among
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.io.vectors.fields import FROM_CLUSTER, FieldChoice, of_origin

# A raster is counted in squares, this many along its longer side, of which blocks are made later.
_SQUARES = 128
_SPLIT = "Each part of a feature is held out alone, which flatters if they touch."
_CHECK = "Check its CRS, and the order of x and y."


def reference_over(sources: Any, grid: Grid, field: Any, crs: Any, nodata: Any) -> Reference:
    """From one source or a list. With a list, each option is for all or has a value for each."""
    layers: list[tuple[Any, Any]] = []
    rasters = []
    for name, source, own_field, own_crs, marker in each_source(sources, field, crs, nodata):
        own_crs = None if own_crs is None else _checked_crs(own_crs)
        if found := shapes_in(source, name, grid, FieldChoice(own_field), own_crs, of_origin):
            layers += [(shapes, marker) for shapes in found]
        else:
            rasters.append((source, raster_over(source, grid, name), own_field, own_crs, marker))
    members: list[Member] = [_of_shapes(layers, grid)] if layers else []
    for source, overlay, own_field, own_crs, marker in rasters:
        # What is given once for all is meant for the shapes among them.
        own_field = None if layers and _is_for_all(field) else own_field
        if own_crs and not (layers and _is_for_all(crs)):
            raise ValueError(f"crs is for points and polygons, but {overlay.name} is a raster.")
        members.append(_of_raster(source, overlay, own_field, marker))
    _check_meeting(members, grid)
    warn_of_twins(reference := Reference(tuple(members)))
    return reference


def each_source(sources: Any, field: Any, crs: Any, nodata: Any) -> list[tuple[Any, ...]]:
    """What to call each, itself, and its own options."""
    is_list = isinstance(sources, list | tuple) and all(map(_is_source, sources))
    if not (sources := list(sources) if is_list else [sources]):
        raise ValueError("reference is an empty list.")
    given = {"field": field, "crs": crs, "nodata": nodata}
    options = [_for_each(value, len(sources), key) for key, value in given.items()]
    names = [f"reference {n + 1}" if len(sources) > 1 else "reference" for n in range(len(sources))]
    return list(zip(names, sources, *options, strict=True))


def _is_source(source: Any) -> bool:
    """Rather than a row of a map that is given as nested lists."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "crs") or np.ndim(source) > 1


def _is_for_all(value: Any) -> bool:
    return not isinstance(value, list) or len(value) == 1


def _for_each(value: Any, count: int, option: str) -> list[Any]:
    """In a list with a value for each, an empty text is no value."""
    if _is_for_all(value):
        return (value if isinstance(value, list) else [value]) * count
    if len(value) != count:
        raise ValueError(
            f"{option} needs one value, or one for each of the {count} references, "
            f"but has {len(value)}."
        )
    return [None if isinstance(each, str) and not each else each for each in value]


def _of_raster(source: Any, overlay: RasterOverlay, field: Any, nodata: Any) -> RasterReference:
    grid, legend = overlay.target, legend_of(source, field)
    if field is not None and not legend.has_table:
        raise ValueError(
            f"field is for points and polygons, but {overlay.name} is a raster with no attribute "
            "table."
        )
    shared = overlap(overlay.own, grid) or (slice(0, 1),)
    side = math.ceil(max(part.stop - part.start for part in shared) / _SQUARES)
    is_placed = overlay.own.transform and grid.transform
    side = max(side, math.ceil(pixel_ratio(overlay.own, grid) - TOLERANCE) if is_placed else 1)
    unlabelled = [*legend.unclassified, *([] if nodata is None else [float(nodata)])]
    return RasterReference(overlay, legend.names, unlabelled, side, legend.colors)


def _of_shapes(layers: list[tuple[Any, Any]], grid: Grid) -> ShapeReference:
    """From each layer's Shapes, and the value that means unlabelled in it."""
    left_out = dict.fromkeys(("shapes_without_class", "shapes_without_place", "lines"), 0)
    names: list[str] = []
    laid, points, is_judged, was_split = [], [], list[bool](), False
    for shapes, nodata in layers:
        has_place = shapes.has_place()
        parts = shapes.take(has_place).parts()
        was_split |= len(parts.geometries) > has_place.sum()
        own = np.array([class_name(value, as_name(nodata)) for value in parts.values], object)
        has_class, is_line = pd.notna(own), parts.dimensions() == 1
        left_out["shapes_without_class"] += int((~has_class).sum())
        left_out["shapes_without_place"] += int((~has_place).sum())
        left_out["lines"] += int((has_class & is_line).sum())
        points.append((parts, own))
        usable = parts.take(has_class & ~is_line)
        numbers = len(names) + np.arange(len(usable.geometries))
        names += list(own[has_class & ~is_line])
        clusters = usable.others.get(FROM_CLUSTER, [None] * len(numbers))
        is_judged += [as_name(cluster) is None for cluster in clusters]
        laid.append(replace(usable, values=numbers).in_pixels_of(grid))
    shapes = type(laid[0]).joined(laid)
    notes = [lack for shapes, _ in layers if (lack := shapes.lack())]
    if not names:
        cause = f"{shapes.name} has no point or polygon with a class in that field."
        raise ValueError(" ".join([cause, *notes]))
    if was_split:
        notes.append(_SPLIT)
    whole = tuple(slice(0, size) for size in grid.shape)
    shapes = shapes.take(shapes.meeting(whole))
    met = list(dict.fromkeys(each.name for each in laid if each.meets(whole)))
    inside, owners = np.unique(shapes.values, return_inverse=True)
    kept = [names[number] for number in inside]
    kept = list(map(one_spelling(kept).get, kept))  # type: ignore[arg-type]
    classes = in_order(kept)
    codes = pd.Index(classes, dtype=object).get_indexer(kept)
    shapes = replace(shapes, values=owners.astype(np.int32), name=", ".join(met) or shapes.name)
    shapes = shapes.take(np.lexsort((owners, codes[owners])))
    kinds = " and ".join({0: "points", 2: "polygons"}[n] for n in np.unique(shapes.dimensions()))
    left_out = {"shapes_outside": len(names) - len(inside)} | left_out
    missing = [each.name for each in laid if each.name not in met]
    table = None
    if kinds == "points":
        table = pd.concat([points_among(*each, grid) for each in points], ignore_index=True)
    all_names = in_order(name for _, own in points for name in own if name is not None)
    facts = kinds, left_out, notes, missing, all_names, table
    return ShapeReference(
        shapes, codes, np.array(is_judged)[inside], dict(enumerate(classes)), *facts
    )


def class_name(value: Any, nodata: str | None) -> str | None:
    name = as_name(value)
    return None if name is None or name == nodata or is_no_class(name) else name


def _check_meeting(members: list[Member], grid: Grid) -> None:
    """Refuse a reference that lies outside the map, and name any part of one that does."""
    outside, notes, is_met = [], [], False
    for member in members:
        if isinstance(member, ShapeReference):
            outside += member.outside
            notes += [note for note in member.notes if note != _SPLIT]
            is_met |= len(member.codes) > 0
        elif isinstance(member, RasterReference) and overlap(member.overlay.own, grid) is None:
            outside.append(member.name)
        else:
            is_met = True
    message = f"{', '.join(dict.fromkeys(outside))} lies wholly outside the map. {_CHECK}"
    if not is_met:
        raise ValueError(" ".join([message, *notes]))
    if outside:
        warnings.warn(message, stacklevel=2)


def _checked_crs(crs: Any) -> str:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs must be a code such as EPSG:4326, or WKT, got {crs!r}") from None


def warn_of_twins(reference: Reference) -> None:
    names = [name for member in reference.members for name in member.names.values()]
    classes = pd.Series(in_order(one_spelling(names).values()), dtype=object)
    folded = classes.str.normalize("NFKC").str.casefold().str.rstrip(".,;:")
    if twins := list(classes[folded.duplicated(keep=False)]):
        warnings.warn(
            f"{reference.name} has classes that differ only in their capitals, width or last "
            f"mark, and are kept apart: {listing(twins)}.",
            stacklevel=2,
        )
