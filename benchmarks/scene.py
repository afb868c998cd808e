"""A Sentinel-2 tile from file to class map, through the command, with caching off."""

import contextlib
import io
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask
import rasterio
import rioxarray  # noqa: F401

from benchmarks.harness import Run, print_table
from kexp_dask.cli import main
from kexp_dask.datasets import make_scene


def report(run: Run) -> None:
    side = int(10980 * run.size**0.5)
    scene, _ = make_scene((side, side), 10, 8, random_state=0)
    scene.to_dataset().to_zarr(run.folder / "scene.zarr", consolidated=False)
    _write_geotiff(run.folder / "scene.zarr", run.folder / "scene.tif")
    cases = {
        f"kexp {command}, {kind} to {kind}": partial(
            _command, command, run.folder / f"scene{suffix}", run.folder / f"classes{suffix}"
        )
        for kind, suffix in (("GeoTIFF", ".tif"), ("Zarr", ".zarr"))
        for command in ("fit", "map")
    }
    results = run.race({name: case for name, case in cases.items() if run.wants(name)})
    rows = [(name, each.seconds, each.megabytes) for name, each in results.items()]
    print_table(f"-k 8 --no-cache, {side} × {side} × 10 uint16", ("", "seconds", "peak MB"), rows)


def _write_geotiff(source: Path, path: Path) -> None:
    import xarray as xr

    scene = xr.open_zarr(source, consolidated=False, decode_coords="all")["scene"]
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


def _command(command: str, source: Path, output: Path) -> Callable[[int], None]:
    def call(seed: int) -> None:
        options = ["-k", "8", "--no-cache", "--overwrite", "--seed", str(seed)]
        sys.argv = ["kexp", command, str(source), "-o", str(output), *options]
        with contextlib.redirect_stdout(io.StringIO()):
            try:
                main()
            except SystemExit as end:
                if end.code:
                    raise RuntimeError(f"kexp {command} {source.name} failed") from None

    return call
