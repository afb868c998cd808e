"""The layers of whatever OGR reads, as Shapes."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import listing
from kexp_dask._optional import require
from kexp_dask.geo.shapes import Shapes, shapely
from kexp_dask.io.storage.locations import naming_errors, redact
from kexp_dask.io.vectors.fetching import local_datasets
from kexp_dask.io.vectors.fields import AS_BYTES, Also, FieldChoice, decoded, lacks_encoding
from kexp_dask.io.vectors.formats import is_archive, must_hold_shapes

pyogrio = require("pyogrio", "vector", "Reading points and polygons")

# As a field, this stands for the name of each shape's layer.
_LAYER = "layer"
# OGR gives these to every KML file.
_KML_FIELDS = {"id", "name", "description", "timestamp", "begin", "end", "altitudemode"}
_KML_FIELDS |= {"tessellate", "extrude", "visibility", "draworder", "icon", "snippet"}
# A GPX file's lines once more, as their corners.
_GPX_CORNERS = ("route_points", "track_points")


class _Layer(NamedTuple):
    file: str
    number: int
    name: str
    driver: str
    kind: str | None  # of geometry
    is_empty: bool
    fields: dict[str, str]  # OGR's name for each
    encoding: str | None

    @property
    def is_folder(self) -> bool:
        return self.driver in ("KML", "LIBKML")


def read_shapes(
    path: str, chosen: str | None, choice: FieldChoice | None, also: Also
) -> list[Shapes] | None:
    """Each layer that is used: as classes if there is a `choice` of field, or else as an area.

    None if it holds no shapes, and may be a raster.
    """
    name = redact(path)
    with local_datasets(path) as datasets:
        if not (layers := [each for each in _layers(datasets, path) if each.kind]):
            if is_archive(path) and not datasets:
                raise ValueError(
                    f"{name} holds no file of points or polygons. If it holds a raster or another "
                    "archive, unpack it."
                )
            if must_hold_shapes(path) or is_archive(path) or chosen:
                raise ValueError(f"{name} is damaged, or holds no points or polygons.")
            return None
        layers = _named(layers, chosen, name) if chosen else _filled(layers, choice is None)
        are_one = bool(chosen) or len(layers) == 1 or all(each.is_folder for each in layers)
        if choice is None:
            if not are_one:
                raise ValueError(f"{name} has the layers {_how_to_choose(layers, name)}")
            return [_read(layer, None, path, also) for layer in layers]
        field = _class_field(layers, choice, name)
        if not are_one:
            layers = [each for each in layers if not field or field.found_in(list(each.fields))]
            if len(layers) > 1:
                message = f"{name} is read with all of the layers {_how_to_choose(layers, name)}"
                warnings.warn(message, stacklevel=2)
        return [_with_classes(layer, field, path, also) for layer in layers]


def read_columns(path: str) -> dict[str, list[Any]]:
    """All of a table that has no shapes, such as a .dbf."""
    with local_datasets(path) as datasets, naming_errors("read", path):
        layer = _described(datasets[""], 0)
        columns = _records(layer, list(layer.fields), redact(path))[2]
    return {field: list(cells) for field, cells in zip(layer.fields, columns, strict=True)}


def shapes_of_frame(frame: Any, name: str, choice: FieldChoice | None, also: Also) -> Shapes:
    """The shapes of a GeoDataFrame or a GeoSeries."""
    fields = [each for each in getattr(frame, "columns", ()) if each != frame.geometry.name]
    values = None if choice is None else frame[choice.among(fields, name)].to_numpy()
    others = {each: frame[each].to_numpy() for each in also(fields)}
    crs = frame.crs and frame.crs.to_wkt()
    return Shapes(np.asarray(frame.geometry), crs, values, name, others=others)


def _layers(datasets: dict[str, str], path: str) -> list[_Layer]:
    found = []
    for member, file in datasets.items():
        with naming_errors("read", path):
            try:
                count = len(pyogrio.list_layers(file))
            except pyogrio.errors.DataSourceError as error:
                # Only a shapefile's missing part has a reason that is worth passing on.
                if file.lower().endswith(".shp") and ".shx" in str(error):
                    raise OSError(f"{member or 'it'} has no .shx file beside it") from error
                if len(datasets) > 1 and must_hold_shapes(file) and not file.endswith(".json"):
                    raise OSError(f"{member} in it is damaged") from error
                continue
            found += [(member, _described(file, number)) for number in range(count)]
    uses = Counter(layer.name for _, layer in found)
    return [
        layer._replace(name=member) if uses[layer.name] > 1 and not layer.is_folder else layer
        for member, layer in found
    ]


def _described(file: str, number: int, encoding: str | None = None) -> _Layer:
    encoding = AS_BYTES if lacks_encoding(file) else encoding
    try:
        info = pyogrio.read_info(file, number, encoding=encoding)
    except UnicodeDecodeError:
        if encoding:
            raise
        return _described(file, number, AS_BYTES)
    spelled, driver = list(info["fields"]), info["driver"]
    fields = dict(zip(decoded(spelled) if encoding else spelled, spelled, strict=True))
    # OGR numbers the folders that share a name.
    name = re.sub(r" \(#\d+\)$", "", info["layer_name"])
    is_empty = info["features"] == 0 or (driver == "GPX" and name in _GPX_CORNERS)
    return _Layer(file, number, name, driver, info["geometry_type"], is_empty, fields, encoding)


def _named(layers: list[_Layer], chosen: str, name: str) -> list[_Layer]:
    names = {each.name for each in layers}
    wanted = {chosen} if chosen in names else names if chosen == "*" else set(chosen.split(","))
    if not wanted <= names:
        raise ValueError(
            f"{name} has no layer {listing(sorted(wanted - names))}. "
            f"It has the layers {_how_to_choose(layers, name)}"
        )
    return [each for each in layers if each.name in wanted]


def _filled(layers: list[_Layer], is_area: bool) -> list[_Layer]:
    """Those that may have what is sought; or else one, of which it can be said that it has not."""
    useless = "Point|Line" if is_area else "Line"
    filled = [each for each in layers if not each.is_empty]
    return [each for each in filled if not re.search(useless, f"{each.kind}")] or layers[:1]


def _how_to_choose(layers: Sequence[_Layer], name: str) -> str:
    names = list(dict.fromkeys(each.name for each in layers))
    several = f", or several, as in #{','.join(names[:2])} or #*" if len(names) > 1 else ""
    return f"{listing(names)}: choose one, as in {name}#{names[0]}{several}."


def _class_field(layers: list[_Layer], choice: FieldChoice, name: str) -> FieldChoice | None:
    """None where each layer is a class."""
    fields = list(dict.fromkeys(field for each in layers for field in each.fields))
    if choice.wanted is not None:
        is_by_layer = choice.wanted == _LAYER and choice.found_in(fields) is None
        return None if is_by_layer else FieldChoice(choice.among(fields, name))
    is_kml = all(each.is_folder for each in layers)
    own = [each for each in fields if not (is_kml and each.casefold() in _KML_FIELDS)]
    if len(own) == 1 or (is_kml and not own and len(layers) == 1):
        return FieldChoice(own[0] if own else "Name")
    if own or len(layers) == 1:
        return FieldChoice(choice.among([*fields, _LAYER] if len(layers) > 1 else fields, name))
    warnings.warn(
        f"The classes of {name} are taken to be its {'folders' if is_kml else 'layers'}: "
        f"{listing(list(dict.fromkeys(each.name for each in layers)))}. Give field={_LAYER!r} "
        f"(--field {_LAYER}) to confirm that{', or Name for those of its places' * is_kml}.",
        stacklevel=2,
    )
    return None


def _with_classes(layer: _Layer, choice: FieldChoice | None, path: str, also: Also) -> Shapes:
    field = choice and choice.found_in(list(layer.fields))
    shapes = _read(layer, field, path, also)
    if field:
        return shapes
    values = np.full(len(shapes.geometries), None if choice else layer.name, object)
    return replace(shapes, values=values)


def _read(layer: _Layer, field: str | None, path: str, also: Also) -> Shapes:
    others = also(list(layer.fields))
    # OGR gives them in the layer's order.
    fields = [each for each in layer.fields if each == field or each in others]
    with naming_errors("read", path):
        crs, wkb, columns = _records(layer, fields, redact(path))
    cells = dict(zip(fields, columns, strict=True))
    # An open ring is closed, and what cannot be mended has no place.
    with np.errstate(invalid="ignore"):
        geometries = shapely.from_wkb(wkb, on_invalid="fix")
    values = cells[field] if field else None
    return Shapes(geometries, crs, values, redact(path), others={key: cells[key] for key in others})


def _records(layer: _Layer, fields: list[str], name: str) -> tuple[Any, Any, list[np.ndarray]]:
    """The CRS, the geometries as WKB, and the cells of some fields."""
    columns = [layer.fields[field] for field in fields]
    with suppress(*() if layer.encoding else (UnicodeDecodeError,)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Non closed ring|Measured", Warning)
        meta, _, wkb, values = pyogrio.raw.read(
            layer.file, layer.number, layer.encoding, columns, force_2d=True
        )
        if layer.encoding:
            values = [np.array(decoded(cells.tolist(), name), object) for cells in values]
        return meta["crs"], wkb, list(values)
    # Its text is not in the encoding that it states.
    return _records(_described(layer.file, layer.number, AS_BYTES), fields, name)
