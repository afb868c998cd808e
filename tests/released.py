"""Fits whose files, as a release stored them, lie in `fixtures`.

To store them with a release, put its package first on the path: python -m tests.released FOLDER
"""

import json
import os
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import kexp_dask as kx
from tests.products import deliveries

CLOUD = 0b1000


def _cube():
    y, x = np.mgrid[:12, :14]
    bands = [100 + 40 * (x // 5) * (n + 1) % 170 + (7 * y + 3 * x * n) % 23 for n in range(3)]
    return xr.DataArray(np.array(bands, "f4"), {"band": ["r", "g", "n"]}, ("band", "y", "x"))


def _gappy():
    cube = _cube()
    return cube.where(np.arange(cube.size).reshape(cube.shape) % 11 > 0)


def _dates():
    cloudy = np.full(deliveries.TRUTH.shape, deliveries.CLEAR)
    cloudy[:6] |= CLOUD
    return [
        deliveries.landsat(date="2020-06-01", quality=cloudy)[0],
        deliveries.landsat(date="2020-07-03", seed=1)[0],
    ]


def _described():
    path = deliveries.write("described.tif", _cube().values.astype("u2"))
    with deliveries.rasterio.open(path, "r+") as file:
        file.descriptions = "Red", "Green", "NIR"
    return path


def _embeddings():
    vectors = np.cos(np.arange(64) * (1 + _cube().values[0, ..., None] // 60) + 0.5)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.rint(np.sign(vectors) * np.sqrt(np.abs(vectors)) * 127.5).astype("i1")


def _series():
    ranks = (np.arange(600) * np.arange(7, 55, 6)[:, None] % 601 + 0.5) / 601
    return ranks ** (-1 / np.repeat([[1], [6]], 4, axis=0))


def _fit(method, **params):
    return lambda X: kx.fit(X, 3, method, random_state=0, **params)


def _map(**options):
    return lambda X: kx.fit_map(kx.open_data(X, **options), 3, random_state=0)


# What makes the input, in the current folder, and what fits it.
FITS = {
    "oriented": (_cube, _fit("oriented")),
    "log": (_cube, _fit("expectiles", scale="log")),
    "smooth": (_cube, _fit("scaled", smooth=3)),
    "gaps": (_gappy, _fit("expectiles", missing="partial")),
    "oriented-gaps": (_gappy, _fit("oriented", missing="partial")),
    "stack": (_dates, _map(join="stack", bands=["red", "nir"])),
    "median": (_dates, _map(join="median", resolution=60, clouds="keep")),
    "described": (_described, _map(bands=["nir", "red"])),
    "variables": (lambda: _cube().to_dataset("band"), _map(variables=["n", "g"])),
    "embeddings": (_embeddings, _fit("expectiles")),
    "medoids": (_series, lambda Y: kx.extremes.ExtremesKMedoids(2).fit(Y)),
}


def store(folder):
    release, labels = kx.__version__.rpartition(".")[0], {}
    for name, (make, fit) in FITS.items():
        X = make()
        model = fit(X)
        model.save(folder / f"model-{release}-{name}.json")
        (folder / f"estimator-{release}-{name}.pickle").write_bytes(pickle.dumps(model))
        labels[name] = "".join("-012"[n + 1] for n in np.ravel(model.predict(X)))
    (folder / f"labels-{release}.json").write_text(json.dumps(labels, indent=0) + "\n")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        store(target)
