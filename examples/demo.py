"""From a download to an assessed land-cover map: the steps of docs/guide.md, in Python.

Usage: python demo.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

import kexp_dask as kx

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
download = folder / "generated"
truth = download / "truth.tif"
if not truth.exists():
    print(f"Generating a Sentinel-2 product, and its true land cover, in {download}")
    kx.datasets.make_delivery(download, random_state=0)
scene = kx.open_data(next(download.glob("*.SAFE")))

print("Suggesting 20 places, and then 10 more (the first run also compiles the kernels)")
labels = []
for name, count in ("places", 20), ("more", 10):
    places = kx.suggest(scene, count, labels or None, output=folder / f"{name}.csv")
    kx.plot.save(kx.plot.places(scene, places), folder / f"{name}.png")
    kx.datasets.fill_in(folder / f"{name}.csv", truth)  # You would, from those pictures.
    labels.append(folder / f"{name}.csv")

print("Mapping the scene from their covers\n")
model = kx.fit_map(scene, reference=labels, random_state=0)
kx.write_labels(model.labels_, folder / "landcover.tif")
model.save(folder / "model.json")
kx.plot.save(kx.plot.overview(model, scene), folder / "landcover.png")

report = kx.metrics.assess(folder / "landcover.tif", download / "samples.geojson")
kx.plot.save(kx.plot.assessment(report), folder / "report.png")
shown = report.classes[["area_km2", "users_accuracy", "producers_accuracy"]]
print(shown.rename_axis(None).to_string(float_format="{:.2f}".format, na_rep="-"))

known, pixels = pd.concat(map(pd.read_csv, labels)), np.moveaxis(scene.values, 0, -1)
classes = known.cover.map(model.class_names_.index)
forest = RandomForestClassifier(random_state=0).fit(pixels[known.row, known.column], classes)
votes = forest.predict(pixels.reshape(-1, pixels.shape[-1])).reshape(pixels.shape[:2])
theirs = model.labels_.copy(data=votes).where(model.labels_ >= 0)
baseline = kx.metrics.assess(theirs, download / "samples.geojson")
print(f"\nAccuracy on other polygons: {report.accuracy:.1%}")
print(f"A random forest, from the same labels: {baseline.accuracy:.1%}")
print(f"\nOpen {folder / 'landcover.png'} and {folder / 'report.png'}.")
print(f"The map for a GIS is {folder / 'landcover.tif'}.")
