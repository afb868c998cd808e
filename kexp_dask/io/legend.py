"""The names and colours of a map's classes, in the form in which GDAL keeps them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

Color = tuple[int, int, int]

# A name, and GDAL's codes for its type and its use.
_COLUMNS = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)
# Marks a map whose values were chosen, as an attribute or in capitals as a tag.
KEEPS_VALUES = "class_values_kept"


class Legend(NamedTuple):
    """For each value from 0. A map of clusters has colours, but no names.

    A value that no class has is named "".
    """

    names: Sequence[str]
    colors: Sequence[Color]
    keeps_values: bool = False

    @classmethod
    def of_attributes(cls, attributes: Mapping[str, Any]) -> "Legend":
        colors = [color_of(text) or (0, 0, 0) for text in attributes.get("class_colors", ())]
        return cls(attributes.get("class_names", ()), colors, KEEPS_VALUES in attributes)

    @property
    def values(self) -> dict[str, int]:
        return {name: value for value, name in enumerate(self.names) if name}

    @property
    def in_use(self) -> list[int]:
        """The value of each class."""
        return list(self.values.values() if self.names else range(len(self.colors)))

    @property
    def heading(self) -> str:
        """Of a table's column of labels."""
        return "class" if self.names else "cluster"

    def cells(self, labels: np.ndarray) -> np.ndarray:
        """For that column: their names, or nothing for -1, unless all are just their values."""
        are_numbers = all(name == str(value) for name, value in self.values.items())
        return labels if are_numbers else np.array([*self.names, ""])[labels]

    def in_sidecar(self, sidecar: bytes | None) -> bytes:
        """An .aux.xml with category names, which QGIS shows, and a table, which ArcGIS does."""
        add = ElementTree.SubElement
        root = ElementTree.fromstring(sidecar or b"<PAMDataset/>")
        band = root.find("PAMRasterBand[@band='1']")
        band = add(root, "PAMRasterBand", band="1") if band is None else band
        categories = add(band, "CategoryNames")
        table = add(band, "GDALRasterAttributeTable", tableType="thematic")
        for index, column in enumerate(_COLUMNS):
            definition = add(table, "FieldDefn", index=str(index))
            for tag, text in zip(("Name", "Type", "Usage"), column, strict=True):
                add(definition, tag).text = str(text)
        for name in self.names:
            add(categories, "Category").text = name
        for index, (name, value) in enumerate(self.values.items()):
            row = add(table, "Row", index=str(index))
            for cell in (value, name, *self.colors[value]):
                add(row, "F").text = str(cell)
        ElementTree.indent(root)
        return ElementTree.tostring(root, "unicode").encode()

    def as_tags(self) -> dict[str, str]:
        """For the GeoTIFF itself, in case it is parted from its sidecar."""
        return {f"CLASS_{value}": name for name, value in self.values.items()}

    def as_attributes(self) -> dict[str, Any]:
        if not self.names:
            return {}
        attributes = {
            "class_names": list(self.names),
            "class_colors": list(map(hex_of, self.colors)),
        }
        return attributes | ({KEEPS_VALUES: 1} if self.keeps_values else {})


def hex_of(color: Color) -> str:
    return f"#{bytes(color).hex()}"


def color_of(text: Any) -> Color | None:
    if not (match := re.fullmatch(r"#?([0-9a-fA-F]{6})", str(text))):
        return None
    red, green, blue = bytes.fromhex(match[1])
    return red, green, blue
