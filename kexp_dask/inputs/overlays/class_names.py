"""The names of classes: as a reference spells them, and as an analyst gives them."""

import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from kexp_dask._messages import listing
from kexp_dask.inputs.arrays.containers import open_container
from kexp_dask.inputs.request import Request
from kexp_dask.io.legend import Color
from kexp_dask.io.read.formats import Kind, kind_of
from kexp_dask.io.storage.locations import redact

# XML has no way to hold these.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]+")
_COLOR = re.compile(r"#?([0-9a-fA-F]{6})")
_WHOLE = re.compile(r"\d+(?:[.,]0*)?")
_CLUSTER_COLUMNS = ("cluster", "class", "value", "label", "id")
_COLOR_COLUMNS = ("color", "colour")


def as_name(value: Any) -> str | None:
    """The same for 3 and 3.0, and for two encodings of one letter. None for a gap."""
    if pd.isna(value):
        return None
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        value = round(value)
    if isinstance(value, str):  # pandas writes 3.0 in a column that has gaps
        value = re.sub(r"^\s*(-?\d+)\.0\s*$", r"\1", value)
    return unicodedata.normalize("NFC", _UNPRINTABLE.sub(" ", str(value))).strip() or None


def in_order(names: Iterable[str]) -> list[str]:
    """Each once: numbers by their size, and then words."""
    return sorted(
        set(names), key=lambda name: (0, int(name), name) if name.isdecimal() else (1, 0, name)
    )


def class_names_in(labels: Any) -> dict[int, str]:
    """The names that a map, or the file that holds it, gives to its values."""
    if not isinstance(labels, str | os.PathLike):
        return dict(enumerate(getattr(labels, "attrs", {}).get("class_names", ())))
    if (kind := kind_of(os.fspath(labels))) == Kind.RASTER:
        from kexp_dask.io.read.categories import class_names_of

        return class_names_of(os.fspath(labels))
    if kind == Kind.ZARR:
        opened = open_container(os.fspath(labels), kind, Request())
        return class_names_in(getattr(opened, "array", None))
    return {}


@dataclass(frozen=True)
class GivenNames:
    of_clusters: dict[int, str] = field(default_factory=dict)
    colors: dict[str, Color] = field(default_factory=dict)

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
        return cls._of_rows([(cluster, name, None) for cluster, name in pairs], "names")

    @classmethod
    def _of_rows(cls, rows: Iterable[tuple[Any, ...]], where: str) -> "GivenNames":
        given = cls()
        for cluster, name, color in (map(as_name, row) for row in rows):
            if name is None:
                continue
            if not _is_cluster(cluster):
                raise ValueError(
                    f"{where}: {name!r} needs a cluster's number, but has {cluster!r}."
                )
            number = int(float(str(cluster).replace(",", ".")))
            if (earlier := given.of_clusters.setdefault(number, name)) != name:
                raise ValueError(f"{where} calls cluster {number} both {earlier!r} and {name!r}.")
            if color:
                given._paint(name, color, where)
        return given

    def _paint(self, name: str, text: str, where: str) -> None:
        if not (match := _COLOR.fullmatch(text)):
            raise ValueError(f"{where}: the colour of {name!r} must be like #1b7837, not {text!r}.")
        red, green, blue = bytes.fromhex(match[1])
        if self.colors.setdefault(name, (red, green, blue)) != (red, green, blue):
            raise ValueError(f"{where} gives {name!r} two colours.")


def _is_cluster(cell: Any) -> bool:
    return bool(_WHOLE.fullmatch(str(cell).strip()))


def _read_rows(path: Any) -> Iterable[tuple[Any, ...]]:
    from kexp_dask.io.tables.small import SmallTable

    table = SmallTable.read(path)
    headings = table.names if table.has_header else ("cluster", "name", "color")
    columns = dict(zip(headings, map(table.cells, table.names), strict=False))
    return _rows_of(columns, redact(path))


def _rows_of(columns: dict[str, list[Any]], where: str) -> Iterable[tuple[Any, ...]]:
    """Cluster, name and colour: from the columns of those names, or else the only two."""
    headings = list(columns)
    if len(headings) < 2:
        raise ValueError(
            f"{where} needs the columns cluster and name, and may have color. "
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
    colors = columns[color] if color else [None] * len(columns[name])
    return zip(columns[cluster], columns[name], colors, strict=True)
