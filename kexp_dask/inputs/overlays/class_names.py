"""The names of classes: as a reference spells them, and as an analyst gives them."""

import numbers
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.inputs.arrays.containers import open_container
from kexp_dask.inputs.request import Request
from kexp_dask.io.legend import KEEPS_VALUES, Color, color_of
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.storage.locations import redact

# XML has no way to hold these.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]+")
_UNSEEN = re.compile("[\u00ad\u200b\u2060\ufeff]")
# What ENVI, ERDAS and ArcGIS call a value that has no class, and a class that has no name.
_NO_CLASS = re.compile(
    r"un(classified|labell?ed|assigned)|(not|non)[ _-]?classified|no[ _-]?data", re.I
)
_NO_NAME = re.compile(r"(class|cluster|category|value)[ _#-]*\d+", re.I)
_WHOLE = re.compile(r"\d+(?:[.,]0*)?")
_CLUSTER_COLUMNS = ("cluster", "class", "value", "label", "id")
_COLOR_COLUMNS = ("color", "colour")


def as_name(value: Any) -> str | None:
    """The same for 3 and 3.0, for two encodings of a letter, and for any space. None for a gap."""
    if pd.api.types.is_list_like(value):  # as a field of GeoJSON or Parquet may be
        value = ", ".join(filter(None, map(as_name, value)))
    if pd.isna(value):
        return None
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        value = round(value)
    if isinstance(value, str):  # pandas writes 3.0 in a column that has gaps
        value = re.sub(r"^\s*(-?\d+)\.0\s*$", r"\1", value)
    text = _UNSEEN.sub("", _UNPRINTABLE.sub(" ", str(value)))
    return " ".join(unicodedata.normalize("NFC", text).split()) or None


def is_no_class(name: str) -> bool:
    return bool(_NO_CLASS.fullmatch(name))


def spelling_key(name: str) -> str:
    """The same for names that differ only in white space. "1 1" is not 11, though."""
    return re.sub(r"(?<!\d) | (?!\d)", "", name)


def one_spelling(names: Iterable[str]) -> dict[str, str]:
    """For each name, the commonest of those that differ from it only in white space."""
    uses, usual = Counter(names), dict[str, str]()
    ranked = sorted(uses, key=lambda name: (-uses[name], name))
    return {name: usual.setdefault(spelling_key(name), name) for name in ranked}


def in_order(names: Iterable[str]) -> list[str]:
    """Each once: numbers by their size, and then words."""
    return sorted(
        set(names), key=lambda name: (0, int(name), name) if name.isdecimal() else (1, 0, name)
    )


class OwnNames(NamedTuple):
    """What a map calls its values."""

    names: dict[int, str]
    unclassified: list[int]  # the values that it says have no class
    has_table: bool
    colors: dict[int, Color]
    keeps_values: bool  # whether they were chosen, and must not be numbered anew


def legend_of(labels: Any, field: str | None = None) -> OwnNames:
    """Of a map or the file that holds it. `field` is a column of its attribute table."""
    written, has_table, colors, keeps_values = _names_in(labels, field)
    names = {value: name for value, text in written.items() if (name := as_name(text))}
    unclassified = [value for value, name in names.items() if is_no_class(name)]
    real = {
        value: name
        for value, name in names.items()
        if not (is_no_class(name) or _NO_NAME.fullmatch(name))
    }
    usual = one_spelling(real.values())
    real = {value: usual[name] for value, name in real.items()}
    return OwnNames(real, unclassified, has_table, colors, keeps_values)


def _names_in(
    labels: Any, field: str | None
) -> tuple[dict[int, Any], bool, dict[int, Color], bool]:
    if not isinstance(labels, str | os.PathLike):
        attrs = getattr(labels, "attrs", {})
        names, colors = (attrs.get(key, ()) for key in ("class_names", "class_colors"))
        painted = {value: color for value, text in enumerate(colors) if (color := color_of(text))}
        return dict(enumerate(names)), False, painted, KEEPS_VALUES in attrs
    if (kind := kind_of(os.fspath(labels))) == Kind.RASTER:
        from kexp_dask.io.read.categories import class_names_of, palette_of

        return *class_names_of(os.fspath(labels), field), *palette_of(os.fspath(labels))
    if kind == Kind.ZARR:
        opened = open_container(os.fspath(labels), kind, Request())
        return _names_in(getattr(opened, "array", None), field)
    return {}, False, {}, False


