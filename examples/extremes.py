"""Cluster the pixels of a generated rainfall cube by the size and the timing of their extremes.

Writes a store, a class map, a model and three plots into the current folder.
"""

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import rand_score

import kexp_dask as kx
from kexp_dask import write_labels
from kexp_dask.extremes import ExtremesKMeans, constant_index_test, make_scenario

# Daily values on 30 × 40 pixels, in three belts whose extremes come early, late and mid-period.
series, belts = make_scenario("C", n_steps=3000, n_series=30 * 40, random_state=0)
rain = xr.DataArray(
    np.maximum(series, 0).astype("float32").T.reshape(3000, 30, 40),
    coords={
        "time": pd.date_range("2010-01-01", periods=3000),
        "lat": np.linspace(52, 44.75, 30),
        "lon": np.linspace(0, 9.75, 40),
    },
    name="rain",
)
rain[:, :6, :8] = np.nan  # the sea
rain.chunk(time=365).to_zarr("rain.zarr", mode="w", zarr_format=2)

for_each_k = kx.selection.extremes_elbow("rain.zarr", range(1, 7), [0.5, 1], n_init=5)
kx.plot.save(kx.plot.extremes_elbow(for_each_k), "extremes_elbow.png")

model = ExtremesKMeans(n_clusters=3, random_state=0).fit("rain.zarr")
labels = model.labels_.values.ravel()
print(f"pixels per cluster: {model.counts_}, and {model.n_skipped_} without data")
print(f"extreme-value indices: {model.gamma_.round(2)}")
print(f"Rand index against the belts: {rand_score(belts[labels >= 0], labels[labels >= 0]):.3f}")

p_values = constant_index_test("rain.zarr")["p_value"].values.ravel()[labels >= 0]
print(f"a constant index is rejected at the 5% level in {np.mean(p_values < 0.05):.1%} of pixels")

write_labels(model.labels_, "extremes_classes.tif", n_clusters=3)
model.save("extremes_model.json")
kx.plot.save(kx.plot.scedasis(model), "extremes_scedasis.png")
kx.plot.save(kx.plot.mode_mass(model), "extremes_mode_mass.png")
