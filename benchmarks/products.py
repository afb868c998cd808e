"""Whole downloads: a Sentinel-2 product, a median of dates, a small mask, and an assessment."""

import json
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import rasterio
import xarray as xr

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.harness import Run, print_table
from kexp_dask.datasets.delivery import layers_of, write_safe
from kexp_dask.datasets.landscape import Landscape, make_landscape

PIECE = 1098  # the side of the landscape that is repeated to fill a tile
_N_DATES, _DATE_BANDS = 12, 4
_CRS = "EPSG:32633"


def report(run: Run) -> None:
    times = max(round(10 * run.size**0.5), 2)
    land = make_landscape((PIECE, PIECE), np.random.default_rng(0))
    output, cases = ("-o", run.folder / "classes.tif", "--overwrite"), {}
    if run.wants("product") or run.wants("mask"):
        product = run.folder / "tile.SAFE"
        write_safe(
            product, ((code, np.tile(each, (times, times))) for code, each in layers_of(land))
        )
        mask = _square(run.folder / "farm.geojson", product)
        cases["map of the product"] = "map", product, *output
        cases["the same with a mask over 1%"] = "map", product, "--mask", mask, *output
    if run.wants("median"):
        cases[f"map of the median of {_N_DATES} dates, at half the side"] = (
            "map",
            *_dates(run.folder, land, times // 2),
            "--join",
            "median",
            *output,
        )
    if run.wants("assess"):
        clusters, reference = write_maps(run.folder, land, times)
        cases["assess against a raster"] = "assess", clusters, "--reference", reference, *output
    results = run.race({name: partial(contenders.command, *each) for name, each in cases.items()})
    rows = [(name, each.seconds, each.megabytes) for name, each in results.items()]
    print_table(f"{times * PIECE} pixels a side, after imports", ("", "seconds", "peak MB"), rows)


def _square(path: Path, product: Path) -> Path:
    """A tenth of each side, in the middle."""
    scene = kx.open_data(product)
    (west, east), (north, south) = (np.quantile(scene[axis], [0.45, 0.55]) for axis in "xy")
    ring = [[west, north], [east, north], [east, south], [west, south], [west, north]]
    crs = {"type": "name", "properties": {"name": _CRS}}
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring], "crs": crs}))
    return path


def _dates(folder: Path, land: Landscape, times: int) -> list[Path]:
    """GeoTIFFs, each with its clouds elsewhere, and as nodata."""
    counts = (land.reflectance[[0, 1, 2, 6]] * 10_000).clip(1, None).astype(np.uint16)
    side, paths = (
        times * PIECE,
        [folder / f"2024-{month + 1:02}-15.tif" for month in range(_N_DATES)],
    )
    profile = {"crs": _CRS, "transform": rasterio.Affine(20, 0, 4e5, 0, -20, 5e6), "nodata": 0}
    profile |= {
        "dtype": "uint16",
        "tiled": True,
        "compress": "deflate",
        "zlevel": 1,
        "num_threads": "all_cpus",
    }
    for n, path in enumerate(paths):
        seen = np.where(np.roll(land.is_cloud, 97 * n, axis=(0, 1)), 0, counts + 10 * n)
        with rasterio.open(
            path, "w", "GTiff", side, side, _DATE_BANDS, photometric="minisblack", **profile
        ) as file:
            file.write(np.tile(seen, (times, times)))
    return paths


def write_maps(folder: Path, land: Landscape, times: int) -> list[Path]:
    """Twelve clusters, and a class for every pixel."""
    paths = [folder / "clusters.tif", folder / "reference.tif"]
    clusters = 2 * np.roll(land.cover, 3, axis=0) + (land.reflectance[6] > 0.3)
    centres = 10.0 * np.arange(times * PIECE)
    for path, piece in zip(paths, (clusters, land.cover + 1), strict=True):
        values = da.tile(da.from_array(piece), (times, times))
        placed = xr.DataArray(values, {"y": 5e6 - centres, "x": 4e5 + centres}, attrs={"crs": _CRS})
        kx.write_labels(placed, path, n_clusters=12)
    return paths
