"""What is made of a tile's map: a sample, estimates, a minimum area, polygons and zones."""

from functools import partial
from pathlib import Path

import numpy as np
import rasterio

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.harness import Run, print_table
from benchmarks.products import PIECE, write_maps
from kexp_dask.datasets.landscape import COVERS, make_landscape


def report(run: Run) -> None:
    times, folder = max(round(10 * run.size**0.5), 2), run.folder
    land = make_landscape((PIECE, PIECE), np.random.default_rng(0))
    clusters, _ = write_maps(folder, land, times)
    names, points = folder / "names.csv", folder / "points.csv"
    names.write_text("".join(f"{k},{COVERS[k // 2]}\n" for k in range(2 * len(COVERS))))
    drawn = kx.metrics.stratified_sample(clusters, 100)
    covers = np.take(COVERS, land.cover[drawn.row % PIECE, drawn.column % PIECE])
    drawn.assign(cover=covers).to_csv(points)

    named, least = ("assess", clusters, "--names", names, "--overwrite"), ("--min-area", "0.5ha")
    # Merging leaves few small patches, so the clusters are also kept apart.
    (apart := folder / "apart.csv").write_text("".join(f"{k},c{k}\n" for k in range(12)))
    speckled = "assess", clusters, "--names", apart, "--overwrite"
    cases = {
        "sample": ("sample", clusters, "--margin", "1%", "-o", folder / "s.gpkg", "--overwrite"),
        "estimates": (*named, "--reference", points, "--plot", folder / "report.png"),
        "zones": (*named, "--zones", _zones(folder / "zones.gpkg", clusters)),
        "minimum area": (*named, *least, "-o", folder / "classes.tif"),
        "polygons, with a minimum area": (*named, *least, "-o", folder / "classes.gpkg"),
        "the same of a speckled map": (*speckled, *least, "-o", folder / "speckled.gpkg"),
    }
    wanted = {name: each for name, each in cases.items() if run.wants(name)}
    results = run.race({name: partial(contenders.command, *each) for name, each in wanted.items()})
    rows = [(name, each.seconds, each.megabytes) for name, each in results.items()]
    print_table(f"{times * PIECE} pixels a side, after imports", ("", "seconds", "peak MB"), rows)
    for polygons in filter(Path.exists, (folder / "classes.gpkg", folder / "speckled.gpkg")):
        import pyogrio

        count, size = pyogrio.read_info(polygons)["features"], polygons.stat().st_size
        print(f"\n{polygons.name}: {count:,} polygons, in {size / 1e6:.0f} MB")


def _zones(path: Path, clusters: Path) -> Path:
    """A thousand that cover the map."""
    import pyogrio
    import shapely

    with rasterio.open(clusters) as file:
        bounds, crs = file.bounds, file.crs.to_wkt()
    seats = np.random.default_rng(0).uniform(bounds[:2], bounds[2:], (1000, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seats)))
    pyogrio.raw.write(path, shapely.to_wkb(cells), [], [], geometry_type="Polygon", crs=crs)
    return path
