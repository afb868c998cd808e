"""Fit one set of classes to all dates of a cube, and follow their shares through time.

Usage: python xarray_cube.py [CUBE.nc or CUBE.zarr]

The cube has a `time` dimension, and either a `band` dimension or a variable for each feature.
"""

import sys

import pandas as pd
import xarray as xr

import kexp_dask as kx

if len(sys.argv) > 1:
    cube = kx.open_data(sys.argv[1])
else:
    # Windows that slide over one generated scene stand in for land that changes.
    land, _ = kx.datasets.make_scene((400, 800), n_bands=4, n_classes=4, random_state=0)
    windows = [land.isel(x=slice(x, x + 500)).assign_coords(x=land.x[:500]) for x in (0, 150, 300)]
    cube = xr.concat(windows, pd.date_range("2024-04-01", periods=3, freq="2MS", name="time"))

# Standardising gives features in different units an equal say.
model = kx.KExpectiles(n_clusters=4, scale="standard", random_state=0).fit(cube)
labels = model.predict(cube)  # a lazy DataArray, with the cube's coordinates
kx.write_labels(labels, "cube_labels.zarr", n_clusters=model.n_clusters)

classes = xr.DataArray(range(model.n_clusters), dims="class")
counts = (labels == classes).sum([dim for dim in labels.dims if dim != "time"])
print((counts / counts.sum("class")).to_pandas().round(3))

kx.plot.save(kx.plot.class_map(model, cube, time=-1), "cube_last_date.png")
print("Wrote cube_labels.zarr and cube_last_date.png")