@dataclass(frozen=True)
class GivenNames:
    of_clusters: dict[int, str] = field(default_factory=dict)
    colors: dict[str, Color] = field(default_factory=dict)
    values: dict[str, int] = field(default_factory=dict)
    blanks: set[int] = field(default_factory=set)  # the clusters that are listed with no name

    @classmethod
    def of(cls, names: Any) -> "GivenNames":
        """From a table's path, a mapping or a Series of clusters, or a list for 0, 1 and so on."""
        if names is None:
            return cls()
        if isinstance(names, str | os.PathLike):
            return cls._of_rows(_read_rows(names), redact(names))
        if isinstance(names, pd.DataFrame):
            names = names.reset_index() if names.index.name else names
            columns = {str(name): list(cells) for name, cells in names.items()}
            return cls._of_rows(_rows_of(columns, "names"), "names")
        pairs = names.items() if isinstance(names, Mapping | pd.Series) else enumerate(names)
        return cls._of_rows([(cluster, name, None, None) for cluster, name in pairs], "names")

    @classmethod
    def _of_rows(cls, rows: Iterable[tuple[Any, ...]], where: str) -> "GivenNames":
        given = cls()
        for cluster, name, color, value in (map(as_name, row) for row in rows):
            if name is None:
                given.blanks.update([_number(cluster)] if _is_cluster(cluster) else [])
                if value:
                    message = f"{where}: the value {value} is not used, since its row has no name."
                    warnings.warn(message, stacklevel=2)
                continue
            if _is_cluster(cluster):
                number = _number(cluster)
                if (earlier := given.of_clusters.setdefault(number, name)) != name:
                    raise ValueError(
                        f"{where} calls cluster {number} both {earlier!r} and {name!r}."
                    )
            elif cluster or not value:  # A class that the reference names needs no cluster.
                raise ValueError(
                    f"{where}: {name!r} needs a cluster's number, but has {cluster!r}."
                )
            if color:
                given._paint(name, color, where)
            if value:
                given._set_value(name, value, where)
        return given

    def _paint(self, name: str, text: str, where: str) -> None:
        if not (color := color_of(text)):
            raise ValueError(f"{where}: the colour of {name!r} must be like #1b7837, not {text!r}.")
        if self.colors.setdefault(name, color) != color:
            raise ValueError(f"{where} gives {name!r} two colours.")

    def _set_value(self, name: str, text: str, where: str) -> None:
        if not _is_cluster(text):
            raise ValueError(
                f"{where}: the value of {name!r} must be a whole number from 0, not {text!r}."
            )
        if self.values.setdefault(name, _number(text)) != _number(text):
            raise ValueError(f"{where} gives {name!r} two values.")


def _number(cell: Any) -> int:
    return int(re.split("[.,]", cell)[0])


def _is_cluster(cell: Any) -> bool:
    return bool(_WHOLE.fullmatch(str(cell).strip()))


def _read_rows(path: Any) -> Iterable[tuple[Any, ...]]:
    from kexp_dask.io.tables.small import SmallTable

    table = SmallTable.read(path)
    headings = table.names if table.has_header else ("cluster", "name", "color")
    columns = dict(zip(headings, map(table.cells, table.names), strict=False))
    return _rows_of(columns, redact(path))


def _rows_of(columns: dict[str, list[Any]], where: str) -> Iterable[tuple[Any, ...]]:
    """Cluster, name, colour and value: from the columns of those names, or else the only two."""
    headings = list(columns)
    if len(headings) < 2:
        raise ValueError(
            f"{where} needs the columns cluster and name, and may have color and value. "
            f"It has: {listing(headings)}."
        )

    def are_numbers(heading: str) -> bool:
        return all(_is_cluster(name) for name in map(as_name, columns[heading]) if name)

    def find(options: tuple[str, ...], among: list[str]) -> str | None:
        return next((each for name in options for each in among if each.casefold() == name), None)

    cluster = find(_CLUSTER_COLUMNS, list(filter(are_numbers, headings))) or headings[0]
    color = find(_COLOR_COLUMNS, headings)
    others = [each for each in headings if each not in (cluster, color)]
    name = find(("name",), others) or (others[0] if len(others) == 1 else None)
    if name is None:
        raise ValueError(f"{where} needs a column called name. It has: {listing(headings)}.")
    value = find(("value",), [each for each in others if each != name])
    colors, values = (
        columns[each] if each else [None] * len(columns[name]) for each in (color, value)
    )
    return zip(columns[cluster], columns[name], colors, values, strict=True)
