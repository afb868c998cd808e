"""A map of three stripes, with three plots in each."""

from pathlib import Path

import numpy as np
import pyogrio
import shapely
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.assessment.ground import on_ground
from tests.products.deliveries import CRS, write

STRIPES = np.tile(np.arange(30, dtype="u1") // 10, (30, 1))
NAMES = {0: "water", 1: "forest", 2: "crops"}
CORNERS = [(10 * stripe + 2, 10 * row + 3) for stripe in range(3) for row in range(3)]
COVERS = [NAMES[left // 10] for left, _ in CORNERS]
INSIDE = np.isin(np.arange(30) % 10, [3, 4, 5])[:, None] & np.isin(np.arange(30) % 10, [2, 3, 4, 5])
DEGREES = "EPSG:4326"


def plots(crs=CRS):
    return on_ground(np.array([shapely.box(x, y, x + 4, y + 3) for x, y in CORNERS]), crs)


def save(path, shapes=None, covers=COVERS, crs=CRS, field="cover", kind="Polygon", **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    wkb = shapely.to_wkb(plots(crs) if shapes is None else np.array(shapes, object))
    cells, fields = ([np.array(covers, object)], [field]) if field else ([], [])
    pyogrio.raw.write(path, wkb, cells, fields, crs=crs, geometry_type=kind, **options)
    return path


def kml(path, name_of=str):
    """A folder for each class, and an empty one."""
    folders = dict.fromkeys([*COVERS, "spare"], "")
    for plot, cover in zip(plots(DEGREES), COVERS, strict=True):
        ring = " ".join(f"{x},{y},12" for x, y in plot.exterior.coords)
        folders[cover] += (
            f"<Placemark><name>{name_of(cover)}</name><Polygon><outerBoundaryIs><LinearRing>"
            f"<coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark>"
        )
    body = "".join(f"<Folder><name>{key}</name>{text}</Folder>" for key, text in folders.items())
    Path(path).write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    )
    return path


def assess(reference, **options):
    return kx.metrics.assess(write("map.tif", STRIPES, nodata=255), reference, **options)


def assert_masks(mask, expected=INSIDE):
    scene = kx.open_data(write("scene.tif", STRIPES), mask=mask)
    assert_array_equal(scene["valid_mask"], expected)


def assert_names(reference, n_reference=108, **options):
    report = assess(reference, **options)
    assert (report.names, report.accuracy, report.n_reference) == (NAMES, 1, n_reference)
    return report
