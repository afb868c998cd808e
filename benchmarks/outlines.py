"""A mask of many vertices: the processor time that it takes to lay it over a tile."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pyproj
import xarray as xr

import kexp_dask as kx
from benchmarks.harness import Run, Seconds, print_table

_CRS, _SIDE, _BLOCK = "EPSG:32633", 10980, 1024
_OWN_CRS = {"the scene's": _CRS, "degrees": "EPSG:4326"}


def report(run: Run) -> None:
    counts = [run.rows(each) for each in (1e4, 1e5, 1e6)]
    rows = []
    for name, crs in _OWN_CRS.items():
        paths = {str(n): _coast(run.folder / f"coast{n}.gpkg", n, crs) for n in counts}
        results = run.race({n: partial(_masking, path) for n, path in paths.items()}).values()
        peak = max(each.megabytes for each in results)
        rows.append((name, *(each.seconds for each in results), peak))
    header = "the mask's CRS", *(f"{n:,} vertices" for n in counts), "peak MB"
    print_table(f"Processor seconds to mask {_SIDE} x {_SIDE} pixels", header, rows)


def _coast(path: Path, count: int, crs: str) -> Path:
    """A ragged island that runs over the sides of the tile."""
    import pyogrio
    import shapely

    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    reach = 5 * _SIDE * (1 + sum(np.sin(3**n * angles) / 2**n for n in range(2, 8)) / 2)
    move = pyproj.Transformer.from_crs(_CRS, crs, always_xy=True).transform
    ring = move(5e5 + reach * np.cos(angles), 5e6 + reach * np.sin(angles))
    wkb = shapely.to_wkb([shapely.Polygon(np.column_stack(ring))])
    path.unlink(missing_ok=True)
    pyogrio.raw.write(path, wkb, [], [], geometry_type="Polygon", crs=crs)
    return path


def _masking(path: Path) -> Callable[[int], Seconds]:
    steps = 10.0 * (np.arange(_SIDE) - _SIDE // 2)
    values = da.ones((_SIDE, _SIDE), chunks=_BLOCK)
    scene = xr.DataArray(values, {"y": 5e6 - steps, "x": 5e5 + steps}, attrs={"crs": _CRS})

    def call(_: int) -> Seconds:
        start = time.process_time()
        kx.open_data(scene, mask=path)
        return Seconds(time.process_time() - start)

    return call
