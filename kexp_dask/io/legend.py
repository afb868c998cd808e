"""The names and colours of a map's classes, in the form in which GDAL keeps them."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

Color = tuple[int, int, int]

# A name, and GDAL's codes for its type and its use.
_COLUMNS = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)


class Legend(NamedTuple):
    """For each value from 0. A map of clusters has colours, but no names."""

    names: Sequence[str]
    colors: Sequence[Color]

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
        for value, (name, color) in enumerate(zip(*self, strict=True)):
            add(categories, "Category").text = name
            row = add(table, "Row", index=str(value))
            for cell in (value, name, *color):
                add(row, "F").text = str(cell)
        ElementTree.indent(root)
        return ElementTree.tostring(root, "unicode").encode()

    def as_tags(self) -> dict[str, str]:
        """For the GeoTIFF itself, in case it is parted from its sidecar."""
        return {f"CLASS_{value}": name for value, name in enumerate(self.names)}

    def as_attributes(self) -> dict[str, list[str]]:
        colors = list(map(hex_of, self.colors))
        return {"class_names": list(self.names), "class_colors": colors} if self.names else {}


def hex_of(color: Color) -> str:
    return f"#{bytes(color).hex()}"
