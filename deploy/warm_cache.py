"""Compile the kernels for the usual kinds of input, so that a new container need not."""

import warnings

import dask.array as da
import numpy as np

import kexp_dask as kx
from kexp_dask.estimators.catalogue import OF_ROWS

DTYPES = ("uint8", "uint16", "int16", "float32", "float64")


def main() -> None:
    warnings.simplefilter("ignore")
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
        series = da.from_array(scene.reshape(-1, 512).astype(dtype))
        kx.extremes.ExtremesKMeans(2, n_init=1, random_state=0).fit(series)


if __name__ == "__main__":
    main()
