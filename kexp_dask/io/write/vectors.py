"""Points and polygons, in those formats of OGR that are a single file."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from kexp_dask._optional import require
from kexp_dask.geo.areas import Areas
from kexp_dask.geo.grid import Grid
from kexp_dask.io.legend import Legend, hex_of
from kexp_dask.io.storage.atomic import atomic_output
from kexp_dask.io.storage.locations import Location, suffix_of

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_PURPOSE = "Writing points and polygons"
_CORNERS_AT_ONCE = 2**18


def check_libraries() -> None:
    for module in "pyogrio", "shapely":
        require(module, "vector", _PURPOSE)


def write_points(table: pd.DataFrame, crs: str | None, path: Location) -> None:
    """A point at each row's x and y, with the other columns as its fields."""
    shapely = require("shapely", "vector", _PURPOSE)
    fields = pa.Table.from_pandas(table.drop(columns=["x", "y"]), preserve_index=False)
    wkb = pa.array(shapely.to_wkb(shapely.points(table.x, table.y)), pa.binary())
    with atomic_output(path) as staged:
        batches = fields.append_column("geometry", wkb).replace_schema_metadata().to_batches()
        _write(iter(batches), "Point", crs, staged, len(table))


def write_polygons(
    labels: xr.DataArray, areas: Areas, path: Location, legend: Legend, count: int
) -> None:
    """One for each of the `count` patches. GDAL traces the whole map, so there are no seams."""
    from kexp_dask.io.write.raster import write_class_geotiff

    with atomic_output(path) as staged:
        raster, grid = staged.with_name("classes.tif"), areas.grid
        bare = Grid(grid.shape, transform=grid.transform), raster, Legend((), legend.colors)
        write_class_geotiff(labels, *bare, cog=False)
        with closing(_traced(raster)) as traced:
            batches = (_described(shapes, values, areas, legend) for shapes, values in traced)
            _write(batches, "Polygon", grid.crs, staged, count)


def _traced(raster: Path) -> Any:
    """Polygons and their values, some at a time."""
    from kexp_dask.io.gdal import rasterio
    from kexp_dask.io.write.raster import small_cache

    shapely = require("shapely", "vector", _PURPOSE)
    features = require("rasterio.features", "raster", _PURPOSE)
    polygons, values, n_corners = [], [], 0
    with (
        small_cache(),
        rasterio.open(raster) as file,
        # Named by its XML, since a path in a vrt:// address could not hold a question mark.
        rasterio.open(_mask_of(file)) as mask,
    ):
        for shape, value in features.shapes(rasterio.band(file, 1), rasterio.band(mask, 1)):
            shell, *holes = shape.pop("coordinates")
            n_corners += len(shell) + sum(map(len, holes))
            polygons.append(shapely.polygons(shell, list(map(shapely.linearrings, holes)) or None))
            values.append(int(value))
            del shell, holes  # As Python's numbers, a large outline takes seven times its size.
            if n_corners > _CORNERS_AT_ONCE:
                yield np.array(polygons), np.array(values, np.int32)
                polygons, values, n_corners = [], [], 0
    if polygons:
        yield np.array(polygons), np.array(values, np.int32)


def _mask_of(file: Any) -> str:
    from xml.sax.saxutils import escape

    return (
        f'<VRTDataset rasterXSize="{file.width}" rasterYSize="{file.height}">'
        f"<GeoTransform>{','.join(map(str, file.get_transform()))}</GeoTransform>"
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{escape(file.name)}</SourceFilename><SourceBand>mask,1</SourceBand>"
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def _described(
    polygons: np.ndarray, values: np.ndarray, areas: Areas, legend: Legend
) -> pa.RecordBatch:
    shapely = require("shapely", "vector", _PURPOSE)
    return pa.record_batch(
        {
            "class": [legend.names[value] for value in values],
            "value": values,
            "color": [hex_of(legend.colors[value]) for value in values],
            "area_km2": pa.array(areas.km2(areas.within(polygons)), from_pandas=True),
            "geometry": pa.array(shapely.to_wkb(polygons), pa.binary()),
        }
    )


def _write(
    batches: Iterator[pa.RecordBatch], kind: str, crs: str | None, file: Path, count: int
) -> None:
    pyogrio = require("pyogrio", "vector", _PURPOSE)
    driver, first = DRIVERS[suffix_of(file)], next(batches)
    # GeoJSON's standard allows only WGS 84, and GDAL would drop a CRS that has no code.
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"} if driver == "GeoJSON" and crs else {}
    # A plain name, since pyogrio finds archives and schemes in others.
    plain = file.with_name(f"written{suffix_of(file)}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(first.schema, chain([first], batches)),
                plain,
                layer=f"kexp_{file.stem}" if file.stem.lower().startswith("gpkg") else file.stem,
                driver=driver,
                geometry_name="geometry",
                geometry_type=kind,
                crs=crs,
                layer_options=options,
            )
        # Neither rasterio nor pyogrio reports every failure.
        written = pyogrio.read_info(plain, force_feature_count=True)["features"]
    except RuntimeError as error:
        raise OSError(f"{error}. Check the free space on the disk.") from error
    if written != count:
        raise OSError(f"only {written:,} of {count:,} shapes reached the disk")
    plain.rename(file)
