"""Many scenes and many dates: the processor time to open and to make a join, on one thread."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import kexp_dask as kx
from benchmarks.harness import Run, Seconds, print_table

_TILE = 512


def report(run: Run) -> None:
    cases = {"mosaic": (_tiles, (100, 1000)), "median": (_dates, (36, 365))}
    rows = []
    for join, (write, counts) in cases.items():
        if run.wants(join):
            counts = [max(run.rows(count), 2) for count in counts]
            paths = {str(n): write(run.folder / f"{join}{n}", n) for n in counts}
            few, many = run.race({n: partial(_joining, p, join) for n, p in paths.items()}).values()
            ratio = many.seconds / few.seconds
            rows.append(
                (join, counts[0], few.seconds, counts[1], many.seconds, ratio, many.megabytes)
            )
    header = "join", "scenes", "seconds", "scenes", "seconds", "ratio", "peak MB"
    print_table("Processor time of a join", header, rows)


def _tiles(folder: Path, count: int) -> list[Path]:
    """Neighbours of 512 × 512 × 4, which overlap by a tenth."""
    across, step = math.ceil(math.sqrt(count)), 0.9 * _TILE // 1
    places = (Affine.translation(step * (n % across), step * (n // across)) for n in range(count))
    return [_scene(folder / f"s_{n:04}.tif", (4, _TILE, _TILE), at) for n, at in enumerate(places)]


def _dates(folder: Path, count: int) -> list[Path]:
    """Of 1024 × 1024 × 1."""
    shape = (1, 2 * _TILE, 2 * _TILE)
    return [_scene(folder / f"s_{n:04}.tif", shape, Affine.identity()) for n in range(count)]


def _scene(path: Path, shape: tuple[int, int, int], place: Affine) -> Path:
    path.parent.mkdir(exist_ok=True)
    values = np.random.default_rng(int(path.stem[2:])).integers(0, 200, shape, "uint16")
    grid = {"crs": "EPSG:32633", "transform": Affine(10, 0, 3e5, 0, -10, 5e6) @ place}
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "compress": "zstd"}
    options = grid | layout | {"zstd_level": 1, "photometric": "minisblack", "nodata": 0}
    with rasterio.open(path, "w", "GTiff", *shape[::-1], dtype="uint16", **options) as file:
        file.write(values)
    return path


def _joining(paths: list[Path], join: str) -> Callable[[int], Seconds]:
    def make(some: list[Path]) -> Seconds:
        start = time.process_time()
        joined = kx.open_data(some, join=join).data
        joined.max().compute(scheduler="synchronous")
        return Seconds(time.process_time() - start)

    make(paths[:2])
    return lambda _: make(paths)
