"""A generated download: a Sentinel-2 product, and polygons of its land cover."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from scipy import ndimage

from kexp_dask.datasets.landscape import CODES, COVERS, WATER, Landscape, make_landscape
from kexp_dask.estimators.validation import integer, seed_from
from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.opening import open_data
from kexp_dask.inputs.overlays.numbering import legend_for
from kexp_dask.io.products.sensors import S2_OFFSET
from kexp_dask.io.storage.atomic import atomic_output
from kexp_dask.io.tables import write_frame
from kexp_dask.outputs import write_map

_CRS, _CORNER = "EPSG:32633", Affine(10, 0, 399_960, 0, -10, 5_000_040)
_PRODUCT = "S2B_MSIL2A_20240614T100559.SAFE"
_OF_10_METRES = ("B02", "B03", "B04", "B08")
_QUANTIFICATION = 10_000
_SCL = {"shadow": 3, "land": 4, "water": 6, "cloud": 9}
_LEAST_SIDE = 200
_SAMPLES_PER_COVER, _SAMPLE_RADIUS = 25, 5


def make_delivery(
    folder: str | os.PathLike, shape: tuple[int, int] = (900, 1200), *, random_state: Any = None
) -> tuple[Path, Path]:
    """Write an invented Sentinel-2 Level-2A product, with clouds, and a reference for it.

    The true cover of every pixel goes beside them, in truth.tif.

    Parameters
    ----------
    folder : path
        It must not yet hold any of them.
    shape : (height, width)
        In pixels of 10 m, and even. The scene is made in memory.
    random_state : int or NumPy generator, optional

    Returns
    -------
    product : Path of a SAFE folder
    reference : Path of a GeoJSON file, whose polygons have the field `land_cover`
    """
    if np.shape(shape) != (2,) or any(integer("shape", n, _LEAST_SIDE) % 2 for n in shape):
        raise ValueError(f"shape must be an even height and width, got {shape!r}")
    product, reference = Path(folder, _PRODUCT), Path(folder, "samples.geojson")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path in (product, reference, truth := Path(folder, "truth.tif")):
        if path.exists():
            raise FileExistsError(f"{path} exists: delete it, or choose another folder.")
    rng = np.random.default_rng(seed_from(random_state))
    land = make_landscape(shape, rng)
    with atomic_output(product) as staged:
        write_safe(staged, layers_of(land))
    with atomic_output(reference) as staged:
        features = list(_samples(land.cover, rng))
        staged.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    legend = legend_for(COVERS, (), {name: value for value, name in enumerate(COVERS)}, {})
    cover = xr.DataArray(land.cover, dims=("y", "x"))
    write_map(cover, truth, legend, Grid(shape, _CRS, _CORNER), cog=False)
    return product, reference


def fill_in(places: str | os.PathLike, truth: str | os.PathLike) -> None:
    """Stand in for a person: give each place in a CSV from `suggest` its cover in truth.tif."""
    table = pd.read_csv(places)
    values = np.asarray(open_data(truth))[0, table.row, table.column]
    write_frame(table.assign(cover=np.array(COVERS)[values]), places)


def layers_of(land: Landscape) -> Iterator[tuple[str, np.ndarray]]:
    """Each band's counts at its own resolution, and the scene classification."""
    height, width = land.cover.shape

    def in_fours(values: np.ndarray) -> np.ndarray:
        return values.reshape(height // 2, 2, width // 2, 2)

    for code, band in zip(CODES, land.reflectance, strict=True):
        band = band if code in _OF_10_METRES else in_fours(band).mean(axis=(1, 3))
        yield code, (band * _QUANTIFICATION - S2_OFFSET).clip(1, 65535).astype(np.uint16)
    kinds = {"cloud": land.is_cloud, "shadow": land.is_shadow, "water": land.cover == WATER}
    found = [in_fours(each).any(axis=(1, 3)) for each in kinds.values()]
    yield "SCL", np.select(found, [_SCL[kind] for kind in kinds], _SCL["land"]).astype(np.uint8)


def write_safe(folder: Path, layers: Iterable[tuple[str, np.ndarray]]) -> None:
    """As much of ESA's layout as a reader needs, with its lossless JPEG 2000 in tiles."""
    from kexp_dask.io.gdal import grid_profile, rasterio

    images = []
    for code, values in layers:
        metres = 10 if code in _OF_10_METRES else 20
        images.append(f"GRANULE/L2A_T33TVK/IMG_DATA/R{metres}m/T33TVK_{code}_{metres}m")
        path = folder / f"{images[-1]}.jp2"
        path.parent.mkdir(parents=True, exist_ok=True)
        profile = grid_profile(Grid(values.shape, _CRS, _CORNER @ Affine.scale(metres / 10)))
        profile |= {"count": 1, "dtype": values.dtype, "reversible": "yes", "quality": 100}
        with rasterio.open(path, "w", driver="JP2OpenJPEG", **profile) as file:
            file.write(values, 1)
    fields = [
        ("PRODUCT_URI", _PRODUCT),
        ("PRODUCT_START_TIME", "2024-06-14T10:05:59Z"),
        ("PROCESSING_BASELINE", "05.10"),
        ("BOA_QUANTIFICATION_VALUE", _QUANTIFICATION),
        *(("IMAGE_FILE", name) for name in images),
    ]
    body = "".join(f"  <{tag}>{text}</{tag}>\n" for tag, text in fields)
    (folder / "MTD_MSIL2A.xml").write_text(
        f"<Level-2A_User_Product>\n{body}</Level-2A_User_Product>\n"
    )


def _samples(cover: np.ndarray, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Small polygons, each within one cover, in longitude and latitude."""
    grid, degrees = Grid(cover.shape, _CRS, _CORNER), Grid((0, 0), "EPSG:4326")
    side = 2 * _SAMPLE_RADIUS + 1
    for number, name in enumerate(COVERS):
        has_room = ndimage.minimum_filter(cover == number, side, mode="constant")
        # On a lattice, so that no two overlap.
        places = side * np.argwhere(has_room[::side, ::side])
        for row, column in rng.permutation(places)[:_SAMPLES_PER_COVER] + 0.5:
            angles = 2 * np.pi * (np.arange(6) + rng.uniform(0, 0.7, 6)) / -6
            radii = _SAMPLE_RADIUS * rng.uniform(0.6, 1, 6)
            x, y = _CORNER @ (column + radii * np.cos(angles), row + radii * np.sin(angles))
            ring = np.column_stack(grid.to_crs_of(degrees, x, y)).round(7).tolist()
            geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
            yield {"type": "Feature", "properties": {"land_cover": name}, "geometry": geometry}
