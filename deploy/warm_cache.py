"""Compile the kernels for the usual kinds of input, so that a new container need not."""

import contextlib
import subprocess
import sys
import tempfile
import warnings

import dask.array as da
import numpy as np
import rasterio
from affine import Affine

import kexp_dask as kx
from kexp_dask.estimators.catalogue import OF_ROWS

DTYPES = ("uint8", "uint16", "int16", "float32", "float64")
# With a sample of only some of the rows, as in a large scene.
MAP = "-k 4 --sample-size 2000 --max-iter 3 --n-init 1 -o map.tif --overwrite"


def fit_every_method() -> None:
    scene = np.random.default_rng(0).gamma(2, 20, size=(3, 64, 64))
    for dtype in DTYPES:
        for axis in (0, 2):  # Bands before pixels as in a GeoTIFF, and after them as in a table.
            X = da.from_array(np.moveaxis(scene, 0, axis).astype(dtype, order="C"))
            for method in OF_ROWS:
                options = {"feature_dim": axis, "n_init": 1, "sample_size": 1000, "max_iter": 3}
                model = kx.fit(X, 3, method, random_state=0, **options)
                model.labels_.compute()
                model.predict(X, smooth=3).compute()
            kx.fit_map(X, 3, random_state=0, **options).predict_confidence(X).compute()
    for dtype in ("float32", "float64"):
        X, known = np.moveaxis(scene, 0, 2).astype(dtype), np.eye(64, dtype=int)
        kx.fit_map(X, reference=known, random_state=0)
        series = da.from_array(scene.reshape(-1, 512).astype(dtype))
        kx.extremes.ExtremesKMeans(2, n_init=1, random_state=0).fit(series)


def map_scenes() -> None:
    """With the command itself, whose defaults depend on the input: a product, and gappy dates."""
    product, _ = kx.datasets.make_delivery(".", (200, 200), random_state=0)
    rng, dates = np.random.default_rng(0), ["may.tif", "june.tif", "july.tif"]
    grid = {"height": 96, "width": 96, "crs": "EPSG:32633", "transform": Affine.scale(10, -10)}
    for path in dates:
        with rasterio.open(path, "w", count=4, dtype="uint16", nodata=0, **grid) as file:
            file.write(
                rng.gamma(2, 500, (4, 96, 96)).astype("uint16") * (rng.random((96, 96)) > 0.3)
            )
    for words in [product], [*dates, "--join=median"], [*dates, "--join=stack"]:
        command = [sys.executable, "-m", "kexp_dask", "map", *words, *MAP.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fit_every_method()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        map_scenes()
