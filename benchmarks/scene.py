"""A Sentinel-2 tile from file to class map, through the command, with caching off."""

from functools import partial
from pathlib import Path

import dask
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

from benchmarks import contenders
from benchmarks.harness import Run, print_table
from kexp_dask.datasets import make_scene

_OPTIONS = "-k", 8, "--no-cache", "--overwrite"


def report(run: Run) -> None:
    side = len(write_tile(run))
    cases = {
        f"kexp {command}, {kind} to {kind}": partial(
            contenders.command,
            command,
            run.folder / f"scene{suffix}",
            "-o",
            run.folder / f"classes{suffix}",
            *_OPTIONS,
        )
        for kind, suffix in (("GeoTIFF", ".tif"), ("Zarr", ".zarr"))
        for command in ("fit", "map")
    }
    results = run.race({name: case for name, case in cases.items() if run.wants(name)})
    rows = [(name, each.seconds, each.megabytes) for name, each in results.items()]
    print_table(f"-k 8 --no-cache, {side} × {side} × 10 uint16", ("", "seconds", "peak MB"), rows)


def write_tile(run: Run) -> xr.DataArray:
    """As scene.zarr and scene.tif. Return its true classes."""
    side = int(10980 * run.size**0.5)
    scene, truth = make_scene((side, side), 10, 8, random_state=0)
    scene.to_dataset().to_zarr(run.folder / "scene.zarr", consolidated=False)
    stored = xr.open_zarr(run.folder / "scene.zarr", consolidated=False, decode_coords="all")
    write_geotiff(stored["scene"], run.folder / "scene.tif")
    return truth


def write_geotiff(scene: xr.DataArray, path: Path) -> None:
    count, height, width = scene.shape
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "bigtiff": "yes"}
    grid = {"crs": scene.rio.crs, "transform": scene.rio.transform(), "nodata": 0}
    codec = {"compress": "deflate", "zlevel": 1, "num_threads": "all_cpus"}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype="uint16", **layout, **grid, **codec
    ) as file:
        for top in range(0, height, 1024):
            (strip,) = dask.compute(scene.data[:, top : top + 1024])
            file.write(strip, window=((top, top + strip.shape[1]), (0, width)))
