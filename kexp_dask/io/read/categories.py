"""The names that a raster gives to its values."""

import math
import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

from kexp_dask._messages import listing
from kexp_dask._optional import require
from kexp_dask.io.gdal import rasterio
from kexp_dask.io.gdal_names import is_gdal_name, portable
from kexp_dask.io.legend import KEEPS_VALUES, Color
from kexp_dask.io.read.formats import is_there
from kexp_dask.io.read.raster import quietly_open
from kexp_dask.io.storage.locations import joined, naming_errors, parent_and_name, redact
from kexp_dask.io.vectors.fields import FieldChoice

# GDAL's codes: for a column of text, and for the uses of a column.
_TEXT = "2"
_NAME, _LEAST, _GREATEST, _VALUE = "2", "3", "4", "5"
_USUAL_NAME = re.compile(r"(class|cover|category|land_?cover)?[ _]?(names?|label)?", re.I)
_COLOR = re.compile(r"(hex_?)?colou?r|hex|rgba?|red|green|blue|opacity|alpha", re.I)
_WIDEST_RANGE = 2**16


class _Table(NamedTuple):
    """An attribute table."""

    ranges: list[tuple[float, float]]  # for each row, its least and its greatest value
    columns: dict[str, list[Any]]
    texts: list[str]  # the columns that hold text
    named: str | None = None  # the one that is marked as holding the names


def class_names_of(path: str, field: str | None = None) -> tuple[dict[int, Any], bool]:
    """From GDAL's categories, an attribute table, or tags such as CLASS_0; and whether a table's.

    `field` is the column of the table to take them from.
    """
    copying = require("rasterio.shutil", "raster", "Reading rasters")
    with (
        naming_errors("read", path),
        quietly_open(portable(path), {}) as dataset,
        rasterio.MemoryFile(ext="vrt") as copy,
    ):
        tags = dataset.tags(1)
        # rasterio shows categories and tables only in a VRT.
        copying.copy(dataset, copy.name, driver="VRT")
        root = ElementTree.fromstring(copy.read().decode(errors="replace"))
    categories = root.iterfind("VRTRasterBand/CategoryNames/Category")
    names = {value: each.text for value, each in enumerate(categories) if each.text}
    if field is not None or not names:
        table = _gdal_table(root.find("VRTRasterBand/GDALRasterAttributeTable"))
        table = table if table and table.texts else _arcgis_table(path) or table
        if table and (column := _name_column(table, field, redact(path))):
            return _by_value(table.ranges, table.columns[column]), True
    tagged = {int(key[6:]): name for key, name in tags.items() if re.fullmatch(r"CLASS_\d+", key)}
    return names or tagged, False


def palette_of(path: str) -> tuple[dict[int, Color], bool]:
    """The colour of each value, if it has a table of them; and whether its values were chosen."""
    with naming_errors("read", path), quietly_open(portable(path), {}) as dataset:
        colors = {}
        with suppress(ValueError):
            colors = {value: color[:3] for value, color in dataset.colormap(1).items()}
        return colors, KEEPS_VALUES.upper() in dataset.tags()


def _gdal_table(element: ElementTree.Element | None) -> _Table | None:
    if element is None:
        return None
    rows = [[cell.text for cell in row] for row in element.iterfind("Row")]
    columns, texts, by_use = {}, [], dict[str | None, str]()
    for position, definition in enumerate(element.iterfind("FieldDefn")):
        name = definition.findtext("Name") or str(position)
        columns[name] = [row[position] for row in rows]
        texts += [name] * (definition.findtext("Type") == _TEXT)
        by_use.setdefault(definition.findtext("Usage"), name)
    value = by_use.get(_VALUE) or FieldChoice("value").found_in(list(columns))
    least, greatest = (value or by_use.get(use) for use in (_LEAST, _GREATEST))
    if least and greatest:
        ends = (map(_number, columns[each]) for each in (least, greatest))
        ranges = list(zip(*ends, strict=True))
    else:  # as in ERDAS's files, where a row's position is its value
        first, step = float(element.get("Row0Min", 0)), float(element.get("BinSize", 1))
        ranges = [(first + n * step, first + (n + 1) * step - 1) for n in range(len(rows))]
    return _Table(ranges, columns, [each for each in texts if each != value], by_use.get(_NAME))


def _arcgis_table(path: str) -> _Table | None:
    """From the .vat.dbf beside it."""
    if is_gdal_name(path):
        return None
    folder, name = parent_and_name(portable(path))
    beside = (joined(folder, f"{stem}.vat.dbf") for stem in (name, name.rpartition(".")[0]))
    if not (file := next(filter(is_there, beside), None)):
        return None
    try:
        from kexp_dask.io.vectors.layers import read_columns

        columns = read_columns(file)
        value = FieldChoice("value").among(list(columns), redact(file))
    except (ImportError, OSError, ValueError) as error:
        warnings.warn(f"The names in {redact(file)} are not used. {error}", stacklevel=2)
        return None
    texts = [
        heading
        for heading, cells in columns.items()
        if heading != value and any(isinstance(cell, str) for cell in cells)
    ]
    return _Table([(each, each) for each in map(_number, columns[value])], columns, texts)


def _name_column(table: _Table, field: str | None, name: str) -> str | None:
    if field is not None:
        return FieldChoice(field).among(list(table.columns), name)
    texts = [
        each for each in table.texts if any(table.columns[each]) and not _COLOR.fullmatch(each)
    ]
    if table.named in texts:
        return table.named
    likely = [each for each in texts if _USUAL_NAME.fullmatch(each)] or texts
    if len(likely) > 1:
        warnings.warn(
            f"The classes of {name} are named from the column {likely[0]} of its attribute table, "
            f"which also has {listing(likely[1:])}. For a reference, field (--field) chooses.",
            stacklevel=2,
        )
    return next(iter(likely), None)


def _by_value(ranges: list[tuple[float, float]], names: list[Any]) -> dict[int, Any]:
    """Where two ranges share an end, it belongs to the one that it begins."""
    return {
        value: name
        for (least, greatest), name in sorted(
            zip(ranges, names, strict=True), key=lambda row: row[0]
        )
        if 0 <= greatest - least < _WIDEST_RANGE
        for value in range(math.ceil(least), math.floor(greatest) + 1)
    }


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan
